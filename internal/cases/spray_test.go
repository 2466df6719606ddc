package cases

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

func TestASprayerIsNotClearedBySprayingMore(t *testing.T) {
	start := time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)
	attempt := func(user string, outcome login.Outcome, after time.Duration) *login.Event {
		return &login.Event{
			ID: user, Principal: login.Principal{App: "shop", User: user}, Outcome: outcome,
			IP: netip.MustParseAddr("203.0.113.9"), Time: start.Add(after),
		}
	}
	var address Address
	var account Account
	for i := range sprayNames {
		address.Fail(attempt(fmt.Sprint("early", i), login.UnknownUser, -time.Minute), nil)
	}
	hit := attempt("mira", login.Success, 0)
	address.Visit(hit, true)
	account.SignIn(hit, Context{Address: &address})

	for i := range maxTargets {
		address.Fail(attempt(fmt.Sprint("late", i), login.UnknownUser, 2*duration.Day), nil)
	}
	account.Sprayed(&hit.Principal, ClientOf(hit.IP), &address)
	if got := account.Recent[0].Verdict(); got != Takeover {
		t.Errorf("got %q, want a takeover", got)
	}
}
