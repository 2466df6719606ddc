package account_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

func TestSessionsEndWhenIdleAndWhenOld(t *testing.T) {
	r := newFixture(t)
	idle, busy := r.open(usual("laptop")), r.open(usual("phone"))
	for hour := 1; hour <= 24; hour++ {
		r.pass(time.Hour)
		l := r.resume(busy)
		if (r.resume(idle) != nil) != (hour < 2) || (l != nil) != (hour < 24) {
			t.Fatalf("after %d hours, idle is %v and busy is %v", hour, r.resume(idle), l)
		}
		if l != nil {
			r.ok(r.Renew(t.Context(), l))
		}
	}
}

func TestOnlyTheTokenResumesASession(t *testing.T) {
	r := newFixture(t)
	token := r.open(usual("laptop"))
	user, _, _ := strings.Cut(token, ".")
	stored := r.resume(token).Session.ID
	for _, other := range []string{"", ".", user, user + ".", token + "A", stored, user + "." + stored, "\x00" + token[1:]} {
		if r.resume(other) != nil {
			t.Errorf("%q resumes it", other)
		}
	}
}

func TestAUsersRecordIsBounded(t *testing.T) {
	r := newFixture(t)
	first := r.open(usual("laptop"))
	for i := range 50 {
		r.pass(2 * time.Minute)
		r.ok(r.Renew(t.Context(), r.resume(first)))
		r.open(usual(fmt.Sprint(i)))
	}
	if u := r.user(); len(u.Sessions) != 20 || len(u.Devices) != 32 || r.resume(first) == nil {
		t.Errorf("%d sessions and %d devices; the one in use is %v", len(u.Sessions), len(u.Devices), r.resume(first))
	}
}

func TestANewPasswordEndsSessionsLinksAndWaitingLogins(t *testing.T) {
	r := newFixture(t)
	own, other, checked := r.open(usual("laptop")), r.open(usual("phone")), r.user()
	stale, link := r.resume(other), r.ask(account.Reset, ada)
	pending, code := r.await("tablet")

	renewed, err := r.ChangePassword(t.Context(), r.resume(own), "new hash")
	r.ok(err)
	if r.resume(renewed.Session) == nil || r.resume(own) != nil || r.resume(other) != nil {
		t.Error("the session must go on under its new token alone")
	}
	r.is(r.redeem(account.Reset, link, "tablet"), account.ErrLink)
	r.is(r.answer(pending, "tablet", code), account.ErrStale)
	r.is(r.SetChangeDays(t.Context(), stale, 1), account.ErrStale)
	_, err = r.Open(t.Context(), account.Cleared{Person: &checked.Person, Event: usual("tablet")})
	r.is(err, account.ErrStale)
	r.ok(r.Rehash(t.Context(), checked, "old, rehashed"))
	if r.user().Password != "new hash" {
		t.Error("a late rehash brought the old password back")
	}
}

// attempt stores a login on an account, and returns its id.
func (r *fixture) attempt(email string) string {
	e := &login.Event{ID: email, Time: r.now, Kind: login.Native, Principal: r.Principal(email), Outcome: login.Success, Decision: &login.Decision{}}
	r.ok(r.DB.Update(r.t.Context(), func(tx *store.Tx) error {
		tx.PutAttempt(store.Attempt{Event: *e, Expires: r.now.Add(time.Hour)})
		return nil
	}))
	return e.ID
}

func TestDisown(t *testing.T) {
	r := newFixture(t)
	own, thief := r.open(usual("laptop")), r.open(usual("thief"))
	r.ok(r.redeem(account.Admit, r.ask(account.Admit, ada), "thief"))
	r.is(r.Disown(t.Context(), r.resume(own), r.attempt("bob@example.com")), store.ErrNotFound)
	r.ok(r.Disown(t.Context(), r.resume(own), r.attempt(ada)))
	standing, err := r.gate.Standing(t.Context(), r.Principal(ada))
	r.ok(err)
	if r.resume(thief) != nil || !r.resume(own).PasswordDue(r.now) || len(standing.Devices) != 1 || standing.Devices[0].ID != r.id("laptop") {
		t.Errorf("the user is %+v, and the gate knows %+v", r.user(), standing.Devices)
	}
}

// The gate finds a thief's second login usual, since it has learned the first.
func TestAThiefCannotWorkTheirWayToASecondFactor(t *testing.T) {
	for name, move := range map[string]func(*fixture, *account.Login){
		"nothing":     func(*fixture, *account.Login) {},
		"signing out": func(r *fixture, l *account.Login) { r.ok(r.EndSession(r.t.Context(), l, l.Session.ID)) },
		"disowning":   func(r *fixture, l *account.Login) { r.is(r.Disown(r.t.Context(), l, r.attempt(ada)), account.ErrRisky) },
		"a new password": func(r *fixture, l *account.Login) {
			_, err := r.ChangePassword(r.t.Context(), l, "the thief's")
			r.is(err, account.ErrRisky)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newFixture(t)
			r.open(usual("laptop"))
			thief := r.logIn(abnormal("thief"))
			r.is(r.BeginTOTP(t.Context(), thief), account.ErrRisky)
			move(r, thief)
			for _, device := range []string{"thief", "thief", "the thief's other browser"} {
				again := r.logIn(usual(device))
				r.is(r.BeginTOTP(t.Context(), again), account.ErrRisky)
				r.is(r.Review(t.Context(), again, r.now), account.ErrRisky)
			}
			if !r.user().Reviewed.IsZero() {
				t.Error("the thief has dismissed the alerts")
			}
		})
	}
}

