package notice_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/people"
	"github.com/knockwatch/knockwatch/internal/respond"
)

func TestOperatorsAreToldWhenNoAnswerComes(t *testing.T) {
	r := newRig(t, knowsMira, asking)
	r.unusual("sshd/mira")
	r.work(0)
	question := r.expect(mira, "Was this you?")[0]
	r.signIn("sshd/mira", third) // the open question covers this too
	r.work(4*time.Hour - time.Minute)
	r.expect(operator)
	r.work(time.Minute)
	r.expect(operator, "MEDIUM")
	r.expect(mira)

	r.sleep(people.LinkLife)
	if _, err := r.questions().Find(t.Context(), tokenIn(question)); !errors.Is(err, people.ErrExpired) {
		t.Errorf("an old link: %v", err)
	}
}

func TestAYesCoversOnlyWhatTheOwnerSaw(t *testing.T) {
	r := newRig(t, knowsMira, asking)
	r.unusual("sshd/mira")
	r.work(0)
	question := r.expect(mira, "Was this you?")[0]
	seen := r.open(question).Version()
	r.signIn("sshd/mira", third)
	if err := r.questions().Yes(t.Context(), r.open(question), seen); !errors.Is(err, people.ErrChanged) || r.latest().Status != incident.New {
		t.Errorf("got %v, and the case is %s", err, r.latest().Status)
	}
}

func TestANoCorrectsAYes(t *testing.T) {
	r := newRig(t, knowsMira, asking)
	r.signIn("vpn/mira", home, ago(20*day))
	r.unusual("sshd/mira")
	r.work(0)
	question := r.expect(mira, "Was this you?")[0]
	r.yes(question)
	r.work(day)
	r.expect(operator)
	r.no(question)
	r.yes(question)
	r.work(0)
	r.expect(operator, "CRITICAL")
	r.expect(mira)

	r.signIn("vpn/mira", away)
	if c := r.latest(); c.Resources[0] != "vpn/mira" {
		t.Errorf("the disowned place still vouches for the owner's other accounts: %s", c.Title)
	}
}

func TestANoAlwaysPages(t *testing.T) {
	r := newRig(t, knowsMira, asking)
	r.unusual("sshd/mira")
	r.work(0)
	question := r.expect(mira, "Was this you?")[0]
	r.spray()
	r.work(0)
	r.expect(operator, "CRITICAL")
	r.expect(mira, "Someone else may have signed in as you")
	r.resolve()
	r.sleep(day)
	r.no(question)
	r.work(0)
	r.expect(operator, "the owner says it was not them")
}

func TestEachOwnerAnswersForTheirOwnAccounts(t *testing.T) {
	r := newRig(t, knowsMira, asking, "PEOPLE_DOMAINS=Example.com")
	r.unusual("sshd/mira")
	r.unusual("vpn/mira")
	r.work(0)
	r.unusual("vpn/Bo@example.com")
	r.work(0)
	hers, his := r.expect(mira, "Was this you?")[0], r.expect("bo@example.com", "Was this you?")[0]
	if len(r.open(hers).SignIns) != 2 || len(r.open(his).SignIns) != 1 || strings.Contains(his.Text, "mira") {
		t.Errorf("she sees %v, and he sees %v", r.open(hers).SignIns, r.open(his).SignIns)
	}
	r.yes(hers)
	if r.latest().Status != incident.New {
		t.Error("one owner's yes closed the case")
	}
	r.yes(his)
	r.work(day)
	r.expect(operator)
}

func TestOperatorsAreToldAtOnceWhenAnOwnerCannotBeAsked(t *testing.T) {
	for name, happen := range map[string]func(*rig){
		"no address":     func(r *rig) { r.unusual("sshd/bo") },
		"another domain": func(r *rig) { r.unusual("sshd/bo@example.com.evil.example") },
		"one of two owners": func(r *rig) {
			r.unusual("sshd/al@example.com")
			r.unusual("sshd/bo")
		},
		"m365":    func(r *rig) { r.unusual("m365/mira") },
		"google":  func(r *rig) { r.unusual("google/mira") },
		"okta":    func(r *rig) { r.unusual("okta/mira") },
		"postfix": func(r *rig) { r.unusual("postfix/mira") },
		"dovecot": func(r *rig) { r.unusual("dovecot/mira") },
		"the mail bounces": func(r *rig) {
			r.smtp.Refuse(mira, 550)
			r.unusual("sshd/mira")
		},
		"the mail is deferred": func(r *rig) {
			r.smtp.Refuse(mira, 451)
			r.unusual("sshd/mira")
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, knowsMira, asking, "PEOPLE_DOMAINS=example.com")
			happen(r)
			r.work(0)
			r.expect(operator, "MEDIUM")
			r.expect(mira)
		})
	}
}

