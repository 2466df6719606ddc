package respond_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/store"
)

const streak = "console_failures"

var (
	alice    = login.IAMPrincipal(ownAccount, "alice")
	errBusy  = errors.New("throttled")
	errFinal = &respond.PermanentError{Err: errors.New("policies are full")}
)

func TestALockRunsFromWhenItIsMade(t *testing.T) {
	r := newRig(t, nil)
	r.fail(3, "Alice")
	r.expect(5*m, "deny Alice")
	r.fail(5, "alice")
	r.expect(10*m-6*s, "")
	r.expect(s, "undeny Alice")

	r.fail(2, "alice")
	r.fail(3, "alice", ago(m)) // CloudTrail delivers failures from during the lock late
	r.expect(0, "")
	r.fail(1, "alice")
	r.expect(0, "deny alice")
	r.shows(streak, "lock SUCCEEDED: lock iamuser/alice for 10m", "unlock SUCCEEDED", "lock SUCCEEDED")
}

func TestWhoIsNeverLocked(t *testing.T) {
	for reason, change := range map[string]option{
		"root is never":      func(e *login.Event) { e.Type, e.User = login.Root, "" },
		"protected":          func(e *login.Event) { e.User = "CI-deploy" },
		"iam.protected":      func(e *login.Event) { e.Account = "999988887777" },
		"older than":         ago(24 * h),
		"in the future":      ago(-24 * h),
		"no valid account":   func(e *login.Event) { e.Account = "<accountId>" },
		"valid * user name":  func(e *login.Event) { e.User = "a/b" },
		"mode is observe":    nil,
		"no role to reach *": nil,
	} {
		t.Run(reason, func(t *testing.T) {
			r := newRig(t, func(p *settings) {
				p.IAM.Protected = iam.Globs{"ci-*", "arn:aws:iam::999988887777:*"}
				if strings.Contains(reason, "observe") {
					p.IAM.Mode = respond.Observe
				}
			})
			if change == nil {
				change, r.errors["verify"] = ago(0), &respond.SkipError{Reason: "no role to reach it"}
			}
			for range 3 {
				r.fail(3, "alice", change)
				r.expect(0, "")
			}
			r.shows(streak, "lock SKIPPED: *"+reason)
			if locks, err := r.locks.All(t.Context()); err != nil || len(locks) > 0 {
				t.Errorf("locks = %v, %v", locks, err)
			}
		})
	}
}

func TestSparesWhatWasKnownBeforeTheStreak(t *testing.T) {
	r := newRig(t, func(p *settings) {
		p.IAM.Profiles = []iam.ProfileRule{{Users: iam.Globs{"b*"}, Accounts: iam.Globs{ownAccount}, Profile: iam.DenyAll}}
	})
	r.fail(1, "alice", succeeds, from("192.0.2.99"), ago(800*h))
	r.fail(1, "alice", succeeds, from("2001:db8::1"), ago(2*h))
	r.fail(1, "alice", succeeds, from(home), ago(h))
	r.fail(2, "alice", from(away))
	r.fail(1, "alice", succeeds, from(away))
	r.fail(1, "alice", from(away))
	r.expect(0, "deny alice")
	if got := r.denial.Profile + fmt.Sprint(r.denial.Spare); got != "spare_known[192.0.2.1/32 198.51.100.0/25 2001:db8::/64]" {
		t.Errorf("denial = %s", got)
	}
	r.fail(3, "bob")
	r.expect(0, "deny bob")
	if r.denial.Profile != iam.DenyAll || r.denial.Spare != nil {
		t.Errorf("denial = %+v", r.denial)
	}
}

func TestLimitsAlertInsteadOfLocking(t *testing.T) {
	r := newRig(t, func(p *settings) { p.IAM.MaxLocks = 1 })
	for range 3 {
		r.fail(3, "alice")
		r.expect(0, "deny alice")
		r.fail(1, "bob")
		r.expect(10*m, "undeny alice")
	}
	r.fail(9, "alice")
	r.expect(m, "")
	if got := strings.Join(r.problems(), "\n"); len(r.problems()) != 2 || !strings.Contains(got, "max_locks") || !strings.Contains(got, "3 locks in a day") {
		t.Errorf("the operator was told:\n%s", got)
	}
	r.sleep(24 * h)
	r.fail(3, "alice")
	r.expect(0, "deny alice")
}

