package engine

import (
	"context"
	"iter"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// parcelSize is how many events pass from the reading core to the judging one
	// at a time, and parcels how many of those can be under way.
	parcelSize, parcels = 128, 8
	// replayBatch is how many parcels share a transaction, and so how long a busy
	// record stays decoded.
	replayBatch = 48
)

// Replay judges events that come in the order of [Compare], each as if its own
// time were the present, on a store in memory. It stores no attempts, drops state
// as soon as no rule needs it, and counts only the events from since on. With
// decided, native events go through the gate as if they had asked it, and decided
// gets each one, which it must not keep.
func (en *Engine) Replay(ctx context.Context, events iter.Seq[*login.Event], since time.Time, decided func(*login.Event)) (counts Counts, err error) {
	ctx, stop := context.WithCancel(ctx)
	full, free := make(chan []login.Event, parcels), make(chan []login.Event, parcels)
	for range parcels {
		free <- make([]login.Event, 0, parcelSize)
	}
	var copies int
	go func() {
		defer close(full)
		copies = en.prepare(ctx, events, since, free, full)
	}()
	var now time.Time
	var before Counts
	for more, batches := true, 1; more && err == nil; batches++ {
		err = en.DB.Update(ctx, func(tx *store.Tx) error {
			tx.SkipFeed = true
			b := &batch{Engine: en, tx: tx, replay: true, decided: decided}
			for range replayBatch {
				var parcel []login.Event
				if parcel, more = <-full; !more {
					break
				}
				for i := range parcel {
					e := &parcel[i]
					if tx.Now = due(e); e.Time.Before(since) {
						b.take(e, &before)
					} else {
						b.take(e, &counts)
					}
				}
				now = tx.Now
				free <- parcel[:0]
			}
			return ctx.Err()
		})
		// Pruning looks at every record, so the longer the replay the rarer it is.
		if err == nil && (batches < 16 || batches%(batches/8) == 0) {
			err = en.DB.Prune(ctx, now)
		}
	}
	stop()
	for range full { // until prepare has let go of events
		continue
	}
	counts.Duplicates += copies
	return counts, err
}

// readyToEnrich reports whether e has all the address that it will get.
func readyToEnrich(e *login.Event) bool { return e.Kind != login.Hint && e.Link.Join == nil }

// prepare does what needs no stored state, fills the free parcels, and tells how many
// copies of log lines it dropped. The id of a line covers its time, so its copies
// come one after another.
func (en *Engine) prepare(ctx context.Context, events iter.Seq[*login.Event], since time.Time, free <-chan []login.Event, full chan<- []login.Event) (copies int) {
	parcel, last, heard := <-free, "", chamber{bySource: map[origin]*guesses{}}
	for e := range events {
		if e.Kind == login.Log && e.ID == last {
			if !e.Time.Before(since) {
				copies++
			}
			continue
		}
		if last = e.ID; e.Link.Echo != nil && heard.echoes(e) {
			continue
		}
		parcel = append(parcel, *e)
		if readyToEnrich(e) {
			en.Enrich(&parcel[len(parcel)-1])
		}
		if len(parcel) == parcelSize {
			full <- parcel
			select {
			case parcel = <-free:
			case <-ctx.Done():
				return copies
			}
		}
	}
	full <- parcel
	return copies
}
