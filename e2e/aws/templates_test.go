package aws_test

import (
	"encoding/json"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/source/cloudtrail"
	"github.com/knockwatch/knockwatch/internal/store/dynamo"
	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

const validateScript = `
const {CompositeEngine, TemplateFile} = require(process.argv[1]);
const engine = new CompositeEngine();
for (const file of process.argv.slice(2)) {
  for (const d of engine.validateTemplate(new TemplateFile(file)).diagnostics) {
    if (d.severity !== "INFO") console.log(require("path").basename(file), d.severity, d.ruleId, d.message);
  }
}`

const faultyTemplate = `
Resources:
  Queue: {Type: AWS::SQS::Queue, DependsOn: Other, Properties: {Colour: red}}
  Other:
    Type: AWS::SQS::Queue
    DependsOn: Queue
    Properties:
      QueueName: !Sub queue-${"AWS::Region"}
`

func TestTemplatesValidateWithNoWarning(t *testing.T) {
	t.Parallel()
	// Deliberate mistakes show that the validator does report them.
	faulty := filepath.Join(t.TempDir(), "faulty.yaml")
	must(0, os.WriteFile(faulty, []byte(faultyTemplate), 0o600))
	args := []string{"-e", validateScript, testenv.NodeModule(t, "@aws/cloudformation-validate"), faulty}
	args = append(args, testenv.Root(t, "deploy/aws/knockwatch.yaml"), testenv.Root(t, "deploy/aws/forwarder.yaml"))
	output, err := exec.Command(testenv.Program(t, "install Node.js", "node"), args...).CombinedOutput()
	holds(t, string(output), "Colour", `"AWS::Region"`, "Circular")
	for line := range strings.Lines(string(output)) {
		if !strings.HasPrefix(line, "faulty.yaml") || err != nil {
			t.Error(line, err)
		}
	}
}

func TestTableIsTheStoresOwn(t *testing.T) {
	t.Parallel()
	table := deploy(t, "knockwatch.yaml", nil).resources("AWS::DynamoDB::Table")["Table"]
	got, want := binary.Decode[dynamodb.CreateTableInput](t, table.Raw), dynamo.Definition("")
	if want.TableName = nil; string(must(json.Marshal(got))) != string(must(json.Marshal(want))) {
		t.Errorf("the template has %s\nthe store wants %s", table.Raw, must(json.Marshal(want)))
	}
	if ttl := table.Get("TimeToLiveSpecification"); ttl.Get("AttributeName").Str != dynamo.TTLAttribute || !ttl.Get("Enabled").Bool() {
		t.Errorf("time to live: %s", ttl.Raw)
	}
}

// environment returns the function's variables, except its settings file.
func (s *stack) environment() (env []string) {
	for name, value := range s.resources("AWS::Lambda::Function")["Function"].Get("Environment.Variables").Map() {
		if name != "KNOCKWATCH_CONFIG" {
			env = append(env, name+"="+value.String())
		}
	}
	return env
}

func TestPlainStackCanChangeNothingButItsTable(t *testing.T) {
	t.Parallel()
	s := deploy(t, "knockwatch.yaml", map[string]string{"DisableKeys": "true", "DeleteLoginProfile": "true"})
	if cfg, err := config.LoadShort(s.environment()); err != nil || cfg.Respond.IAM.Mode != "observe" || cfg.Respond.WAF.Mode != "observe" {
		t.Errorf("settings %+v: %v", cfg, err)
	}
	equal(t, "granted", slices.DeleteFunc(s.granted("FunctionRole"), func(a string) bool { return strings.HasPrefix(a, "dynamodb:") }), lambdasOwn...)
	reader := s.resources("AWS::Lambda::EventSourceMapping")["QueueReader"]
	equal(t, "response types", texts(reader.Get("FunctionResponseTypes")), "ReportBatchItemFailures")
}

func TestForwarderHoldsOnlyWhatEachPlaceNeeds(t *testing.T) {
	t.Parallel()
	for place, want := range map[[2]string][]string{
		{awsfake.Account, "us-east-1"}: nil,
		{awsfake.Account, "eu-west-1"}: {"ForwardRole"},
		{otherAccount, "eu-west-1"}:    {"ForwardRole"},
		{otherAccount, "us-east-1"}:    {"ForwardRole", "LockRole"},
	} {
		s := forwarder(t, map[string]string{"AWS::AccountId": place[0], "AWS::Region": place[1]})
		equal(t, place[0]+" "+place[1], slices.Sorted(maps.Keys(s.resources("AWS::IAM::Role"))), want...)
	}
}

func forwarder(tb testing.TB, more map[string]string) *stack {
	values := map[string]string{"AWS::AccountId": otherAccount, "HomeAccount": awsfake.Account, "HomeRegion": awsfake.Region, "FunctionRoleArn": scheduleRole}
	maps.Copy(values, more)
	return deploy(tb, "forwarder.yaml", values)
}

// matches is EventBridge's matching, as far as the templates use it.
func matches(pattern, event gjson.Result) bool {
	if pattern.IsObject() {
		for key, inner := range pattern.Map() {
			if !matches(inner, event.Get(key)) {
				return false
			}
		}
		return true
	}
	return slices.ContainsFunc(pattern.Array(), func(choice gjson.Result) bool {
		switch but, exists := choice.Get("anything-but"), choice.Get("exists"); {
		case but.Exists():
			return event.Exists() && event.Str != but.Str
		case exists.Exists():
			return event.Exists() == exists.Bool()
		}
		return event.Exists() && event.Str == choice.Str
	})
}

// publicRecords finds the CloudTrail records in the public data, however they are wrapped.
func publicRecords(t *testing.T) (records []gjson.Result) {
	var search func(_, value gjson.Result) bool
	search = func(_, value gjson.Result) bool {
		if value.Get("eventName").Exists() && value.Get("eventSource").Exists() {
			records = append(records, value)
		} else if value.IsObject() || value.IsArray() {
			value.ForEach(search)
		}
		return true
	}
	must(0, filepath.WalkDir(testenv.Data(t, "cloudtrail"), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			gjson.ForEachLine(string(must(os.ReadFile(path))), func(value gjson.Result) bool { return search(value, value) })
		}
		return err
	}))
	return records
}

