package lock

import (
	"cmp"
	"context"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

// saveInterval is how often an active lock is stored again. If the clock is set back,
// only the time since then is lost, so that is the most by which the lock is extended.
const saveInterval = 30 * time.Second

// Job moves one account's lock to its next state. Each step is stored before the
// call that it stands for, so that the run after a crash knows what to undo.
type Job struct {
	Lease *respond.Lease
	// Record is the lock as of the last [Job.Change].
	Record Record

	*locker
}

// accepts leaves a pending lock to a process that enforces locks, until it is too
// late to apply it. Lifting a lock is allowed in either mode.
func (k *locker) accepts(tx *store.Tx, id string) bool {
	if k.Mode == respond.Enforce {
		return true
	}
	r, _ := enforced.get(tx, id)
	return r.State != Pending || k.tooLate(tx, r)
}

func (k *locker) tooLate(tx *store.Tx, r *Record) bool {
	return r.expired(tx.Now) || tx.Now.Sub(r.CreatedAt) > k.locks.Queue.MaxAge
}

func (r *Record) expired(now time.Time) bool { return !r.Until.IsZero() && !r.Until.After(now) }

func (k *locker) handle(ctx context.Context, lease *respond.Lease) (respond.Next, error) {
	j := &Job{Lease: lease, locker: k}
	err := j.Change(ctx, j.review)
	if err == nil && j.Record.State == Pending {
		err = j.apply(ctx)
	}
	if p, ok := k.provider.(FollowUpper); ok && err == nil && j.Record.State == Locked && j.Record.FollowUpAction.Action != "" {
		err = p.FollowUp(ctx, j)
	}
	switch j.Record.State {
	case Lifting:
		return respond.Next{}, j.lift(ctx)
	case Locked:
		return respond.Next{At: respond.Earliest(j.Record.Until, j.Record.SavedAt.Add(saveInterval))}, err
	default:
		return respond.Next{}, err
	}
}

// Change edits the stored lock. It reads the lock again first, because an operator
// may have lifted it meanwhile.
func (j *Job) Change(ctx context.Context, edit func(*store.Tx, *Record)) error {
	var changed Record
	err := j.Lease.Update(ctx, func(tx *store.Tx) {
		r, found := enforced.get(tx, j.Lease.Name)
		if found {
			edit(tx, r)
			enforced.put(tx, r)
		}
		changed = *r
	})
	if err == nil {
		j.Record = changed
	}
	return err
}

// review moves a lock to Lifting if it has expired or should no longer be applied.
func (j *Job) review(tx *store.Tx, r *Record) {
	switch {
	case r.State == Locked && r.expired(tx.Now):
		r.State = Lifting
	case r.State != Pending:
	case j.Mode != respond.Enforce:
		r.LockAction.Set(tx, incident.Skipped, j.Observing())
		r.State = Lifting
	case j.tooLate(tx, r):
		j.Lease.FailTooLate(tx, r.LockAction)
		r.State = Lifting
	default:
		r.LockAction.Start(tx)
	}
}

// apply asks the provider to lock the account.
func (j *Job) apply(ctx context.Context) error {
	sentBefore := j.Record.Sent
	note := ""
	failure := j.provider.Verify(ctx, &j.Record)
	if failure == nil {
		err := j.Change(ctx, func(tx *store.Tx, r *Record) {
			if r.State == Pending {
				r.Sent = true
				r.Until = cmp.Or(r.Until, tx.Now.Add(r.Duration)) // it is set after a crash, which must not extend the lock
			}
		})
		if err != nil || j.Record.State != Pending {
			return err
		}
		note, failure = j.provider.Lock(ctx, &j.Record)
	}
	if failure == nil {
		return j.Change(ctx, func(tx *store.Tx, r *Record) { j.recordApplied(tx, r, note) })
	}
	var done bool
	err := j.Change(ctx, func(tx *store.Tx, r *Record) {
		done = j.recordFailure(tx, r, failure)
		if respond.IsSkip(failure) || respond.IsPermanent(failure) {
			r.Sent = sentBefore // a refusal changes nothing
		}
	})
	if err != nil || done {
		return err
	}
	return failure
}

func (j *Job) recordApplied(tx *store.Tx, r *Record, note string) {
	j.Lease.RecordHealth(tx, r.LockAction, nil)
	if _, a := r.LockAction.Find(tx); a != nil {
		a.Until = r.Until
	}
	r.LockAction.Set(tx, incident.Succeeded, note)
	if r.State != Pending {
		return
	}
	r.State = Locked
	if p, ok := j.provider.(FollowUpper); ok {
		p.PlanFollowUp(tx, r)
	}
}

// recordFailure stores a failed try at locking, and reports whether it was the last.
func (j *Job) recordFailure(tx *store.Tx, r *Record, failure error) (done bool) {
	queue := j.locks.Queue
	done = j.Lease.Record(tx, r.LockAction, failure, r.CreatedAt.Add(queue.MaxAge))
	if done {
		r.State = Lifting
	}
	if r.State == Pending {
		r.Until = time.Time{}
	}
	if inc, a := r.LockAction.Find(tx); a != nil && !done && j.Lease.Failures == respond.FailuresBeforeReport {
		queue.Report(tx, inc, "Cannot "+a.Detail+" so far: "+failure.Error()+"; Knockwatch keeps trying")
	}
	r.Refused = respond.IsSkip(failure)
	if r.Refused && len(r.Recent) > 0 {
		r.Recent = r.Recent[:len(r.Recent)-1]
	}
	return done
}

// lift unlocks the account. It never gives up, because someone may fix whatever stops it.
func (j *Job) lift(ctx context.Context) error {
	err := j.Change(ctx, func(tx *store.Tx, r *Record) {
		r.Until = respond.Earliest(r.Until, tx.Now)
		for _, ref := range []respond.ActionRef{r.LockAction, r.FollowUpAction} {
			if ref.Open(tx) {
				ref.Set(tx, incident.Skipped, Ended)
			}
		}
		if r.Sent && r.UnlockAction.Action == "" {
			unlock := incident.Action{Kind: incident.Unlock, Target: r.Resource(), Detail: "unlock " + r.Resource()}
			r.UnlockAction = r.LockAction.FollowWith(tx, unlock)
			r.UnlockAction.Start(tx)
		}
	})
	if err != nil {
		return err
	}
	var failure error
	if j.Record.Sent {
		failure = j.provider.Unlock(ctx, &j.Record)
	}
	err = j.Change(ctx, func(tx *store.Tx, r *Record) {
		j.Lease.RecordHealth(tx, r.UnlockAction, failure)
		switch {
		case failure == nil:
			r.State = Lifted
			r.UnlockAction.Set(tx, incident.Succeeded, "")
			delete(enforced.slots(tx, j.Name), r.id())
		case respond.IsPermanent(failure) || j.Lease.Failures >= respond.FailuresBeforeReport || !r.UnlockAction.Open(tx):
			j.Lease.Fail(tx, r.UnlockAction, failure.Error()+"; Knockwatch keeps trying")
		default:
			r.UnlockAction.Set(tx, incident.Running, "will try again: "+failure.Error())
		}
	})
	return cmp.Or(err, failure)
}
