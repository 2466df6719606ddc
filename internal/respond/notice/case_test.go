package notice_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
)

func (r *rig) resolve() {
	_, err := r.Cases.Review(r.t.Context(), r.latest().ID, incident.Change{Status: new(incident.Resolved)})
	r.must(err)
}

func TestOneNoticeAndOneMoreWhenWorseOrReopened(t *testing.T) {
	r := newRig(t)
	r.unusual("sshd/mira")
	r.work(0)
	m := r.expect(operator, "MEDIUM: mira signed in from a new network")[0]
	for _, want := range []string{r.latest().Summary, "Timeline", "Next steps", "https://k.example.com/admin/cases/" + r.latest().ID} {
		if !strings.Contains(m.Text, want) {
			t.Errorf("no %q in:\n%s", want, m.Text)
		}
	}
	r.signIn("sshd/mira", away)
	r.work(time.Minute)
	r.expect(operator)

	r.sleep(5 * time.Hour) // the sign-in is old by now, but the spray is not
	r.spray()
	r.work(time.Minute)
	r.expect(operator, "CRITICAL")

	r.resolve()
	r.signIn("sshd/mira", away)
	r.work(time.Minute)
	r.expect(operator, "CRITICAL")
	r.wantInTimeline("notified the operators by mail", 3)
}

func TestABurstIsFoldedAndShowsEachCaseOnce(t *testing.T) {
	r := newRig(t)
	r.signIn("sshd/al", home, ago(20*day))
	r.signIn("sshd/al", "2001:db8:1::1")
	r.work(0)
	r.expect(operator, "al signed in")
	r.unusual("sshd/mira")
	r.work(0)
	r.signIn("sshd/bo", home, ago(20*day))
	r.signIn("sshd/bo", third)
	r.spray()
	r.work(0)
	r.expect(operator)
	r.work(time.Minute)
	r.work(time.Minute)
	r.expect(operator, "signed in as mira, and 1 more")
}

func TestCasesThatSendNothing(t *testing.T) {
	for name, c := range map[string]struct {
		setting string
		happen  func(*rig)
	}{
		"background":   {"", func(r *rig) { r.spray() }},
		"min_severity": {"NOTIFY_MAIL_MIN_SEVERITY=HIGH", func(r *rig) { r.unusual("sshd/mira") }},
		"old events":   {knowsMira, func(r *rig) { r.takeover("sshd/mira", ago(2*time.Hour)) }},
		"a muted rule": {"RULES_ROOT_LOGIN_NOTIFY=false", func(r *rig) { r.signIn("root/", home) }},
		"closed while the mail server was down": {"", func(r *rig) {
			r.smtp.Down()
			r.takeover("sshd/mira")
			r.work(0)
			r.resolve()
			r.smtp.Up()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, slices.DeleteFunc([]string{c.setting}, func(s string) bool { return s == "" })...)
			c.happen(r)
			r.work(time.Hour)
			r.expect(operator)
			r.expect(mira)
		})
	}
}

func TestAnOldCaseIsSentOnceItGoesOn(t *testing.T) {
	r := newRig(t)
	r.takeover("sshd/mira", ago(2*time.Hour))
	r.work(0)
	r.wantInTimeline("sent no notice: the events are older than respond.max_age", 1)
	r.signIn("sshd/mira", away)
	r.work(0)
	r.expect(operator, "CRITICAL")
}

func TestAMistypedCodeWaitsAndHoldsUpNothing(t *testing.T) {
	r := newRig(t, knowsMira, "NOTIFY_FOLD=2s")
	for _, account := range []string{"shop/mira", "shop/bo"} {
		r.signIn(account, home, ago(20*day))
		r.signIn(account, home, wrongCode)
	}
	r.takeover("sshd/al")
	r.work(0)
	r.expect(operator, "al's password")
	r.work(time.Minute)
	r.signIn("shop/mira", home, rightCode)
	r.work(45 * time.Second)
	r.expect(operator)
	r.work(15 * time.Second)
	if m := r.expect(operator, "Someone else has bo's password")[0]; strings.Contains(m.Text, "mira") {
		t.Errorf("the withdrawn case was sent:\n%s", m.Text)
	}
	r.expect(mira)
}

func TestAThirdWrongCodeEndsTheWait(t *testing.T) {
	r := newRig(t, knowsMira)
	for range 3 {
		r.expect(operator)
		r.signIn("shop/mira", away, wrongCode)
		r.work(0)
	}
	r.expect(operator, "HIGH: Someone else has mira's password")
	if m := r.expect(mira, "Someone else may have your password")[0]; strings.Contains(m.Text, "http") {
		t.Errorf("a warning has a link:\n%s", m.Text)
	}
}

func TestExplicitRuleSettings(t *testing.T) {
	r := newRig(t, "RULES_NEW_IP_NOTIFY=true", "RULES_SUCCESS_AFTER_FAILURES_NOTIFY=false")
	r.signIn("iamuser/al", home)
	r.work(0)
	r.expect(operator, "iamuser/al")
	r.work(time.Minute)
	r.takeover("sshd/mira")
	r.work(0)
	r.expect(operator, "CRITICAL: Someone probably guessed")
}

func TestByIncidentSendsTheCasesThatNoIncidentAnnounces(t *testing.T) {
	r := newRig(t, byIncident)
	r.takeover("sshd/al")
	r.work(0)
	r.work(time.Minute)
	if m := r.expect(operator, "sshd/al")[0]; strings.Contains(m.Text, "Timeline") {
		t.Errorf("the case was sent as well:\n%s", m.Text)
	}
	_, err := r.Cases.Disown(t.Context(), r.latest().ID, []login.Principal{{App: "sshd", User: "al"}})
	r.must(err)
	r.work(time.Minute)
	r.expect(operator, "the owner says it was not them")

	for range 5 {
		r.signIn("sshd/mira", third, fails)
		r.work(2 * time.Hour)
	}
	r.signIn("sshd/mira", third)
	r.work(0)
	r.expect(operator, "Someone probably guessed mira's password")

	r.signIn("shop/bo", home, wrongCode)
	r.work(3 * time.Minute)
	r.expect(operator, "Someone else has bo's password")
}