func TestEventPatternsAgainstRealRecords(t *testing.T) {
	t.Parallel()
	records := publicRecords(t)
	for _, s := range []*stack{deploy(t, "knockwatch.yaml", nil), forwarder(t, nil)} {
		rules := s.resources("AWS::Events::Rule")
		delete(rules, "SweepRule")
		matched, machines := map[string]int{}, 0
		for _, r := range records {
			name := r.Get("eventName").Str
			service, _, _ := strings.Cut(r.Get("eventSource").Str, ".")
			event := gjson.Parse(`{"source": "aws.` + service + `", "detail": ` + r.Raw + `}`)
			got := slices.ContainsFunc(slices.Collect(maps.Values(rules)), func(rule gjson.Result) bool { return matches(rule.Get("EventPattern"), event) })
			_, isLogin, _ := cloudtrail.Parse([]byte(r.Raw))
			byService := r.Get("userIdentity.type").Str == "AWSService"
			if (isLogin && !got) || (got && (byService || !cloudtrail.Wanted([]byte(name)))) {
				t.Errorf("matched: %v, a login: %v: %.300s", got, isLogin, r.Raw)
			}
			if got {
				matched[name]++
			} else if name == "AssumeRole" {
				machines++
			}
		}
		if len(matched) < 7 || machines == 0 {
			t.Errorf("too few records to tell: matched %v, and left out %d calls by services", matched, machines)
		}
		var names []string
		for name, rule := range rules {
			names = append(names, texts(rule.Get("EventPattern.detail.eventName"))...)
			equal(t, name, []string{rule.Get("State").Str}, "ENABLED_WITH_ALL_CLOUDTRAIL_MANAGEMENT_EVENTS")
		}
		slices.Sort(names)
		equal(t, "event names", names, "AssumeRole", "AssumeRoleWithSAML", "AssumeRoleWithWebIdentity", "ConsoleLogin",
			"CredentialChallenge", "CredentialVerification", "SwitchRole", "UserAuthentication")
	}
}
