package risk_test

import (
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
)

func (s *site) action(changes ...change) login.Action {
	return s.ask(risk.Request{Event: s.event(changes...)}).Action
}

func TestALockAppliesToUnknownDevicesAndEndsOnTime(t *testing.T) {
	s := newSite().daily(3)
	foreigner := []change{stranger, abroad, firefox, french}
	if v := s.ask(risk.Request{Event: s.event(foreigner...)}); !v.Risky || !v.Locked {
		t.Fatalf("no lock: %+v", v)
	}
	s.now = s.now.Add(10*time.Minute - time.Second)
	if again := s.ask(risk.Request{Event: s.event(foreigner...)}); again.Locked {
		t.Error("a try during the lock prolonged it")
	}
	if known, unknown := s.action(), s.action(stranger); known != login.Allow || unknown != login.Deny {
		t.Errorf("during the lock: %s for the laptop, %s for a new device", known, unknown)
	}
	s.now = s.now.Add(time.Second)
	if s.action(stranger) != login.Allow {
		t.Error("the lock did not end")
	}
}

func TestUnknownDevicesShareOneBudget(t *testing.T) {
	for name, outcome := range map[string]login.Outcome{"alice": login.Failure, "nobody": login.UnknownUser} {
		s := newSite().daily(3)
		for i := range 11 {
			if got := s.try(outcome, user(name), stranger, nextDoor); (got == login.Deny) != (i == 10) {
				t.Errorf("%s, guess %d: %s", name, i+1, got)
			}
		}
		if until := s.ClosedUntil(s.budgets[name], s.now); !until.Equal(s.now.Add(time.Hour)) {
			t.Errorf("%s is closed until %s", name, until)
		}
		if s.action() != login.Allow {
			t.Error("a stranger's guesses shut out the owner")
		}
		s.now = s.now.Add(time.Hour)
		if s.action(user(name), stranger) == login.Deny {
			t.Errorf("%s got no new budget", name)
		}
	}
}

func TestEachKnownDeviceHasItsOwnBudget(t *testing.T) {
	s := newSite().daily(1).daily(1, phone)
	for range 10 {
		s.try(login.Failure)
	}
	if laptop, other, unknown := s.action(), s.action(phone), s.action(stranger); laptop != login.Deny || other != login.Allow || unknown == login.Deny {
		t.Errorf("laptop %s, phone %s, new device %s", laptop, other, unknown)
	}
}

func TestALoginWithNoOutcomeHoldsItsPlaceForAMinute(t *testing.T) {
	s := newSite()
	for i := range 11 {
		if got := s.action(stranger); (got == login.Deny) != (i == 10) {
			t.Errorf("login %d: %s", i+1, got)
		}
	}
	s.now = s.now.Add(time.Minute)
	if s.action(stranger) != login.Allow {
		t.Error("the places were not given back")
	}
}

func TestTheHoneypotSettlesAChallenge(t *testing.T) {
	s := newSite().daily(3)
	for proof, want := range map[risk.Proof]login.Action{
		risk.NotOffered: login.Challenge, risk.Passed: login.Allow, risk.Unproven: login.AskMFA, risk.Trapped: login.Deny,
	} {
		if got := s.preview(risk.Request{Event: s.event(stranger), Campaign: true, Proof: proof}); got.Action != want {
			t.Errorf("proof %d: %s, want %s", proof, got.Action, want)
		}
	}
}
