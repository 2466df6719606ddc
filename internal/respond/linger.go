package respond

import (
	"context"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// moment covers the waits that are part of an action: for a notice to gather,
	// for WAF to rest, and before the first retries.
	moment = max(gather, wafRest) + time.Second
	// maxLinger keeps a steady flow of others' jobs from holding a process for ever.
	maxLinger = 3 * moment
)

// Linger is [Worker.Drain] for a process that is about to be frozen: it also
// waits for the jobs that are due in a moment. It calls drained after each round.
func (w *Worker) Linger(ctx context.Context, drained func()) error {
	for end := w.DB.Now().Add(maxLinger); ; {
		if err := w.Drain(ctx); err != nil {
			return err
		}
		drained()
		var next time.Time
		horizon := earliest(w.DB.Now().Add(moment), end)
		for l := range w.routes() {
			soon, err := store.List[job](ctx, w.DB, store.ListQuery{List: l.list(), Before: store.SortTime(horizon), Limit: 1})
			if err != nil {
				return err
			}
			if len(soon) > 0 {
				next = earliest(next, soon[0].Due)
			}
		}
		if next.IsZero() || w.DB.Now().After(end) {
			return nil
		}
		select {
		case <-time.After(next.Sub(w.DB.Now())):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