func TestFailuresShowInTheTimelineAndOnTheHealthPage(t *testing.T) {
	r := newRig(t)
	problem := func() string {
		rows, err := r.Queue.Health(t.Context())
		r.must(err)
		return rows[slices.IndexFunc(rows, func(h respond.Health) bool { return h.Name == "notify-mail" })].Problem
	}
	r.smtp.Refuse(operator, 451)
	r.takeover("sshd/mira")
	r.work(0)
	r.work(time.Minute)
	r.wantInTimeline("could not notify the operators by mail, and will try again", 1)
	if !strings.Contains(problem(), "451") {
		t.Errorf("the health page says %q", problem())
	}
	r.smtp.Refuse(operator, 0)
	r.work(time.Minute)
	r.expect(operator, "CRITICAL")
	if problem() != "" {
		t.Errorf("the health page still says %q", problem())
	}

	r.smtp.Refuse(operator, 550)
	r.unusual("sshd/bo", func(e *login.Event) { e.IP = e.IP.Next() })
	r.work(time.Minute)
	r.work(time.Minute)
	r.wantInTimeline("could not notify the operators by mail: ", 1)
}

func TestAProcessWithoutChannelsLeavesCasesToOneThatHasThem(t *testing.T) {
	r := newRig(t, knowsMira, asking)
	dashboard := r.process()
	r.unusual("sshd/mira")
	dashboard.work(0)
	r.work(0)
	dashboard.no(r.expect(mira, "Was this you?")[0])
	dashboard.work(time.Minute)
	r.work(0)
	r.expect(operator, "CRITICAL")
}

func TestRootJoiningAnUnusualCaseIsSent(t *testing.T) {
	r := newRig(t, "NOTIFY_MAIL_MIN_SEVERITY=HIGH")
	r.signIn("root/", home, ago(20*day))
	r.unusual("iamuser/al")
	r.work(time.Minute)
	r.expect(operator)
	r.signIn("root/", away)
	r.work(time.Minute)
	if c := r.latest(); len(c.Resources) != 2 {
		t.Fatalf("the case is about %v, want both accounts", c.Resources)
	}
	r.expect(operator, "HIGH")
}

func TestAMutedCaseIsSentOnceOtherEvidenceJoinsIt(t *testing.T) {
	r := newRig(t, "RULES_ROOT_LOGIN_NOTIFY=false")
	r.signIn("root/", home, ago(20*day))
	for range 2 {
		r.signIn("root/", home)
		r.work(2 * time.Hour)
	}
	r.expect(operator)
	r.signIn("root/", away)
	r.work(time.Minute)
	r.wantInTimeline("sent no notice: rules.root_login.notify is false", 1)
	r.expect(operator, "HIGH: root signed in from a new network")
}

func TestLastAlarmIsWhenACaseGotWorse(t *testing.T) {
	r := newRig(t)
	r.unusual("sshd/mira")
	r.work(time.Hour)
	id := r.latest().ID
	_, err := r.Cases.Disown(t.Context(), id, []login.Principal{{App: "sshd", User: "mira"}})
	r.must(err)
	want := r.now()
	r.work(time.Hour)
	got, err := notice.LastAlarm(t.Context(), r.DB, id)
	if err != nil || !got.Equal(want) {
		t.Errorf("got %v, %v, want %v", got, err, want)
	}
}

func TestTheWebhookGetsCasesOnlyIfAskedTo(t *testing.T) {
	for _, optIn := range []bool{false, true} {
		var mu sync.Mutex
		var verdicts []cases.Verdict
		incidents := 0
		receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
			var n notice.Notice
			if err := json.NewDecoder(request.Body).Decode(&n); err != nil {
				t.Error(err)
			}
			mu.Lock()
			defer mu.Unlock()
			for _, item := range n.Items {
				switch {
				case item.Incident != nil:
					incidents++
				case item.Case != nil:
					verdicts = append(verdicts, item.Case.Verdict)
				default:
					t.Error("an item has neither an incident nor a case")
				}
			}
		}))
		t.Cleanup(receiver.Close)
		r := newRig(t).process(byIncident, "NOTIFY_DIGEST=daily", "NOTIFY_WEBHOOK_URL="+receiver.URL,
			"NOTIFY_WEBHOOK_SECRET=secret-for-tests-only", "NOTIFY_WEBHOOK_CASES="+strconv.FormatBool(optIn))
		r.sendReports()
		r.takeover("sshd/al")
		r.work(time.Minute)
		r.signIn("shop/bo", home, wrongCode)
		r.work(3 * time.Minute)
		r.sleep(day)
		r.sendReports()
		r.work(0)

		var want []cases.Verdict
		if optIn {
			want = []cases.Verdict{cases.Takeover, cases.Exposed}
		}
		mu.Lock()
		if !slices.Equal(verdicts, want) || incidents == 0 {
			t.Errorf("cases: %t: got %v and %d incidents, want %v and some", optIn, verdicts, incidents, want)
		}
		mu.Unlock()
		warned := slices.ContainsFunc(r.Config.Cautions(), func(text string) bool { return strings.Contains(text, "notify.webhook.cases") })
		if warned == optIn {
			t.Errorf("cases: %t: the warnings are %q", optIn, r.Config.Cautions())
		}
	}
}
