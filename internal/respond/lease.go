package respond

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// LeaseTime is how long a job stays with a worker that has died. A live worker renews its lease.
	LeaseTime  = 6 * time.Second
	maxBackoff = time.Minute
	// FailuresBeforeReport failures in a row take about half a minute. Then the operators are told.
	FailuresBeforeReport = 5
)

var errLeaseLost = errors.New("another worker has taken the job over")

// Lease is a job that this worker has taken.
type Lease struct {
	Job
	queue *Queue
	owner *Responder
}

// Next says when a job runs again. The zero value deletes the job.
type Next struct {
	At        time.Time // run again at this time at the latest
	NotBefore time.Time // and not before this, even if it is scheduled again
}

// lease takes a job. It returns nil if the job is not due, or the responder does not accept it.
func (q *Queue) lease(ctx context.Context, r *Responder, name string) (*Lease, error) {
	l, err := store.Do(ctx, q.DB, func(tx *store.Tx) (*Lease, error) {
		j, found := GetJob(tx, r.Name, name)
		if !found || j.Due.After(tx.Now) || (r.Accepts != nil && !r.Accepts(tx, name)) {
			return nil, nil
		}
		j.LeaseID = rand.Text()
		j.Due = tx.Now.Add(LeaseTime)
		j.Again = time.Time{}
		j.put(tx)
		return &Lease{*j, q, r}, nil
	})
	if err != nil {
		return nil, err
	}
	return l, nil
}

// Update commits fn only if the job is still leased to this worker. It works even
// after ctx has ended, because it records what has been done by then.
func (l *Lease) Update(ctx context.Context, fn func(tx *store.Tx)) error {
	return l.updateJob(ctx, func(tx *store.Tx, _ *Job) { fn(tx) })
}

// UpdateEach calls fn for each value, in as many transactions as the store needs, until ctx ends.
func UpdateEach[T any](ctx context.Context, l *Lease, values []T, fn func(*store.Tx, T)) error {
	for batch := range slices.Chunk(values, l.queue.DB.BatchSize()) {
		if err := ctx.Err(); err != nil {
			return err
		}
		err := l.Update(ctx, func(tx *store.Tx) {
			for _, value := range batch {
				fn(tx, value)
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *Lease) updateJob(ctx context.Context, fn func(*store.Tx, *Job)) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	return l.queue.DB.Update(ctx, func(tx *store.Tx) error {
		j, _ := GetJob(tx, l.Responder, l.Name)
		if j.LeaseID != l.LeaseID {
			return errLeaseLost
		}
		fn(tx, j)
		return nil
	})
}

func (l *Lease) renew(ctx context.Context) error {
	return l.updateJob(ctx, func(tx *store.Tx, j *Job) {
		j.Due = tx.Now.Add(LeaseTime)
		j.put(tx)
	})
}

// release ends the lease. After a failure the job runs again in 1s, 2s, 4s and so on.
func (l *Lease) release(ctx context.Context, asked Next, failure error) error {
	return l.updateJob(ctx, func(tx *store.Tx, j *Job) {
		next, failures := asked, 0
		if failure != nil {
			failures = j.Failures + 1
			backoff := min(time.Second<<min(j.Failures, 10), maxBackoff)
			next.At = Earliest(next.At, tx.Now.Add(backoff))
			if !l.owner.Urgent {
				next.NotBefore = next.At
			}
		}
		due := Earliest(next.At, j.Again)
		if due.IsZero() {
			tx.Delete(j.key())
			return
		}
		setBack := l.fromFuture(tx.Now)
		if setBack { // during this run, so the times that the handler asked for may be far off
			due, next.NotBefore = tx.Now, time.Time{}
		}
		*j = Job{
			Responder: j.Responder, Name: j.Name, Failures: failures,
			Due: Later(due, next.NotBefore), NotBefore: next.NotBefore, ClockSetBack: setBack,
		}
		j.put(tx)
		tx.Announce()
	})
}

// Record stores the result of one try on the action, and reports whether the
// action is finished. A temporary error leaves it open until the deadline.
func (l *Lease) Record(tx *store.Tx, ref ActionRef, err error, deadline time.Time) (done bool) {
	l.RecordHealth(tx, ref, err)
	skip, skipped := errors.AsType[*SkipError](err)
	switch {
	case err == nil:
		ref.Set(tx, incident.Succeeded, "")
	case skipped:
		ref.Set(tx, incident.Skipped, skip.Reason)
	case IsPermanent(err):
		l.Fail(tx, ref, err.Error())
	case !tx.Now.Before(deadline):
		l.Fail(tx, ref, "gave up: "+err.Error())
	default:
		ref.Set(tx, incident.Running, "will try again: "+err.Error())
		return false
	}
	return true
}

// Fail marks an action as failed and tells the operators, once. A failure to
// reach the operators is not reported, because that could go on for ever.
func (l *Lease) Fail(tx *store.Tx, ref ActionRef, reason string) {
	inc, a := ref.Find(tx)
	if a == nil {
		return
	}
	if a.State != incident.Failed && l.owner.Report == nil {
		l.queue.Report(tx, inc, "Could not "+a.Detail+": "+reason)
	}
	ref.Set(tx, incident.Failed, reason)
}

// FailTooLate is [Lease.Fail] for an action whose deadline has passed.
func (l *Lease) FailTooLate(tx *store.Tx, ref ActionRef) {
	reason := "Knockwatch was not running"
	if _, a := ref.Find(tx); a != nil && a.Reason != "" {
		reason = a.Reason
	}
	l.Fail(tx, ref, reason+"; now it is too late")
}
