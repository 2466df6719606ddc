package aws_test

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/respond/mail"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/smtpfake"
)

const (
	otherAccount = "444455556666"
	here         = ":" + awsfake.Region + ":" + awsfake.Account + ":"
)

// lambdasOwn are the calls that Lambda itself makes with the function's role.
var lambdasOwn = []string{"logs:CreateLogStream", "logs:PutLogEvents", "sqs:DeleteMessage", "sqs:GetQueueAttributes", "sqs:ReceiveMessage", "sqs:SendMessage"}

// need is a permission that a call needs.
type need struct{ action, resource string }

// needs follows AWS's Service Authorization Reference.
func (c *cloud) needs(call awsfake.Call) (all []need) {
	body, action := gjson.ParseBytes(call.Body), call.String()
	table := func(name string) string { return "arn:aws:dynamodb" + here + "table/" + name }
	if s, ok := scheduleIn(call); ok {
		return []need{{"scheduler:CreateSchedule", "arn:aws:scheduler" + here + "schedule/" + s.GroupName + "/" + s.name}, {"iam:PassRole", s.Target.RoleArn}}
	}
	switch action {
	case "sts:GetCallerIdentity":
		return nil
	case "dynamodb:TransactWriteItems":
		for _, one := range body.Get("TransactItems").Array() {
			for kind, part := range one.Map() {
				all = append(all, need{"dynamodb:" + kind + "Item", table(part.Get("TableName").Str)})
			}
		}
		return all
	case "dynamodb:BatchGetItem":
		return []need{{action, table(body.Get("RequestItems.@keys.0").Str)}}
	}
	if call.Service == "execute-api" {
		return []need{{"execute-api:ManageConnections", "arn:aws:execute-api" + here + "the-Api" + strings.Replace(call.Action, "POST /live", "/live/POST", 1)}}
	}
	for _, resource := range map[string][]string{
		"dynamodb":       {strings.TrimSuffix(table(body.Get("TableName").Str)+"/index/"+body.Get("IndexName").Str, "/index/")},
		"iam":            {"arn:aws:iam::" + call.Account + ":user/" + call.Form.Get("UserName")},
		"sts":            {call.Form.Get("RoleArn")},
		"wafv2":          {"arn:aws:wafv2" + here + "regional/ipset/" + body.Get("Name").Str + "/" + body.Get("Id").Str},
		"logs":           {"arn:aws:logs" + here + "log-group:" + body.Get("logGroupName").Str + ":log-stream:"},
		"identitystore":  {"arn:aws:identitystore::" + call.Account + ":identitystore/" + body.Get("IdentityStoreId").Str, "arn:aws:identitystore:::user/" + personID},
		"secretsmanager": {body.Get("SecretId").Str},
		"ssm":            {body.Get("Name").Str},
	}[call.Service] {
		all = append(all, need{action, resource})
	}
	if all == nil {
		c.tb.Errorf("the test does not know what %s needs", action)
	}
	return all
}

func allows(statements []gjson.Result, n need) bool {
	applies := func(effect string) func(gjson.Result) bool {
		return func(s gjson.Result) bool {
			return s.Get("Effect").Str == effect && slices.Contains(texts(s.Get("Action")), n.action) && iam.Globs(texts(s.Get("Resource"))).Match(n.resource)
		}
	}
	return slices.ContainsFunc(statements, applies("Allow")) && !slices.ContainsFunc(statements, applies("Deny"))
}

// enforce fails the test on each call that the caller's role does not allow. It
// returns a function that lists the actions that an account has used.
func (c *cloud) enforce(roles map[string][]gjson.Result) func(account string) []string {
	var mu sync.Mutex
	used := map[string][]string{}
	c.Before(func(call awsfake.Call) *awsfake.Error {
		mu.Lock()
		defer mu.Unlock()
		for _, n := range c.needs(call) {
			used[call.Account] = append(used[call.Account], n.action)
			if !allows(roles[call.Account], n) {
				c.tb.Errorf("account %s may not %s on %s", call.Account, n.action, n.resource)
				return awsfake.AccessDenied
			}
		}
		return nil
	})
	return func(account string) []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Compact(slices.Sorted(slices.Values(used[account])))
	}
}

var lockOptions = map[string]string{"DisableKeys": "true", "DeleteLoginProfile": "true", "ProtectedUsers": "arn:aws:iam::*:user/admin*,arn:aws:iam::*:user/ops/*"}

// everyOption returns the main stack with all turned on, on the cloud's resources.
func (c *cloud) everyOption(server mail.Config, smtpLogin string) *stack {
	values := map[string]string{
		"Allow": "192.0.2.0/24,198.51.100.0/24", // more than one to spare, so that a lock asks how much room it has
		"Locks": "enforce", "LockRoles": fmt.Sprintf(`{%q: %q}`, otherAccount, c.AddRole(otherAccount, "knockwatch-lock")),
		"SmtpHost": server.Host, "SmtpPort": fmt.Sprint(server.Port), "SmtpUsername": server.Username, "SmtpFrom": server.From, "SmtpLoginArn": smtpLogin,
		"IdentityStoreId": awsfake.StoreID, "WebSocket": "true", "IpSets": "true", "AppLogGroup": appLogs,
		"Table": c.table, "Table.Arn": "arn:aws:dynamodb" + here + "table/" + c.table, "ScheduleRole.Arn": scheduleRole,
	}
	for _, version := range []string{"4", "6"} {
		c.AddIPSet(awsfake.IPSet{Name: "knockwatch-v" + version, Version: "IPV" + version})
		set := c.IPSet("knockwatch-v" + version)
		values["Ipv"+version+"Set.Id"], values["Ipv"+version+"Set.Arn"] = set.ID, set.ARN
	}
	maps.Copy(values, lockOptions)
	return deploy(c.tb, "knockwatch.yaml", values)
}

