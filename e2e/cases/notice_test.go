package cases_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

func TestARealServersNoiseSendsAtMostOneNotice(t *testing.T) {
	t.Parallel()
	log := must(os.Create(filepath.Join(t.TempDir(), "auth.log")))
	defer log.Close()
	r := start(t, "PATHS="+log.Name(), "RESPOND_MAX_AGE=800d", "RETENTION=800d", "TZ=UTC")
	must(log.Write(must(os.ReadFile(testenv.Data(t, "logs/rootly/openssh.log")))))
	must(log.WriteString("\nJan 29 23:59:59 host sshd[1]: Invalid user the-end from 192.0.2.1 port 1\n"))
	binary.Eventually(t, "the whole log is read", func() bool {
		return strings.Contains(r.Do(http.MethodGet, "/v1/attempts?resource=sshd/the-end", ""), "the-end")
	})
	incidents, found := len(r.Incidents("")), r.cases("")
	if incidents < 400 || len(found) > 1 || (len(found) == 1 && found[0].Verdict.Compromised()) {
		t.Errorf("%d incidents, and the cases %+v", incidents, found)
	}
	notices := -1 // the last takeover is not the log's
	for _, m := range r.flush() {
		notices += strings.Count(m.HTML, "<h2")
	}
	logLines := strings.Count(r.Output(), "\n")
	if notices > 1 || logLines > 40 {
		t.Errorf("%d notices, and %d lines in the server's log", notices, logLines)
	}
	t.Logf("%d incidents, %d cases, %d notices, %d lines in the server's log", incidents, len(found), notices, logLines)
}

func TestMailAndSlackSendTheCaseAndTheWebhookItsIncidents(t *testing.T) {
	t.Parallel()
	const user = "eve<!channel><b>"
	slack, hook := newInbox(t), newInbox(t)
	r := start(t, "NOTIFY_SLACK_URL="+slack.url, "NOTIFY_WEBHOOK_URL="+hook.url, "NOTIFY_WEBHOOK_SECRET=secret-for-tests-only")
	r.post(event(user, "success", home, 20*day), guesses(user, away, 12, time.Minute), event(user, "success", away, 0))
	c, m := r.only(""), r.mail(operator, "CRITICAL")
	holds(t, m.Text, c.Title, c.Summary, c.Timeline[0].Text, c.NextSteps[0].Text, "knockwatch cases "+c.ID, c.URL)
	holds(t, m.HTML, "eve&lt;!channel&gt;&lt;b&gt;", `href="`+c.URL)
	t.Log(m.Subject + "\n" + m.Text)

	message := gjson.Get(slack.await(t, c.ID), "blocks.#.text.text").Array()
	text := fmt.Sprint(message)
	holds(t, text, "guessed eve&lt;!channel&gt;&lt;b&gt;'s password", "Timeline", "Next steps", "<"+c.URL+"|Open the case>")
	if strings.Contains(text+m.HTML, user) {
		t.Errorf("a user's markup is not escaped:\n%s\n%s", text, m.HTML)
	}
	for _, item := range gjson.Get(hook.await(t, "success_after_failures"), "items").Array() {
		if !item.Get("incident.incident_id").Exists() {
			t.Errorf("the webhook got %s", item)
		}
	}
	binary.Eventually(t, "the timeline shows both notices", func() bool {
		return strings.Count(fmt.Sprint(r.only("").Timeline), "notified the operators") == 2
	})
	holds(t, r.Output(), `level=WARN msg="case: Someone probably guessed`, "case="+c.ID)
	if n := len(r.smtp.Mails()); n != 1 {
		t.Errorf("%d mails, want 1", n)
	}
}

func TestAFailedLockIsStillReported(t *testing.T) {
	t.Parallel()
	aws := awsfake.Start(t)
	aws.PutUser(awsfake.User{Name: "alice", Password: true})
	aws.Forbid("iam:PutUserPolicy")
	r := start(t, append(aws.Env(), "RESPOND_IAM_MODE=enforce")...)
	for range 3 {
		r.post(cloudTrail("ConsoleLogin", fmt.Sprintf(`"userIdentity":{"type":"IAMUser","accountId":%q,"userName":"alice"},`+
			`"responseElements":{"ConsoleLogin":"Failure"}`, awsfake.Account)))
	}
	binary.Eventually(t, "the operator has the case and the problem", func() bool {
		all := fmt.Sprint(r.smtp.Mails(operator))
		return strings.Contains(all, "Problem: Could not lock") && strings.Contains(all, "Verdict: attack")
	})
}

func cloudTrail(name, rest string) string {
	now := time.Now().UTC()
	return fmt.Sprintf(`{"eventVersion":"1.08","eventSource":"signin.amazonaws.com","eventName":%q,"eventID":"%s-%d","eventTime":%q,`+
		`"awsRegion":"us-east-1","sourceIPAddress":%q,"userAgent":"Mozilla/5.0",%s}`+"\n", name, name, now.UnixNano(), now.Format(time.RFC3339Nano), away, rest)
}

// wantExposed checks that there is one case, and that the operator and the owner are told of it.
func (r *rig) wantExposed(owner string) {
	r.t.Helper()
	if c := r.only(""); c.Verdict != cases.Exposed {
		r.t.Fatalf("the case is %+v", c)
	}
	r.mail(operator, "HIGH: Someone else has ")
	m := r.mail(owner, "Someone else may have your password")
	holds(r.t, m.Text, away, "change your password")
	r.t.Log(m.Subject + "\n" + m.Text)
}

func TestWrongCodesAtTheGate(t *testing.T) {
	t.Parallel()
	r := start(t, "PEOPLE=[{email: alice@example.com, accounts: [shop/alice]}]")
	logIn := func(ip, device, factor string) {
		id := gjson.Get(r.Do(http.MethodPost, "/v1/assess", fmt.Sprintf(`{"app":"shop","user":"alice","ip":%q,"device":%q}`, ip, device)), "id")
		r.Do(http.MethodPost, "/v1/attempts/"+id.Str+"/outcome", fmt.Sprintf(`{"outcome":"success","mfa":%q}`, factor))
	}
	logIn(home, "laptop", "passed")
	for range 3 {
		logIn(away, "thief", "failed")
	}
	r.wantExposed("alice@example.com")
}

func TestWrongCodesInIdentityCenter(t *testing.T) {
	t.Parallel()
	ann := awsfake.Person{ID: "94d00cd8-e9e6-4810-b177-b08e84775435", Name: "ann", Email: "ann@example.com"}
	aws := awsfake.Start(t)
	aws.AddPerson(ann)
	r := start(t, append(aws.Env(), "IDENTITY_CENTER_STORE_ID="+awsfake.StoreID)...)
	step := func(credential, result string) string {
		return cloudTrail("CredentialVerification", fmt.Sprintf(`"userIdentity":{"type":"IdentityCenterUser","accountId":%q,`+
			`"onBehalfOf":{"userId":%q}},"serviceEventDetails":{"CredentialVerification":%q},`+
			`"additionalEventData":{"AuthWorkflowID":"w","CredentialType":%q}`, awsfake.Account, ann.ID, result, credential))
	}
	r.post(step("PASSWORD", "Success"), step("TOTP", "Failure"), step("TOTP", "Failure"), step("TOTP", "Failure"))
	r.wantExposed(ann.Email)
	r.mail(ann.Email, "Failed sign-ins to your AWS account")
}
