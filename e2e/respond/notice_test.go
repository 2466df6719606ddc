package respond_test

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/smtpfake"
)

const (
	ssoStreak = "identity_center_failures"
	operator  = "ops@example.com"
)

var (
	ann = awsfake.Person{ID: "11111111-1111-4111-8111-111111111111", Name: "ann", Email: "ann@example.com"}
	bob = awsfake.Person{ID: "22222222-2222-4222-8222-222222222222", Name: "bob", Email: "bob@example.com"}
	cat = awsfake.Person{ID: "33333333-3333-4333-8333-333333333333", Name: "cat"}
)

// wrongPassword returns Identity Center's record of one.
func wrongPassword(p awsfake.Person) func() string {
	return func() string {
		return fmt.Sprintf(`{"eventVersion":"1.08","eventID":%q,"eventTime":%q,"eventSource":"signin.amazonaws.com","eventName":"CredentialVerification",`+
			`"eventType":"AwsServiceEvent","sourceIPAddress":%q,"recipientAccountId":%q,"userIdentity":{"type":"IdentityCenterUser","accountId":%[4]q,`+
			`"onBehalfOf":{"userId":%q,"identityStoreArn":"arn:aws:identitystore::%[4]s:identitystore/%[6]s"}},`+
			`"additionalEventData":{"AuthWorkflowID":%[1]q,"CredentialType":"PASSWORD"},"serviceEventDetails":{"CredentialVerification":"Failure"}}`,
			rand.Text(), timestamp(0), away, own, p.ID, awsfake.StoreID)
	}
}

// withMail starts AWS and a mail server, and returns the environment for both.
func withMail(t *testing.T) (*awsfake.Server, *smtpfake.Server, []string) {
	aws, smtp := withAlice(t), smtpfake.Start(t)
	for _, p := range []awsfake.Person{ann, bob, cat} {
		aws.AddPerson(p)
	}
	return aws, smtp, settings(slices.Concat(aws.Env(), smtp.Env()), "IDENTITY_CENTER_STORE_ID="+awsfake.StoreID)
}

func TestTwentyFailuresAtOnceGiveOneMail(t *testing.T) {
	t.Parallel()
	_, smtp, env := withMail(t)
	r := serve(t, env)
	var posts sync.WaitGroup
	for range 20 {
		posts.Go(func() {
			if status, answer, err := r.Try(http.MethodPost, "/v1/events", wrongPassword(ann)()); err != nil || status/100 != 2 {
				t.Error(status, answer, err)
			}
		})
	}
	posts.Wait()
	r.post(3, wrongPassword(cat))
	r.await(ssoStreak, "mail SUCCEEDED", "mail SKIPPED: the user has no mail address")
	binary.Eventually(t, "a warning is logged", func() bool { return iam.Globs{"*level=WARN*no mail address*"}.Match(r.Output()) })
	if mails := smtp.Mails(); len(mails) != 1 || mails[0].To[0] != ann.Email || !strings.Contains(mails[0].Text, away) || len(r.actions(ssoStreak)) != 2 {
		t.Errorf("mails = %+v after %q", mails, r.actions(ssoStreak))
	}
}

func TestMailWaitsForItsServerButNotForAMailboxThatIsGone(t *testing.T) {
	t.Parallel()
	_, smtp, env := withMail(t)
	smtp.Refuse(bob.Email, 550)
	r := serve(t, env)
	r.post(3, wrongPassword(bob))
	r.await(ssoStreak, "mail FAILED: *550")
	smtp.Refuse(bob.Email, 0)
	smtp.Down()
	r.post(3, wrongPassword(ann))
	binary.Eventually(t, "the mail has been tried again", func() bool { return smtp.Attempts() >= 3 })
	r.await(ssoStreak, "mail RUNNING: will try again")
	r.Stop()
	r.Start()
	smtp.Up()
	r.await(ssoStreak, "mail SUCCEEDED")
	if mails := smtp.Mails(); len(mails) != 1 || mails[0].To[0] != ann.Email {
		t.Errorf("mails = %+v", mails)
	}
}

func TestAMailRepeatedAfterAKillKeepsItsMessageID(t *testing.T) {
	t.Parallel()
	_, smtp, env := withMail(t)
	tr, r := newTrap(), serve(t, env)
	smtp.Received(func(smtpfake.Mail) { tr.spring() })
	r.post(3, wrongPassword(ann))
	tr.kill(r)
	r.Start()
	r.await(ssoStreak, "mail SUCCEEDED")
	if mails := smtp.Mails(); len(mails) != 2 || mails[0].Header.Get("Message-ID") != mails[1].Header.Get("Message-ID") {
		t.Errorf("mails = %+v", mails)
	}
}

