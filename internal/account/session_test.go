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
	r := newRig(t)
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
	r := newRig(t)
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
	r := newRig(t)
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

func TestANewPasswordEndsAllThatRestedOnTheOld(t *testing.T) {
	r := newRig(t)
	own, other, checked := r.open(usual("laptop")), r.open(usual("phone")), r.user()
	stale, link := r.resume(other), r.ask(account.Reset, ada)
	pending, code := r.await("tablet")

	renewed, err := r.ChangePassword(t.Context(), r.resume(own), "new hash")
	r.ok(err)
	if r.resume(renewed) == nil || r.resume(own) != nil || r.resume(other) != nil {
		t.Error("the session must go on under its new token alone")
	}
	r.is(r.redeem(account.Reset, link, "tablet"), account.ErrLink)
	r.is(r.answer(pending, "tablet", code), account.ErrStale)
	r.is(r.SetChangeDays(t.Context(), stale, 1), account.ErrStale)
	_, err = r.Open(t.Context(), checked, usual("tablet"))
	r.is(err, account.ErrStale)
	if r.ok(r.Rehash(t.Context(), checked, "old, hashed anew")); r.user().Password != "new hash" {
		t.Error("a late rehash brought the old password back")
	}
}

// attempt stores a login on an account, and gives its id.
func (r *rig) attempt(email string) string {
	e := &login.Event{ID: email, Time: r.now, Kind: login.Native, Principal: r.Principal(email), Outcome: login.Success, Decision: &login.Decision{}}
	r.ok(r.Engine.DB.Update(r.t.Context(), func(tx *store.Tx) error {
		tx.PutAttempt(store.Attempt{Event: *e, Expires: r.now.Add(time.Hour)})
		return nil
	}))
	return e.ID
}

func TestDisown(t *testing.T) {
	r := newRig(t)
	own, thief := r.open(usual("laptop")), r.open(usual("thief"))
	r.ok(r.redeem(account.Admit, r.ask(account.Admit, ada), "thief"))
	r.is(r.Disown(t.Context(), r.resume(own), r.attempt("bob@example.com")), store.ErrNotFound)
	r.ok(r.Disown(t.Context(), r.resume(own), r.attempt(ada)))
	standing, err := r.Engine.Standing(t.Context(), r.Principal(ada))
	r.ok(err)
	if r.resume(thief) != nil || !r.resume(own).PasswordDue(r.now) || len(standing.Devices) != 1 || standing.Devices[0].ID != "laptop" {
		t.Errorf("the user is %+v, and the gate knows %+v", r.user(), standing.Devices)
	}
}

// The gate finds a thief's second login usual, since it has learned the first.
func TestAThiefCannotWorkTheirWayToASecondFactor(t *testing.T) {
	for name, move := range map[string]func(*rig, *account.Login){
		"nothing":     func(*rig, *account.Login) {},
		"signing out": func(r *rig, l *account.Login) { r.ok(r.EndSession(r.t.Context(), l, l.Session.ID)) },
		"disowning":   func(r *rig, l *account.Login) { r.ok(r.Disown(r.t.Context(), l, r.attempt(ada))) },
		"a new password": func(r *rig, l *account.Login) {
			_, err := r.ChangePassword(r.t.Context(), l, "the thief's")
			r.ok(err)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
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
	for name, enter := range map[string]func(*rig) *account.Login{
		"on their own device": func(r *rig) *account.Login { return r.logIn(usual("laptop")) },
		"with a mailed code": func(r *rig) *account.Login {
			e := abnormal("phone")
			e.MFA = login.MFAPassed
			return r.logIn(e)
		},
		"with a mailed link, on later visits too": func(r *rig) *account.Login {
			_, err := r.Redeem(r.t.Context(), account.Redemption{
				Purpose: account.Confirm, Token: r.ask(account.Confirm, ada), Device: "phone", Session: r.logIn(usual("phone")).Session.ID,
			})
			r.ok(err)
			return r.logIn(usual("phone"))
		},
		"after a reset": func(r *rig) *account.Login {
			r.ok(r.redeem(account.Reset, r.ask(account.Reset, ada), "phone"))
			return r.logIn(usual("phone"))
		},
		"after a new password": func(r *rig) *account.Login {
			_, err := r.ChangePassword(r.t.Context(), r.logIn(usual("laptop")), "new hash")
			r.ok(err)
			return r.logIn(usual("phone"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.open(usual("laptop"))
			r.open(abnormal("thief"))
			r.ok(r.BeginTOTP(t.Context(), enter(r)))
		})
	}
}