func TestAMailboxIsWarnedOnlyWhileTheThiefIsOutside(t *testing.T) {
	r := newRig(t, knowsMira)
	r.takeover("okta/mira")
	r.work(0)
	r.expect(mira)
	r.signIn("m365/mira", third, wrongCode)
	r.work(0)
	r.work(3 * time.Minute)
	r.expect(mira, "Someone else may have your password")
}

func TestQuestionsAreCappedAndLeaveRoomForAWarning(t *testing.T) {
	r := newRig(t, knowsMira, asking)
	ask := func(i int) {
		account := fmt.Sprintf("app%d/mira", i)
		r.signIn(account, home, ago(20*day))
		r.signIn(account, fmt.Sprintf("10.%d.0.1", i))
		r.work(0)
	}
	for i := range 4 {
		r.expect(operator)
		ask(i)
	}
	r.expect(mira, "Was this you?", "Was this you?", "Was this you?")
	r.expect(operator, "MEDIUM")
	r.takeover("sshd/mira")
	r.work(0)
	r.expect(mira, "signed in as you")
	r.sleep(day)
	ask(4)
	r.expect(mira, "Was this you?")
}

func TestAnOperatorCanAsk(t *testing.T) {
	r := newRig(t, knowsMira)
	r.unusual("sshd/mira")
	r.work(0)
	r.expect(operator, "MEDIUM")
	r.expect(mira)
	for range 2 {
		r.must(r.Owners.AskNow(t.Context(), r.latest().ID))
		r.work(0)
	}
	r.no(r.expect(mira, "Was this you?", "Was this you?")[0])
	err := r.Owners.AskNow(t.Context(), r.latest().ID)
	if _, refused := errors.AsType[*respond.RefusedError](err); !refused || r.latest().Verdict != cases.Takeover {
		t.Errorf("asking about a %s: %v", r.latest().Verdict, err)
	}
}

func TestAnswersSurviveTheSplitOfACase(t *testing.T) {
	const bo = "bo@example.com"
	for _, boSaidYes := range []bool{false, true} {
		r := newRig(t, knowsMira, asking, "PEOPLE_DOMAINS=example.com")
		r.unusual("sshd/mira")
		r.unusual("vpn/" + bo)
		r.work(0)
		hers, his := r.expect(mira, "Was this you?")[0], r.expect(bo, "Was this you?")[0]
		if boSaidYes {
			r.yes(his)
		}
		r.no(hers)
		r.work(0)
		if m := r.expect(operator, "signed in as mira, and the owner")[0]; strings.Contains(m.Text, "MEDIUM") {
			t.Errorf("the operator is told of the other owner's sign-in:\n%s", m.Text)
		}
		r.no(his)
		r.work(time.Minute)
		r.expect(operator, bo)
	}
}

func TestOwnersAreNotAskedAgainWhenCasesMerge(t *testing.T) {
	const bo = "bo@example.com"
	r := newRig(t, knowsMira, asking, "PEOPLE_DOMAINS=example.com")
	r.unusual("sshd/mira")
	r.signIn("sshd/"+bo, home, ago(20*day))
	r.signIn("sshd/"+bo, third)
	r.work(0)
	r.expect(mira, "Was this you?")
	his := r.expect(bo, "Was this you?")[0]
	r.signIn("sshd/mira", third)
	r.work(time.Minute)
	if c := r.latest(); len(c.Resources) != 2 {
		t.Fatalf("the case is about %v, want both accounts", c.Resources)
	}
	r.expect(mira)
	r.expect(bo)
	r.no(his)
	r.work(0)
	r.expect(operator, "CRITICAL")
}
