package respond

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// PollInterval is the longest wait before a worker sees a job that another process stored.
	PollInterval = 500 * time.Millisecond
	// wakeDelay keeps a flood of commits from waking the worker for each one.
	wakeDelay   = 20 * time.Millisecond
	jobTimeout  = 2 * time.Minute
	jobsPerPage = 100
	// soon covers the waits that are part of an action: the two seconds in which
	// notices or blocks are batched, and the first retries.
	soon = 3 * time.Second
	// maxFlush keeps a steady flow of other processes' jobs from holding up [Worker.Flush] for ever.
	maxFlush = 3 * soon
)

// Worker runs the jobs that this process can carry out. Any number of workers can
// share a store. Each responder has its own goroutines, so one that hangs holds up no other.
type Worker struct {
	*Queue
	Log *slog.Logger

	// running holds the keys of the jobs being run. A stalled store can let a
	// lease run out, and taking that job again would send its mail twice.
	running sync.Map
}

// pool runs one responder's jobs, up to its limit at a time.
type pool struct {
	*Responder
	slots chan struct{}
	jobs  sync.WaitGroup
}

// pools returns a new pool for each responder that has a handler and is set up.
func (w *Worker) pools() (pools []*pool) {
	for _, r := range w.Responders {
		if r.Handle != nil && r.Mode != Off {
			pools = append(pools, &pool{Responder: &r, slots: make(chan struct{}, max(r.Parallel, 1))})
		}
	}
	return pools
}

// Run works until ctx ends, and then waits for the running jobs to stop.
func (w *Worker) Run(ctx context.Context) {
	var wg sync.WaitGroup
	for _, p := range w.pools() {
		wg.Go(func() { w.serve(ctx, p) })
	}
	wg.Wait()
}

func (w *Worker) serve(ctx context.Context, p *pool) {
	defer p.jobs.Wait()
	if p.Start != nil {
		err := w.DB.Update(ctx, func(tx *store.Tx) error {
			p.Start(tx)
			return nil
		})
		if err != nil && ctx.Err() == nil {
			w.Log.Error("cannot schedule the first job", "queue", p.Name, "error", err)
		}
	}
	for ctx.Err() == nil {
		changed := w.DB.Changed()
		if _, err := w.dispatch(ctx, p); err != nil && ctx.Err() == nil {
			w.Log.Error("cannot read the action queue", "queue", p.Name, "error", err)
		}
		select {
		case <-changed:
			time.Sleep(wakeDelay)
		case <-time.After(PollInterval):
		case <-ctx.Done():
		}
	}
}

// Drain runs jobs until none is due.
func (w *Worker) Drain(ctx context.Context) error {
	pools := w.pools()
	for {
		var failures error
		started := 0
		for _, p := range pools {
			n, err := w.dispatch(ctx, p)
			started += n
			failures = errors.Join(failures, err)
		}
		for _, p := range pools {
			p.jobs.Wait()
		}
		if started == 0 || failures != nil {
			return failures
		}
	}
}

// Flush is [Worker.Drain] for a process that is about to be frozen: it also waits
// for the jobs that are due in a few seconds. It calls drained after each round.
func (w *Worker) Flush(ctx context.Context, drained func()) error {
	end := w.DB.Now().Add(maxFlush)
	for {
		began := w.DB.Now() // a job that was due before this and is still there is for another process
		if err := w.Drain(ctx); err != nil {
			return err
		}
		drained()
		next, err := w.nextDue(ctx, began, Earliest(w.DB.Now().Add(soon), end))
		if err != nil || next.IsZero() || w.DB.Now().After(end) {
			return err
		}
		select {
		case <-time.After(next.Sub(w.DB.Now())):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// nextDue returns when the first job between the two times is due, or the zero time.
func (w *Worker) nextDue(ctx context.Context, after, before time.Time) (next time.Time, err error) {
	for _, p := range w.pools() {
		query := store.ListQuery{List: jobList(p.Name), After: store.SortTime(after), Before: store.SortTime(before), Limit: 1}
		jobs, err := store.List[Job](ctx, w.DB, query)
		if err != nil {
			return next, err
		}
		if len(jobs) > 0 {
			next = Earliest(next, jobs[0].Due)
		}
	}
	return next, nil
}

// dispatch starts as many due jobs as the pool has free slots. It reads past the
// jobs that it cannot take, so that they do not hold up the others. It also looks
// at jobs that are not due, to find those stored under a clock that was ahead.
func (w *Worker) dispatch(ctx context.Context, p *pool) (started int, err error) {
	free := cap(p.slots) - len(p.slots)
	query := store.ListQuery{List: jobList(p.Name), Limit: jobsPerPage}
	for started < free {
		jobs, err := store.List[Job](ctx, w.DB, query)
		if err != nil {
			return started, err
		}
		more := false
		for _, j := range jobs {
			query.After = j.cursor()
			_, running := w.running.Load(j.key())
			now := w.DB.Now()
			more = !j.Due.After(now) || j.fromFuture(now)
			if !more || running || started == free {
				continue
			}
			l, err := w.lease(ctx, p.Responder, j.Name)
			if err != nil {
				return started, err
			}
			if l != nil {
				started++
				w.start(ctx, p, l)
			}
		}
		if !more || len(jobs) < jobsPerPage {
			break
		}
	}
	return started, nil
}

func (w *Worker) start(ctx context.Context, p *pool, l *Lease) {
	p.slots <- struct{}{}
	w.running.Store(l.key(), true)
	p.jobs.Go(func() {
		defer func() { <-p.slots }()
		defer w.running.Delete(l.key())
		if err := l.execute(ctx); err != nil && ctx.Err() == nil {
			w.Log.Warn("an action will be tried again", "queue", p.Name, "error", err)
		}
	})
}

// RunJob runs one job now, if it is due and no worker has it. It returns the job's error.
func (q *Queue) RunJob(ctx context.Context, responder, name string) (ran bool, err error) {
	for _, r := range q.Responders {
		if r.Name != responder || r.Handle == nil || r.Mode == Off {
			continue
		}
		l, err := q.lease(ctx, &r, name)
		if l == nil {
			return false, err
		}
		return true, l.execute(ctx)
	}
	return false, fmt.Errorf("the responder %q is not set up", responder)
}

// execute calls the handler, renews the lease meanwhile, and then releases it.
func (l *Lease) execute(ctx context.Context) error {
	ctx, stop := context.WithTimeout(ctx, jobTimeout)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(LeaseTime / 3):
				if l.renew(ctx) != nil {
					stop()
				}
			}
		}
	})
	next, err := l.owner.Handle(ctx, l)
	stop()
	renewing.Wait()
	return errors.Join(err, l.release(ctx, next, err))
}