// The function runs with the stack's own variables and permissions. It must need
// no other, and leave none unused.
func TestPermissionsAreThoseThatTheFunctionUses(t *testing.T) {
	t.Parallel()
	for smtpLogin, stored := range map[string]string{
		"arn:aws:secretsmanager" + here + "secret:smtp-AbCdEf": `{"SecretString": ` + quote(`{"password": "`+smtpfake.Password+`"}`) + `}`,
		"arn:aws:ssm" + here + "parameter/smtp":                `{"Parameter": {"Value": "` + smtpfake.Password + `"}}`,
	} {
		service := strings.Split(smtpLogin, ":")[2]
		t.Run(service, func(t *testing.T) {
			t.Parallel()
			c := newCloud(t)
			c.Handle(service, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, stored) }))
			mail, _ := c.mailing()
			main, member := c.everyOption(mail.Config(), smtpLogin), forwarder(t, lockOptions)
			used := c.enforce(map[string][]gjson.Result{awsfake.Account: main.statements("FunctionRole"), otherAccount: member.statements("LockRole")})
			f := c.function(append(main.environment(),
				"KNOCKWATCH_AWS_WEBSOCKET_ENDPOINT="+c.URL+"/live", "KNOCKWATCH_SMTP_CA_FILE="+mail.Config().CAFile, "KNOCKWATCH_API_TOKEN="+binary.Token)...)

			f.invoke(connect("open", binary.Token), connect("gone", binary.Token), viaSQS(centerFailures("alice", 3)...))
			for _, account := range []string{awsfake.Account, otherAccount} {
				c.PutUser(awsfake.User{Account: account, Name: "admin"})
				c.PutUser(awsfake.User{Account: account, Name: "bob", Password: true, Keys: map[string]bool{"AKIAEXAMPLE0000000001": true},
					Policies: map[string]string{"own": awsfake.Filler(1000)}})
				f.invoke(viaSQS(signIn("bob", "203.0.113.1")), viaSQS(failuresIn(account, "admin", 3)...), viaSQS(failuresIn(account, "bob", 3)...))
			}
			for _, s := range c.schedules() {
				f.invoke(s.Target.Input)
			}
			c.guess(1, "203.0.113.9", 10, time.Now().Add(-time.Minute))
			c.guess(2, "10.0.0.9", 10, time.Now().Add(-time.Minute))
			f.invoke(alarm("ALARM", time.Now()), main.resources("AWS::Events::Rule")["SweepRule"].Get("Targets.0.Input").Str)

			if len(mail.Mails()) != 1 || strings.Contains(f.log(), smtpfake.Password) {
				t.Errorf("%d mails, or the password is in the log", len(mail.Mails()))
			}
			equal(t, "granted", main.granted("FunctionRole"), slices.Sorted(slices.Values(append(used(awsfake.Account), lambdasOwn...)))...)
			equal(t, "granted in a member account", member.granted("LockRole"), used(otherAccount)...)
		})
	}
}

func TestProtectedUsersAreDenied(t *testing.T) {
	t.Parallel()
	options := map[string]string{"Locks": "enforce"}
	maps.Copy(options, lockOptions)
	for account, role := range map[string][]gjson.Result{
		awsfake.Account: deploy(t, "knockwatch.yaml", options).statements("FunctionRole"), otherAccount: forwarder(t, lockOptions).statements("LockRole"),
	} {
		for _, action := range []string{"iam:PutUserPolicy", "iam:DeleteUserPolicy", "iam:UpdateAccessKey", "iam:DeleteLoginProfile"} {
			may := func(user string) bool { return allows(role, need{action, "arn:aws:iam::" + account + ":user/" + user}) }
			equal(t, account+" "+action, []bool{may("bob"), may("admin2"), may("ops/carol")}, true, false, false)
		}
	}
}

// This finds a call that no test makes, by the type of its input.
func TestEveryCallInTheCodeIsAccountedFor(t *testing.T) {
	t.Parallel()
	known := []string{
		"GetParameter", "TransactWriteItems", "GetCallerIdentity", // granted by another option, by its single actions, and to everyone
		"GetObject", "ListObjectsV2", "ChangeMessageVisibility", "Scan", "DescribeTable", // for triggers and tables that the stack has none of
		"CreateTable", "DescribeTimeToLive", "UpdateTimeToLive", "SimulatePrincipalPolicy", // only by commands
	}
	for _, action := range newCloud(t).everyOption(mail.Config{}, "arn:aws:secretsmanager:").granted("FunctionRole") {
		known = append(known, action[strings.Index(action, ":")+1:])
	}
	const ownFiles = `{{if .Module}}{{if .Module.Main}}{{range .GoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}{{end}}{{end}}`
	found := 0
	for path := range strings.Lines(string(must(exec.Command("go", "list", "-deps", "-f", ownFiles, lambdaPackage).Output()))) {
		if path = strings.TrimSpace(path); path == "" {
			continue
		}
		for _, m := range regexp.MustCompile(`\w\.(\w+)Input\{`).FindAllStringSubmatch(string(must(os.ReadFile(path))), -1) {
			found++
			if !slices.Contains(known, m[1]) {
				t.Errorf("%s calls %s, which the stack does not allow", path, m[1])
			}
		}
	}
	if found < 20 {
		t.Errorf("found only %d calls", found)
	}
}
