package engine_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// alarms records the verdict of each change that people should be notified of.
type alarms []cases.Verdict

func (a *alarms) CaseChanged(_ *store.Tx, revision *cases.Revision) {
	if revision.Alarming() {
		*a = append(*a, revision.After.Verdict())
	}
}

var mira = []login.Principal{{App: "sshd", User: "mira"}}

// unusualCase returns a rig in which mira has just signed in from a new network.
func unusualCase(t *testing.T) (*rig, string, *alarms) {
	r, told := newRig(t, nil), &alarms{}
	r.caseStore.Watcher = told
	r.live(ssh("mira", login.Success, home, -20*day, id("home")), ssh("mira", login.Success, away, 0, id("away")))
	return r, r.cases()[0].ID, told
}

func (r *rig) wantCase(c cases.Case, err error, verdict cases.Verdict, status incident.Status) {
	r.t.Helper()
	if err != nil || c.Verdict != verdict || c.Status != status {
		r.t.Fatalf("got %s %s (%v), want %s %s", c.Verdict, c.Status, err, verdict, status)
	}
}

func TestAYesClosesOnlyAnUnusualCase(t *testing.T) {
	r, caseID, told := unusualCase(t)
	c, err := r.caseStore.Confirm(t.Context(), caseID, []login.Principal{{App: "sshd", User: "bo"}})
	r.wantCase(c, err, cases.Unusual, incident.New)
	c, err = r.caseStore.Confirm(t.Context(), caseID, mira)
	r.wantCase(c, err, cases.Unusual, incident.Resolved)
	if inc, _ := r.DB.Incident(t.Context(), c.Incidents[0]); inc.Status != incident.Resolved {
		t.Errorf("its incident is %s", inc.Status)
	}

	r.now = start.Add(h)
	r.live(numbered(spray(away, 8, m))...)
	c, err = r.caseStore.Confirm(t.Context(), caseID, mira)
	r.wantCase(c, err, cases.Takeover, incident.New)
	if !slices.Equal(*told, alarms{cases.Unusual, cases.Takeover}) {
		t.Errorf("people were notified of %v", *told)
	}
}

func TestANoMakesATakeoverThatLasts(t *testing.T) {
	r, caseID, told := unusualCase(t)
	_, _ = r.caseStore.Review(t.Context(), caseID, incident.Change{Status: new(incident.FalsePositive)})
	for range 2 {
		c, err := r.caseStore.Disown(t.Context(), caseID, mira)
		r.wantCase(c, err, cases.Takeover, incident.New)
	}
	// This late sign-in would have made the network a known one.
	r.live(ssh("mira", login.Success, third, -30*m, id("late")))
	if got := r.verdicts(); got != "takeover sshd/mira" || !slices.Equal(*told, alarms{cases.Unusual, cases.Takeover}) {
		t.Errorf("got %q, and people were notified of %v", got, *told)
	}
}

func TestDisowningABackgroundSignInMakesACase(t *testing.T) {
	r := newRig(t, nil)
	thief, wrongPassword := web("mira", login.Success, home, 0, id("thief")), web("bo", login.Failure, home, 0, id("wrong"))
	r.live(web("mira", login.Success, home, -20*day, id("owner")), thief, wrongPassword)
	if err := r.DB.Update(t.Context(), func(tx *store.Tx) error {
		r.caseStore.DisownAttempt(tx, &thief)
		r.caseStore.DisownAttempt(tx, &wrongPassword)
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	if got := r.verdicts(); got != "takeover shop/mira" || !strings.Contains(r.cases()[0].Title, "not them") {
		t.Errorf("got %q: %+v", got, r.cases())
	}
}

func TestAResolvedTakeoverReopensOnceWhenTheIntruderReturns(t *testing.T) {
	r := newRig(t, nil)
	r.live(numbered(append(failures("mira", away, 12, s), ssh("mira", login.Success, away, 0)))...)
	caseID := r.cases()[0].ID
	for _, want := range []incident.Status{incident.New, incident.Resolved} {
		_, _ = r.caseStore.Review(t.Context(), caseID, incident.Change{Status: new(incident.Resolved)})
		r.now = r.now.Add(h)
		r.live(ssh("mira", login.Success, away, r.now.Sub(start), id(string(want))))
		c, err := r.caseStore.Get(t.Context(), caseID)
		r.wantCase(c, err, cases.Takeover, want)
	}
}

func TestAPlaceThatOneAccountUsesIsUsualForTheOwnersOthers(t *testing.T) {
	events := numbered(list(ssh("mira", login.Success, home, -20*day), signIn("mira", away, -h), ssh("mira", login.Success, away, 0)))
	for want, person := range map[string]string{"": "mira@example.com", "unusual sshd/mira": ""} {
		r := newRig(t, nil)
		r.caseStore.Person = func(*login.Principal) string { return person }
		r.replay(events)
		if got := r.verdicts(); got != want {
			t.Errorf("as %q: got %q, want %q", person, got, want)
		}
	}
}

func TestHabitsCarryOverFromAReleaseWithoutCases(t *testing.T) {
	for ip, want := range map[string]string{home: "", away: "takeover sshd/mira"} {
		r := newRig(t, nil)
		r.live(ssh("mira", login.Success, home, -20*day, id("old")))
		if err := r.DB.Update(t.Context(), func(tx *store.Tx) error {
			tx.Delete("history/" + mira[0].Key() + "/cases")
			return nil
		}); err != nil {
			t.Fatal(err)
		}
		r.live(numbered(append(botnet("mira", 20, m), ssh("mira", login.Success, ip, 0), ssh("mira", login.Success, home, 0, key("A"))))...)
		if got := r.verdicts(); got != want {
			t.Errorf("from %s: got %q, want %q", ip, got, want)
		}
	}
}

func TestNamesInCommandsAreQuoted(t *testing.T) {
	const name = "-x'; touch pwned; '$(id)\n"
	r := newRig(t, nil)
	r.replay(numbered(append(failures(name, away, 12, s), ssh(name, login.Success, away, 0))))
	if got, want := r.cases()[0].NextSteps[0].Command, `sudo passwd -- '-x'\''; touch pwned; '\''$(id)\n'`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
