package engine

import (
	"context"
	"iter"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// replayBatch is how many events share a transaction, and so how long a busy
// record stays decoded.
const replayBatch = 4096

// pruneEvery is in batches. Pruning looks at every record, so it is not done after each.
const pruneEvery = 8

// Replay judges events that come in the order of [Compare], each as if its own
// time were the present. It stores no attempts, drops state as soon as no rule
// needs it, and counts only the events from since on. With decided, native events
// go through the gate as if they had asked it, and decided gets each one.
func (en *Engine) Replay(ctx context.Context, events iter.Seq[*login.Event], since time.Time, decided func(*login.Event)) (Counts, error) {
	var counts Counts
	var now time.Time
	batches := 0
	pending := make([]*login.Event, 0, replayBatch)
	flush := func() error {
		before := counts
		err := en.DB.Update(ctx, func(tx *store.Tx) error {
			counts = before
			b := &batch{Engine: en, tx: tx, replay: true, decided: decided}
			for _, e := range pending {
				now = due(e)
				tx.Now = now
				if own := *e; e.Time.Before(since) {
					b.take(&own, &Counts{})
				} else {
					b.take(&own, &counts)
				}
			}
			return nil
		})
		if batches++; err == nil && batches%pruneEvery == 0 {
			err = en.DB.Prune(ctx, now)
		}
		pending = pending[:0]
		return err
	}
	for e := range events {
		if pending = append(pending, e); len(pending) == replayBatch {
			if err := flush(); err != nil {
				return counts, err
			}
		}
	}
	err := flush()
	return counts, err
}