func TestTheOwnerCanStillEnrolAfterARiskyLogin(t *testing.T) {
	for name, enter := range map[string]func(*fixture) *account.Login{
		"on their own device": func(r *fixture) *account.Login { return r.logIn(usual("laptop")) },
		"with a mailed code": func(r *fixture) *account.Login {
			e := abnormal("phone")
			e.MFA = login.MFAPassed
			return r.logIn(e)
		},
		"with a mailed link, on later visits too": func(r *fixture) *account.Login {
			_, tokens, err := r.Redeem(r.t.Context(), account.Redemption{
				Purpose: account.Confirm, Token: r.ask(account.Confirm, ada), Session: r.logIn(usual("phone")).Session.ID, Device: r.id("phone"),
			})
			r.ok(err)
			r.keep("phone", tokens)
			return r.logIn(usual("phone"))
		},
		"after a reset": func(r *fixture) *account.Login {
			r.ok(r.redeem(account.Reset, r.ask(account.Reset, ada), "phone"))
			return r.logIn(usual("phone"))
		},
		"after a new password": func(r *fixture) *account.Login {
			_, err := r.ChangePassword(r.t.Context(), r.logIn(usual("laptop")), "new hash")
			r.ok(err)
			return r.logIn(usual("phone"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newFixture(t)
			r.open(usual("laptop"))
			r.open(abnormal("thief"))
			r.ok(r.BeginTOTP(t.Context(), enter(r)))
		})
	}
}

func TestAClockSetBackDoesNotStretchSessions(t *testing.T) {
	for name, restart := range map[string]bool{"while running": false, "while stopped": true} {
		t.Run(name, func(t *testing.T) {
			r := newFixture(t)
			token := r.open(usual("laptop"))
			r.pass(90 * time.Minute)
			r.resume(token)
			if restart {
				r.Accounts = &account.Accounts{DB: r.DB, Gate: r.Gate, Idle: r.Idle, Lifetime: r.Lifetime}
				r.pass(-24 * time.Hour)
			} else {
				r.pass(-time.Hour)
				if l := r.resume(token); l == nil || l.Session.RecentlyProved(r.now) {
					t.Fatalf("after 90 real minutes the session is %+v", l)
				}
			}
			r.pass(31 * time.Minute)
			if r.resume(token) != nil {
				t.Error("the session has outlived its two idle hours")
			}
		})
	}
}

func TestAClockSetBackRevivesNoSessionOrLink(t *testing.T) {
	r := newFixture(t)
	token := r.open(usual("laptop"))
	r.pass(3 * time.Hour)
	link := r.ask(account.Reset, ada)
	r.resume(token)
	r.pass(-2 * time.Hour)
	if r.resume(token) != nil {
		t.Error("an expired session works again")
	}
	r.is(r.redeem(account.Reset, link, "phone"), account.ErrLink)
}

func TestTrustExpires(t *testing.T) {
	const day = 24 * time.Hour
	r := newFixture(t)
	r.open(usual("laptop"))
	r.pass(179 * day)
	r.open(usual("laptop"))
	r.pass(179 * day)
	if r.asked("laptop") {
		t.Error("a device that is in use is asked for a mailed code")
	}
	r.pass(day)
	if !r.asked("laptop") {
		t.Error("a device is still trusted after 180 unused days")
	}

	a := r.enrol()
	for days := 1; days <= 30; days++ {
		r.open(usual("laptop")) // signing in with the password alone extends nothing
		r.pass(day)
		if r.asked("laptop") != (days == 30) {
			t.Fatalf("after %d days, asked is %v", days, r.asked("laptop"))
		}
	}
	r.ok(r.try("laptop", r.code(a, 0)))
	if r.asked("laptop") {
		t.Error("passing the code did not renew the trust")
	}
}

func TestTrustFromAnEarlierVersionRunsFromTheNextLogin(t *testing.T) {
	r := newFixture(t)
	r.enrol()
	r.ok(r.DB.Update(t.Context(), func(tx *store.Tx) error {
		r.Person(tx, ada).TrustedAt = nil
		r.SavePerson(tx, ada, account.Result{})
		return nil
	}))
	r.pass(400 * 24 * time.Hour)
	if r.asked("laptop") {
		t.Error("the upgrade ended the trust")
	}
	r.open(usual("laptop"))
	r.pass(30 * 24 * time.Hour)
	if !r.asked("laptop") {
		t.Error("the trust never expires")
	}
}

func TestRiskyLoginsCannotPushTheOwnersSessionsOut(t *testing.T) {
	r := newFixture(t)
	own := r.open(usual("laptop"))
	for range 30 {
		r.pass(time.Second)
		r.open(abnormal("thief"))
	}
	if r.resume(own) == nil {
		t.Error("the owner is signed out")
	}
}
