package respond_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/store"
)

// forEachStep runs a test with the clock set back by a little, by hours and by years.
func forEachStep(t *testing.T, test func(t *testing.T, step time.Duration)) {
	for _, step := range []time.Duration{4 * m, 9 * h, 73 * 365 * 24 * h} {
		t.Run(step.String(), func(t *testing.T) { test(t, step) })
	}
}

func TestAClockSetBackDoesNotStallNotices(t *testing.T) {
	forEachStep(t, func(t *testing.T, step time.Duration) {
		for state, prepare := range map[string]func(*rig){
			"waiting":     func(*rig) {},
			"folding":     func(r *rig) { r.work(2 * s) },
			"backing off": func(r *rig) { r.errors["notify"] = errBusy; r.work(2 * s) },
		} {
			r := newRig(t, func(p *settings) { p.Webhook.MinSeverity = incident.High })
			r.fail(1, "alice", succeeds, from(away))
			prepare(r)
			clear(r.errors)
			r.sleep(-step)
			if state != "waiting" { // where a new notice would bring the job forward
				r.fail(1, "bob", succeeds, from(away))
			}
			r.work(2 * s)
			r.work(30 * s)
			told := map[string]bool{}
			for _, n := range r.notices {
				for _, item := range n.Items {
					told[item.Incident.Meta.User] = true
				}
			}
			if !told["alice"] || (state != "waiting" && !told["bob"]) {
				t.Errorf("%s: the operator was told about %v", state, told)
			}
		}
	})
}

func TestAClockSetBackDoesNotStallMailOrFirewalls(t *testing.T) {
	forEachStep(t, func(t *testing.T, step time.Duration) {
		r := newRig(t, withWAF(respond.Enforce))
		r.errors["mail"], r.room = errBusy, 1
		r.fail(3, "alice", identityCenter)
		r.fail(10, "", from(away))
		r.must(r.block(home, h))
		r.expectAnyOrder(0, "mail alice@example.com, sync")
		r.work(m)
		r.notices = nil
		clear(r.errors)
		r.sleep(-step)
		r.must(r.unblock(home))
		r.fail(10, "", from("203.0.113.10"))
		r.expectAnyOrder(0, "mail alice@example.com, sync")
		r.work(m)
		if got := fmt.Sprint(r.problems()); !(iam.Globs{"*oldest blocks*"}).Match(got) {
			t.Errorf("the full IP set was not reported again: %s", got)
		}
	})
}

func TestAClockSetBackDoesNotStretchALease(t *testing.T) {
	forEachStep(t, func(t *testing.T, step time.Duration) {
		r := newRig(t, nil)
		runs := 0
		r.Responders = []respond.Responder{{Info: respond.Info{Name: "slow", Mode: respond.Enforce}}}
		other := &respond.Worker{Queue: r.Queue, Log: r.Log}
		r.Responders[0].Handle = func(ctx context.Context, _ *respond.Lease) (respond.Next, error) {
			runs++
			if runs > 1 {
				return respond.Next{}, nil
			}
			// While this worker hangs, the other must wait for one lease and no longer.
			for i, wait := range []time.Duration{-step, respond.LeaseTime} {
				r.sleep(wait)
				if err := other.Drain(ctx); err != nil || runs != i+1 {
					t.Errorf("%d runs after %v: %v", runs, wait, err)
				}
			}
			return respond.Next{}, nil
		}
		r.must(r.change(func(tx *store.Tx) error { respond.Schedule(tx, "slow", "job", tx.Now); return nil }))
		r.work(0)
		if runs != 2 {
			t.Errorf("the job ran %d times", runs)
		}
	})
}

func TestAClockSetBackDuringARunDoesNotStallTheJob(t *testing.T) {
	r := newRig(t, nil)
	runs := 0
	handle := func(context.Context, *respond.Lease) (respond.Next, error) {
		next := r.clock().Add(m)
		runs++
		if runs == 1 {
			r.sleep(-9 * h)
		}
		return respond.Next{At: next, NotBefore: next}, nil
	}
	r.Responders = []respond.Responder{{Info: respond.Info{Name: "repeat", Mode: respond.Enforce}, Handle: handle}}
	r.must(r.change(func(tx *store.Tx) error { respond.Schedule(tx, "repeat", "job", tx.Now); return nil }))
	r.work(0)
	before := runs
	r.work(m)
	if runs != before+1 {
		t.Errorf("the job ran %d times in its minute", runs-before)
	}
}

func TestAClockSetBackDoesNotStretchALock(t *testing.T) {
	forEachStep(t, func(t *testing.T, step time.Duration) {
		r := newRig(t, nil)
		r.fail(3, "alice")
		r.expect(0, "deny alice")
		for range 6 {
			r.expect(m, "")
		}
		r.expect(-step, "")
		r.expect(4*m-s, "")
		r.expect(s, "undeny alice")

		// Nor does a lock that ended in the future prevent the next one.
		r.sleep(-step)
		r.fail(6, "alice")
		r.expect(0, "deny alice")
	})
}

func TestAClockSetBackDoesNotStallWhatTheFirstReleaseQueued(t *testing.T) {
	r := releasedRig(t, respond.Enforce)
	r.expectAnyOrder(-9*h, "deny bob, mail carol@example.com, revoke erin, sync")
	if len(r.notices) != 1 {
		t.Errorf("notices = %+v", r.notices)
	}
	r.expectAnyOrder(10*m, "enable k1 k2, sync, undeny alice, undeny bob")
}