func TestStuckRespondersHoldUpNoOther(t *testing.T) {
	t.Parallel()
	aws, smtp, env := withMail(t)
	aws.PutUser(awsfake.User{Name: "stuck"})
	aws.Before(func(c awsfake.Call) *awsfake.Error {
		if c.Service == "wafv2" || c.Form.Get("UserName") == "stuck" {
			<-t.Context().Done()
		}
		return nil
	})
	silent, slack := newInbox(t, 0), newInbox(t, http.StatusOK)
	r := serve(t, silent.asWebhook(env), enforce, "NOTIFY_SLACK_URL="+slack.url, "NOTIFY_MAIL_TO="+operator, byIncident,
		"RESPOND_WAF_MODE=enforce", "RESPOND_WAF_IPV4_SETS="+aws.AddIPSet(awsfake.IPSet{Name: "v4"}))
	r.post(10, signIn{identity: iamUser(own, "stuck")}.record)
	silent.await(t, "iamuser/stuck")
	r.post(3, signIn{}.record)
	r.post(3, wrongPassword(ann))
	slack.await(t, "iamuser/alice")
	binary.Eventually(t, "alice is locked and the mails are out", func() bool {
		return locked(aws) && len(smtp.Mails(ann.Email)) == 1 && len(smtp.Mails(operator)) > 0
	})
	r.await(streak, "stuck lock RUNNING", "notify RUNNING")
	// Had the others waited for the stuck calls to time out, those would be on a later try by now.
	if got := r.actions(streak); strings.Contains(fmt.Sprint(got), "try again: iam") || len(aws.Calls("wafv2:GetIPSet")) == 0 {
		t.Errorf("actions = %q after %v", got, aws.Calls())
	}
	if status := r.Stop(); status != 0 {
		t.Errorf("status = %d", status)
	}
}

func TestUsersTextArrivesAsText(t *testing.T) {
	t.Parallel()
	const odd = "eve\r\nBcc: eve@example.com\r\n<b>x</b> <!channel> <https://example.com|y>"
	_, smtp, env := withMail(t)
	hook, slack := newInbox(t, http.StatusOK), newInbox(t, http.StatusOK)
	r := serve(t, hook.asWebhook(env), "NOTIFY_SLACK_URL="+slack.url, "NOTIFY_MAIL_TO="+operator, byIncident)
	r.post(10, func() string {
		line, _ := json.Marshal(map[string]string{"id": rand.Text(), "outcome": "failure", "ip": away, "user": odd, "user_agent": odd})
		return string(line)
	})
	if got := binary.Decode[notice.Notice](t, hook.await(t, "account_failures")).Items[0].Incident.Meta; got.User != odd || got.Device.UA != odd {
		t.Errorf("the webhook got %+v", got)
	}
	message := fmt.Sprint(binary.Decode[map[string]any](t, slack.await(t, "eve")))
	if !strings.Contains(message, `Browser: eve\r\nBcc: eve@example.com\r\n&lt;b&gt;x&lt;/b&gt; &lt;!channel&gt;`) || strings.Count(message, "<") != 1 {
		t.Errorf("Slack got %s", message)
	}
	binary.Eventually(t, "the operator has mail", func() bool { return len(smtp.Mails()) > 0 })
	if m := smtp.Mails()[0]; len(m.To) != 1 || m.Header.Get("Bcc") != "" || !strings.Contains(m.Subject, `eve\r\nbcc`) ||
		!strings.Contains(m.Text, `Browser: eve\r\nBcc`) || strings.Contains(m.HTML, "<b>") || !strings.Contains(m.HTML, "&lt;b&gt;x") {
		t.Errorf("the operator got %+v", m)
	}
	if strings.Contains(r.Output(), "\r") {
		t.Error("the log has a user's line break")
	}
}

func TestSecretsAppearNowhere(t *testing.T) {
	t.Parallel()
	aws, _, env := withMail(t)
	aws.Forbid("iam:PutUserPolicy")
	const wrong = "wrong-password-for-tests-only"
	r := serve(t, newInbox(t, http.StatusNotFound).asWebhook(env), enforce, "LOG_LEVEL=debug", "SMTP_PASSWORD="+wrong,
		"NOTIFY_SLACK_URL=http://127.0.0.1:1"+secretPath, "NOTIFY_MAIL_TO="+operator, byIncident)
	r.post(3, signIn{}.record)
	r.await(streak, "lock FAILED: *allow iam:PutUserPolicy", "notify FAILED: *smtp.password", "notify FAILED: notify.webhook.url answered 404",
		"notify RUNNING: *cannot reach notify.slack.url")
	shown := r.Do(http.MethodGet, "/v1/incidents", "") + fmt.Sprint(r.Run("config", "check", "--connect"))
	r.Stop()
	for _, secret := range []string{wrong, secretPath, hookSecret, awsfake.SecretKey, binary.Token} {
		if strings.Contains(shown+r.Output(), secret) {
			t.Errorf("%s is shown", secret)
		}
	}
}
