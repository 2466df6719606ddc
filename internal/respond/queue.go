package respond

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

// lane is a queue of jobs. Each has its own goroutines, so that one stuck
// responder holds up no other.
type lane string

const (
	laneLock    lane = "lock"
	laneIAM     lane = "iam" // what is done to a user beside the lock
	laneWAF     lane = "waf"
	laneMail    lane = "mail"
	laneOperate lane = "notify-mail"
	laneSlack   lane = "notify-slack"
	laneWebhook lane = "notify-webhook"
)

const (
	// leaseTime is how long a job stays with a worker that has died. A living one renews it.
	leaseTime  = 6 * time.Second
	maxBackoff = time.Minute
)

// job says that something needs looking at. What is to be done lies in other
// records, so running a job once too often does no harm.
type job struct {
	Lane lane      `json:"lane"`
	Name string    `json:"name"`
	Due  time.Time `json:"due"` // while leased, when the lease ends
	// Rest is a time before which asking again does not bring the job forward.
	Rest  time.Time `json:"rest,omitzero"`
	Lease string    `json:"lease,omitempty"`
	// Again is the earliest time that was asked for while it was leased.
	Again time.Time `json:"again,omitzero"`
	Tries int       `json:"tries,omitempty"` // failures in a row
}

func (l lane) list() string           { return "jobs/" + string(l) }
func (l lane) key(name string) string { return "job/" + string(l) + "/" + name }

func (j *job) put(tx *store.Tx) {
	store.Put(tx, j.Lane.key(j.Name), j, store.Options{List: j.Lane.list(), Sort: store.SortTime(j.Due) + j.Name})
}

// schedule has the named job run no later than due, or than its rest allows.
func (l lane) schedule(tx *store.Tx, name string, due time.Time) {
	j, _ := store.Get[job](tx, l.key(name))
	j.Lane, j.Name = l, name
	if j.Lease != "" {
		j.Again = earliest(j.Again, due)
	} else {
		j.Due = earliest(j.Due, later(due, j.Rest))
	}
	j.put(tx)
	tx.Announce()
}

// earliest takes the zero time for never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// outcome is what a run of a job asks for. The zero value ends the job.
type outcome struct {
	next time.Time // run again then at the latest
	rest time.Time // and not before this
}

var errLeaseLost = errors.New("another worker has taken the job over")

// run is a job in the hands of this worker.
type run struct {
	job
	db *store.DB
}

// lease takes the job if it is due, and returns nil if it is not.
func lease(ctx context.Context, db *store.DB, l lane, name string) (*run, error) {
	var r *run
	err := db.Update(ctx, func(tx *store.Tx) error {
		r = nil
		if j, found := store.Get[job](tx, l.key(name)); found && !j.Due.After(tx.Now) {
			j.Lease, j.Due, j.Again = rand.Text(), tx.Now.Add(leaseTime), time.Time{}
			j.put(tx)
			r = &run{*j, db}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return r, nil
}

// update commits fn only while the job is still this run's. It goes through
// even when ctx has ended, because it records what has been done by then.
func (r *run) update(ctx context.Context, fn func(tx *store.Tx)) error {
	return r.withJob(ctx, func(tx *store.Tx, _ *job) { fn(tx) })
}

func (r *run) withJob(ctx context.Context, fn func(*store.Tx, *job)) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	return r.db.Update(ctx, func(tx *store.Tx) error {
		j, _ := store.Get[job](tx, r.Lane.key(r.Name))
		if j.Lease != r.Lease {
			return errLeaseLost
		}
		fn(tx, j)
		return nil
	})
}

func (r *run) renew(ctx context.Context) error {
	return r.withJob(ctx, func(tx *store.Tx, j *job) {
		j.Due = tx.Now.Add(leaseTime)
		j.put(tx)
	})
}

// release ends the run. After a failure the job comes back in 1s, 2s, 4s and so on.
func (r *run) release(ctx context.Context, out outcome, failure error) error {
	return r.withJob(ctx, func(tx *store.Tx, j *job) {
		if failure == nil {
			j.Tries = 0
		} else {
			retry := tx.Now.Add(min(time.Second<<min(j.Tries, 10), maxBackoff))
			j.Tries++
			out.next = earliest(out.next, retry)
			if r.Lane != laneLock { // an operator's unlock must not wait for a retry
				out.rest = out.next
			}
		}
		next := earliest(out.next, j.Again)
		if next.IsZero() {
			tx.Delete(r.Lane.key(r.Name))
			return
		}
		j.Lease, j.Again, j.Due, j.Rest = "", time.Time{}, later(next, out.rest), out.rest
		j.put(tx)
		tx.Announce()
	})
}