func TestARefusedLockIsReportedAndLeavesNothing(t *testing.T) {
	r := newRig(t, nil)
	r.errors["deny"] = errFinal
	r.fail(3, "alice")
	r.expect(0, "deny alice")
	r.expect(h, "")
	r.shows(streak, "lock FAILED: *policies are full")
	if got := r.problems(); len(got) != 1 || !strings.Contains(got[0], "policies are full") {
		t.Errorf("the operator was told %q", got)
	}
}

func TestALockThatMayHaveBeenMadeIsLifted(t *testing.T) {
	r := newRig(t, nil)
	r.errors["deny"] = errBusy
	r.fail(3, "alice")
	r.expect(0, "deny alice")
	r.expect(s, "deny alice")
	r.expect(s, "")
	r.expect(2*h, "undeny alice")
	r.shows(streak, "lock FAILED: *throttled", "unlock SUCCEEDED")
}

func TestALockThatKeepsFailingIsReportedEarly(t *testing.T) {
	r := newRig(t, nil)
	r.errors["verify"] = errBusy
	r.fail(3, "alice")
	for range 20 {
		r.work(m)
	}
	if got := r.problems(); len(got) != 1 || !strings.Contains(got[0], "throttled; Knockwatch keeps trying") {
		t.Errorf("the operator was told %q", got)
	}
}

func TestAPasswordIsKeptOnceTheLockIsLifted(t *testing.T) {
	r := newRig(t, func(p *settings) { p.IAM.DeleteLoginProfile = true })
	r.errors["password"] = errBusy
	r.fail(3, "alice")
	r.expect(0, "deny alice, password alice")
	r.must(r.change(func(tx *store.Tx) error { _, err := r.locks.Lift(tx, alice); return err }))
	r.expect(m, "undeny alice")
	r.shows(streak, "lock SUCCEEDED", "delete_login_profile SKIPPED: *the lock ended", "unlock SUCCEEDED")
}

func TestAnUnlockIsNeverGivenUp(t *testing.T) {
	r := newRig(t, nil)
	r.fail(3, "alice")
	r.expect(0, "deny alice")
	r.errors["undeny"] = errFinal
	for range 4 {
		r.expect(24*h, "undeny alice")
	}
	r.restart(func(p *settings) { p.IAM.Mode = respond.Observe })
	r.errors["undeny"] = nil
	r.expect(m, "undeny alice")
	r.expect(h, "")
	r.shows(streak, "lock SUCCEEDED", "unlock SUCCEEDED")
	if len(r.problems()) != 1 {
		t.Errorf("the operator was told %q", r.problems())
	}
}

func TestAnOperatorLiftsALockAtAnyStage(t *testing.T) {
	lift := func(r *rig) {
		if err := r.change(func(tx *store.Tx) error { _, err := r.locks.Lift(tx, alice); return err }); err != nil {
			t.Error(err)
		}
	}
	before := newRig(t, nil)
	before.fail(3, "alice")
	lift(before)
	before.expect(0, "")
	before.shows(streak, "lock SKIPPED")

	during := newRig(t, nil)
	during.during["deny"] = func() { lift(during) }
	during.fail(3, "alice")
	during.expect(0, "deny alice, undeny alice")

	// The first lock's end falls within the second, and must not lift it.
	after := newRig(t, nil)
	after.fail(3, "alice")
	after.expect(0, "deny alice")
	after.must(after.locks.LiftAndWait(t.Context(), alice))
	after.expect(5*m, "undeny alice")
	after.fail(3, "alice")
	after.expect(0, "deny alice")
	after.expect(9*m, "")
	after.expect(m, "undeny alice")
}

