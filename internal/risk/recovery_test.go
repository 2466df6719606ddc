package risk_test

import (
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
)

func TestNothingLearnedBeforeARecoveryVouches(t *testing.T) {
	for _, model := range []string{"adaptive", "points"} {
		t.Run(model, func(t *testing.T) {
			s := newSite()
			s.Model = model
			s.daily(1, device("thief"), nextDoor).daily(30)
			s.profiles["alice"].Distrust("laptop")
			s.expect(t, "the device that did the recovery", login.Allow)
			s.expect(t, "the thief's device", login.AskMFA, device("thief"), nextDoor)
			s.expect(t, "a new device at home", login.AskMFA, stranger)
			s.expect(t, "a new device nearby", login.AskMFA, stranger, from("192.0.2.3", 64500))

			s.daily(1)
			s.expect(t, "a new device at home, after a second factor there", login.Allow, stranger)
			s.expect(t, "the thief's address, after a second factor at home", login.AskMFA, stranger, nextDoor)
		})
	}
}

func TestAFirstLoginIsAskedOnlyOnRequest(t *testing.T) {
	s := newSite()
	s.expect(t, "by default", login.Allow)
	if v := s.ask(risk.Request{Event: s.event(), AskFirstLogin: true}); v.Action != login.AskMFA {
		t.Errorf("an unknown device: %+v", v)
	}
	s.profiles["alice"].Admit("laptop", s.now)
	if v := s.ask(risk.Request{Event: s.event(), AskFirstLogin: true}); v.Action != login.Allow {
		t.Errorf("an admitted device: %+v", v)
	}
}

func TestTheScoreAloneDoesNotDenyAnAccountWithAFactor(t *testing.T) {
	s := newSite().daily(30)
	foreign := []change{stranger, abroad, firefox, french}
	s.expect(t, "without a factor", login.Deny, foreign...)
	if v := s.ask(risk.Request{Event: s.event(foreign...), HasFactor: true}); v.Action != login.AskMFA || v.Locked || v.Risky {
		t.Errorf("with a factor: %+v", v)
	}
	if v := s.ask(risk.Request{Event: s.event(foreign...), HasFactor: true, Block: risk.BlockedAutomatically}); v.Action != login.Deny {
		t.Errorf("from a blocked address: %+v", v)
	}
	for range s.FailureBudget {
		s.try(login.Failure, stranger)
	}
	if v := s.ask(risk.Request{Event: s.event(foreign...), HasFactor: true}); v.Action != login.Deny {
		t.Errorf("past the failure budget: %+v", v)
	}
}

func TestAThiefsLoginIsNoReferenceAfterARecovery(t *testing.T) {
	s := newSite()
	s.Model = "points"
	s.daily(1).daily(1, device("thief"), abroad)
	s.profiles["alice"].Distrust("laptop")
	s.daily(1)
	s.expect(t, "next door to the thief", login.Challenge, stranger, abroad, from("203.0.113.201", 64999))
}
