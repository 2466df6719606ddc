package aws_test

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/smtpfake"
)

const (
	operator   = "ops@example.com"
	toOperator = "KNOCKWATCH_NOTIFY_MAIL_TO=" + operator
)

func subjects(mails []smtpfake.Mail) (all string) {
	for _, m := range mails {
		all += m.Subject + "\n"
	}
	return all
}

func TestWrongCodesTellTheOperatorAndTheOwner(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	mail, env := c.mailing()
	f := c.function(append(env, toOperator)...)
	step := func(credential, result string) string {
		return envelope(record("CredentialVerification", "198.51.100.8", time.Now(), fmt.Sprintf(
			`"userIdentity": {"type": "IdentityCenterUser", "accountId": %q, "onBehalfOf": {"userId": %q}},
			"serviceEventDetails": {"CredentialVerification": %q}, "additionalEventData": {"AuthWorkflowID": "w", "CredentialType": %q}`,
			awsfake.Account, personID, result, credential)))
	}
	// On a new table, the incident of this first sign-in is background.
	f.invoke(signIn("bob", "203.0.113.9"))
	f.invoke(step("PASSWORD", "Success"), step("TOTP", "Failure"), step("TOTP", "Failure"), step("TOTP", "Failure"))
	if got := subjects(mail.Mails(operator)); strings.Count(got, "\n") != 1 || !strings.Contains(got, "HIGH: Someone else has") {
		t.Errorf("the operator got %q", got)
	}
	holds(t, subjects(mail.Mails("alice@example.com")), "Someone else may have your password")
	holds(t, f.log(), `"verdict":"exposed"`)
}

func TestAUsedTableWithNoOriginKeepsSendingIncidents(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	c.function().invoke(failures("bob", 1)...)
	must(0, c.db.Update(t.Context(), func(tx *store.Tx) error {
		tx.Delete(store.OriginKey)
		return nil
	}))
	mail, env := c.mailing()
	c.function(append(env, toOperator)...).invoke(signIn("alice", "203.0.113.9"))
	holds(t, subjects(mail.Mails(operator)), "iamuser/alice")
}

func TestTheFunctionAsksOwnersOnlyIfAServerShowsThePage(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	mail, env := c.mailing()
	env = append(env, toOperator, "KNOCKWATCH_NOTIFY_FOLD=1s", "KNOCKWATCH_NOTIFY_OWNERS=true", "KNOCKWATCH_PEOPLE_DOMAINS=example.com")
	travel := func(f *function, user, ip string) {
		f.invoke(envelope(consoleLogin(awsfake.Account, user, "211.234.100.1", "Success", time.Now().AddDate(0, 0, -20))), signIn(user, ip))
	}
	alone := c.function(env...)
	travel(alone, "bo@example.com", "8.8.4.4")
	holds(t, subjects(mail.Mails()), "MEDIUM: bo@example.com signed in")
	holds(t, alone.log(), "notify.owners is ignored")

	dashboard := binary.Serve(t, c.env())
	f := c.function(append(env, "KNOCKWATCH_URL="+dashboard.URL)...)
	travel(f, "al@example.com", "8.8.8.8")
	questions := mail.Mails("al@example.com")
	if len(questions) != 1 || len(mail.Mails()) != 2 {
		t.Fatalf("the mails are:\n%s", subjects(mail.Mails()))
	}
	answer, err := http.PostForm(regexp.MustCompile(`http://\S+`).FindString(questions[0].Text), url.Values{"answer": {"no"}})
	if err != nil {
		t.Fatal(err)
	}
	answer.Body.Close()
	binary.Eventually(t, "the sweep pages the operator", func() bool {
		f.invoke(sweep)
		return strings.Contains(subjects(mail.Mails(operator)), "the owner says it was not them")
	})
}

func TestTheSweepSendsTheDigest(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	mail, env := c.mailing()
	f := c.function(append(env, toOperator)...)
	f.invoke(failures("bob", 2)...)
	must(0, c.db.Update(t.Context(), func(tx *store.Tx) error {
		store.Put(tx, "notify/digest", new(time.Now().AddDate(0, 0, -8)), store.Options{})
		return nil
	}))
	f.invoke(sweep, sweep, sweep)
	if mails := mail.Mails(); len(mails) != 1 || !strings.Contains(mails[0].Text, "0 succeeded, 2 failed") {
		t.Errorf("the mails are %+v", mails)
	}
}

func TestCasesAddNoRequestToAnOrdinaryLogin(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	_, env := c.mailing()
	f := c.function(append(env, toOperator, "KNOCKWATCH_PEOPLE=[{email: alice@example.com, accounts: [iamuser/alice]}]")...)
	f.invoke(signIn("alice", "203.0.113.9"))
	before := c.requests()
	f.invoke(signIn("alice", "203.0.113.9"))
	if n := c.requests() - before; n != 2 {
		t.Errorf("%d requests, want one read and one write", n)
	}
}