func TestOptIns(t *testing.T) {
	r := newRig(t, func(p *settings) { p.IAM.DisableKeys = true })
	r.errors["disable"] = errBusy
	r.fail(3, "alice")
	r.expect(0, "deny alice, keys, disable k1 k2")
	r.errors["disable"] = nil
	r.expect(s, "disable k1 k2") // not listed again: some are inactive by now
	r.expect(10*m, "undeny alice, enable k1 k2")

	r = newRig(t, func(p *settings) { p.IAM.DeleteLoginProfile = true })
	r.fail(3, "alice")
	r.expect(0, "deny alice, password alice")
	r.shows(streak, "lock SUCCEEDED", "delete_login_profile SUCCEEDED: *an admin must set a new password")

	r = newRig(t, func(p *settings) { p.IAM.RevokeSessions = true })
	r.fail(3, "alice")
	r.expect(0, "deny alice, revoke alice")
	r.expect(10*m, "undeny alice")
	r.expect(10*m, "") // the streak is over
	r.fail(1, "admin", succeeds, from(away), func(e *login.Event) { e.Type = login.RoleUser })
	r.fail(1, "alice", succeeds, from(away))
	r.expect(0, "revoke alice")
	r.shows("new_ip", "revoke_sessions SKIPPED: *only IAM users", "revoke_sessions SUCCEEDED")
	r.expect(36*h, "")
	r.expect(m, "clear alice")
}

func TestAnOperatorsLock(t *testing.T) {
	r := newRig(t, func(p *settings) { p.IAM.Protected = iam.Globs{"root-*"} })
	add := func(u user) error {
		return r.change(func(tx *store.Tx) error {
			_, err := r.locks.Add(tx, login.IAMPrincipal(u.Account, u.Name), h)
			return err
		})
	}
	r.must(add(user{Account: ownAccount, Name: "alice"}))
	for _, u := range []user{{Account: ownAccount, Name: "alice"}, {Account: ownAccount, Name: "root-admin"}, {Account: "1", Name: "bob"}} {
		if _, refused := errors.AsType[*respond.RefusedError](add(u)); !refused {
			t.Errorf("locking %v was not refused", u)
		}
	}
	r.expect(0, "deny alice")
	r.expect(h, "undeny alice")
	r.shows("manual_lock", "lock SUCCEEDED: *for 1h", "unlock SUCCEEDED")
}

// CloudTrail's times are whole seconds, so a failure just after an unlock is dated before it.
func TestFailuresInTheSecondOfAnUnlockCountByArrival(t *testing.T) {
	r := newRig(t, nil)
	second := r.clock()
	now := func(e *login.Event) { r.sleep(-s + s/100); e.Time = second }
	r.fail(3, "alice", now)
	r.expect(0, "deny alice")
	r.fail(4, "alice", now)
	r.must(r.change(func(tx *store.Tx) error { _, err := r.locks.Lift(tx, alice); return err }))
	r.expect(0, "undeny alice")
	r.fail(2, "alice", now)
	r.expect(0, "")
	r.fail(1, "alice", now)
	r.expect(0, "deny alice")
}

func TestARetryLocksTheUserOfTheActionNotOfTheIncident(t *testing.T) {
	for _, other := range []user{{Account: ownAccount, Name: "bob"}, {Account: "444455556666", Name: "alice"}} {
		r := newRig(t, nil)
		r.fail(1, other.Name, succeeds, from(away), func(e *login.Event) { e.Account = other.Account })
		incidents, err := r.DB.Incidents(t.Context(), store.IncidentQuery{Rule: "new_ip", Page: store.Page{Limit: 1}})
		r.must(err)
		id := incidents[0].ID
		r.errors["deny"] = errFinal
		r.fail(3, "alice", func(e *login.Event) { e.Incident = id })
		r.expect(0, "deny alice")
		delete(r.errors, "deny")
		r.must(r.change(func(tx *store.Tx) error { _, err := r.Retry(tx, id, tx.Incident(id).Actions[0].ID); return err }))
		r.work(s)
		if locks, err := r.locks.All(t.Context()); len(locks) != 1 || locks[0].Principal() != alice {
			t.Errorf("on an incident of %v, the retry locked %+v: %v", other, locks, err)
		}
	}
}
