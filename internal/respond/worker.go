package respond

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// idlePoll bounds the wait for a job that another process stored.
	idlePoll = 500 * time.Millisecond
	// busyPause keeps a flood of commits from waking the lanes for each one.
	busyPause = 20 * time.Millisecond
	runLimit  = 2 * time.Minute
	// patience is how long a mail or notice is tried for.
	patience = 24 * time.Hour
	// triesBeforeAlarm failures in a row, about half a minute's, are told to the operator.
	triesBeforeAlarm = 5
)

// Worker carries out stored actions. Any number of them can share a store.
// A responder that is not set up is nil.
type Worker struct {
	*Planner
	DB  *store.DB
	Log *slog.Logger

	// IAM gives the client for locks with that policy name. It is asked only
	// when there is something to do, and also in observe mode: a lock from
	// before the mode was changed must still be lifted.
	IAM       func(policyName string) IAM
	Firewall  Firewall
	Directory Directory
	Mailer    Mailer

	Operators, Slack, Webhook Notifier

	// inHand holds the keys of the jobs being run. A store that stalls can let a
	// lease run out, and taking such a job again would send its mail twice.
	inHand sync.Map
}

type handler func(context.Context, *run) (outcome, error)

// route is how a lane's jobs are run.
type route struct {
	handle   handler
	parallel int
}

func (w *Worker) routes() map[lane]route {
	return map[lane]route{
		laneLock:    {w.runLock, 32},
		laneIAM:     {w.runTask, 4},
		laneMail:    {w.runTask, 4},
		laneWAF:     {w.runWAF, 1},
		laneOperate: {w.notices(w.Operators), 1},
		laneSlack:   {w.notices(w.Slack), 1},
		laneWebhook: {w.notices(w.Webhook), 1},
	}
}

// Run works until ctx ends, and then waits for the jobs in hand to stop.
func (w *Worker) Run(ctx context.Context) {
	if err := w.DB.Update(ctx, func(tx *store.Tx) error { w.resync(tx); return nil }); err != nil {
		w.Log.Error("cannot schedule the WAF update", "error", err)
	}
	var wg sync.WaitGroup
	for l, route := range w.routes() {
		wg.Go(func() { w.serve(ctx, l, route) })
	}
	wg.Wait()
}

func (w *Worker) serve(ctx context.Context, l lane, route route) {
	var running sync.WaitGroup
	defer running.Wait()
	slots := make(chan struct{}, route.parallel)
	for ctx.Err() == nil {
		changed := w.DB.Changed()
		if _, err := w.dispatch(ctx, l, route, slots, &running); err != nil && ctx.Err() == nil {
			w.Log.Error("cannot read the action queue", "queue", l, "error", err)
		}
		select {
		case <-changed:
			time.Sleep(busyPause)
		case <-time.After(idlePoll):
		case <-ctx.Done():
		}
	}
}

// Drain runs jobs until none is due.
func (w *Worker) Drain(ctx context.Context) error {
	for {
		var running sync.WaitGroup
		var failures error
		started := 0
		for l, route := range w.routes() {
			n, err := w.dispatch(ctx, l, route, make(chan struct{}, route.parallel), &running)
			started, failures = started+n, errors.Join(failures, err)
		}
		running.Wait()
		if started == 0 || failures != nil {
			return failures
		}
	}
}

// dispatch starts as many of the lane's due jobs as there are free slots.
func (w *Worker) dispatch(ctx context.Context, l lane, route route, slots chan struct{}, running *sync.WaitGroup) (started int, err error) {
	free := cap(slots) - len(slots)
	if free == 0 {
		return 0, nil
	}
	due, err := store.List[job](ctx, w.DB, store.ListQuery{List: l.list(), Before: store.SortTime(w.DB.Now().Add(time.Microsecond)), Limit: free})
	if err != nil {
		return 0, err
	}
	for _, j := range due {
		if _, busy := w.inHand.Load(l.key(j.Name)); busy {
			continue
		}
		r, err := lease(ctx, w.DB, l, j.Name)
		if err != nil {
			return started, err
		}
		if r != nil {
			started++
			slots <- struct{}{}
			w.inHand.Store(l.key(j.Name), true)
			running.Go(func() {
				defer func() { <-slots }()
				defer w.inHand.Delete(l.key(j.Name))
				if err := w.execute(ctx, r, route.handle); err != nil && ctx.Err() == nil {
					w.Log.Warn("an action will be tried again", "queue", l, "error", err)
				}
			})
		}
	}
	return started, nil
}

func (w *Worker) execute(ctx context.Context, r *run, handle handler) error {
	ctx, stop := context.WithTimeout(ctx, runLimit)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(leaseTime / 3):
				if r.renew(ctx) != nil {
					stop()
				}
			}
		}
	})
	out, err := handle(ctx, r)
	stop()
	renewing.Wait()
	return errors.Join(err, r.release(ctx, out, err))
}

// settle records how a try at an action went. It reports whether the action is
// over; if not, it is to be tried again, which it is only until deadline.
func (w *Worker) settle(tx *store.Tx, ref actionRef, err error, deadline time.Time) (over bool) {
	w.note(tx, ref, err)
	skipped, isSkip := errors.AsType[*SkipError](err)
	switch {
	case err == nil:
		ref.set(tx, incident.Succeeded, "")
	case isSkip:
		ref.set(tx, incident.Skipped, skipped.Reason)
	case permanent(err):
		w.fail(tx, ref, err.Error())
	case !tx.Now.Before(deadline):
		w.fail(tx, ref, "gave up: "+err.Error())
	default:
		ref.set(tx, incident.Running, "will try again: "+err.Error())
		return false
	}
	return true
}

func permanent(err error) bool {
	_, ok := errors.AsType[*PermanentError](err)
	return ok
}

// fail marks an action as failed and tells the operator, once.
func (w *Worker) fail(tx *store.Tx, ref actionRef, reason string) {
	inc, a := ref.find(tx)
	if a == nil {
		return
	}
	if a.State != incident.Failed && a.Kind != incident.Notify {
		w.alert(tx, inc, "Could not "+a.Detail+": "+reason)
	}
	ref.set(tx, incident.Failed, reason)
}
