package engine_test

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

// ownerLogin is a login from the account's own laptop, at home.
func ownerLogin(user string, after time.Duration) login.Event {
	e := shopLogin(user, login.Success, home, "laptop", after)
	e.Country, e.AcceptLanguage = "KR", "ko"
	e.Agent = login.Agent{Browser: "chrome", System: "windows", Form: "desktop"}
	return e
}

// foreignLogin scores in the deny band on an account that has an ownerLogin.
func foreignLogin(user, ip string, after time.Duration) login.Event {
	e := shopLogin(user, login.Failure, ip, "stranger", after)
	e.Country, e.AcceptLanguage = "FR", "fr"
	e.Agent = login.Agent{Browser: "firefox", System: "linux", Form: "desktop"}
	return e
}

func hasFactor(d *login.Decision, factor string) bool {
	return slices.ContainsFunc(d.Reasons, func(r login.Reason) bool { return r.Factor == factor })
}

func (r *rig) lockedAccounts() int {
	r.t.Helper()
	locks, err := r.AccountLocks(r.t.Context(), math.MaxInt)
	if err != nil {
		r.t.Fatal(err)
	}
	return len(locks)
}

// guess is a wrong password. After a deny, the application reports afterDeny, or nothing if that is empty.
func (r *rig) guess(e login.Event, afterDeny login.Outcome) *login.Decision {
	r.t.Helper()
	attempt := r.assess(e)
	outcome := e.Outcome
	if attempt.Decision.Action == login.Deny {
		outcome = afterDeny
	}
	if outcome != "" {
		if _, err := r.Conclude(r.t.Context(), attempt.ID, outcome, ""); err != nil {
			r.t.Fatal(err)
		}
	}
	return attempt.Decision
}

func TestAnAddressIsBlockedAtTheSameTryForEveryName(t *testing.T) {
	for _, afterDeny := range []login.Outcome{"", login.Denied, login.Failure} {
		for name, user := range map[string]func(i int) string{
			"a real name":     func(int) string { return "u0" },
			"an unknown name": func(int) string { return "nobody" },
			"many real names": func(i int) string { return fmt.Sprint("u", i) },
		} {
			r := newRig(t, nil)
			for i := range 15 {
				r.enter(ownerLogin(fmt.Sprint("u", i), -day))
			}
			for i := range 15 {
				d := r.guess(foreignLogin(user(i), away, time.Duration(i)*s), afterDeny)
				if hasFactor(d, risk.BlockedFactor) != (i >= 10) {
					t.Errorf("%s, reporting %q after a deny, try %d: %+v", name, afterDeny, i+1, d)
				}
			}
			if got, want := r.found("ip_failures"), "ip_failures ip/"+away+" 10"; got != want {
				t.Errorf("%s, reporting %q after a deny: %q, want %q", name, afterDeny, got, want)
			}
		}
	}
}

func TestAnOwnerWhoRetriesDuringALockIsNotBlocked(t *testing.T) {
	r := newRig(t, nil)
	r.enter(ownerLogin("alice", -day))
	r.guess(foreignLogin("alice", away, 0), "")
	for i := range 9 {
		e := ownerLogin("alice", time.Duration(i+1)*s)
		e.Device, e.Outcome = "new", login.Failure
		if d := r.guess(e, login.Failure); !hasFactor(d, "locked") {
			t.Fatalf("retry %d: %+v", i+1, d)
		}
	}
	if r.blocks(home) {
		t.Error("the owner's address is blocked")
	}
}

func TestABlockedAddressLocksNothingAndCannotFillTheStore(t *testing.T) {
	r := newRig(t, nil)
	for i := range 50 {
		r.enter(ownerLogin(fmt.Sprint("u", i), -day))
	}
	for range 10 {
		r.guess(shopLogin("nobody", login.UnknownUser, away, "", -2*h), "")
	}
	storedAttempts := func() int {
		all, err := r.DB.Attempts(t.Context(), store.AttemptQuery{Page: store.Page{Limit: math.MaxInt}})
		if err != nil {
			t.Fatal(err)
		}
		return len(all)
	}
	before := storedAttempts()
	for i := range 50 {
		e := foreignLogin(fmt.Sprint("u", i), away, time.Duration(i)*s)
		e.ID = fmt.Sprint("try", i)
		attempt := r.assess(e)
		concluded, err := r.Conclude(t.Context(), attempt.ID, login.Failure, "")
		if err != nil || concluded.ID != attempt.ID || concluded.Decision.Action != login.Deny || concluded.Verified() {
			t.Fatalf("the outcome of try %d: %+v, %v", i+1, concluded, err)
		}
	}
	if n := storedAttempts() - before; n != 10 {
		t.Errorf("%d attempts were stored, want 10", n)
	}
	r.live(numbered([]login.Event{foreignLogin("u0", away, 0)})...)
	if locks, risky := r.lockedAccounts(), r.found("risky_login"); locks != 0 || risky != "" {
		t.Errorf("%d locks, and the incidents %q", locks, risky)
	}

	gotIn := foreignLogin("u1", away, 0)
	gotIn.ID, gotIn.Outcome = "got in", login.Success
	r.live(gotIn)
	if risky := r.found("risky_login"); risky != "risky_login shop/u1 1" || r.lockedAccounts() != 0 {
		t.Errorf("a success that did not ask the gate returns %q", risky)
	}
	r.assess(foreignLogin("u0", away, h+m))
	if n := storedAttempts() - before; n != 13 {
		t.Errorf("%d attempts after an hour, want 13", n)
	}
}

func TestAProfileWithNoNetworkDataSurvivesAnUpgrade(t *testing.T) {
	for _, model := range []string{"adaptive", "points"} {
		r := newRig(t, nil)
		r.Gate.Model = model
		geography := login.Place{Country: "US"} // wrong, and with no ASN
		r.Enrich = func(e *login.Event) { e.Place = geography }
		for i := range 5 {
			r.enter(ownerLogin("alice", time.Duration(i-5)*day))
		}
		geography = login.Place{Country: "KR", ASN: 64500}

		newBrowser := ownerLogin("alice", 0)
		newBrowser.Device = "new"
		newAddress := ownerLogin("alice", 0)
		newAddress.IP = netip.MustParseAddr(third)
		for _, e := range []login.Event{newBrowser, newAddress} {
			d := r.assess(e).Decision
			if text := fmt.Sprint(d.Reasons); d.Action != login.Allow || strings.Contains(text, "country") || strings.Contains(text, "network") {
				t.Errorf("%s: %+v", model, d)
			}
		}
	}
}
