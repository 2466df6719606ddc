package engine

import (
	"context"
	"iter"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// Events pass from the preparing goroutine to the judging one in chunks of chunkSize, of which
	// chunksInFlight can be under way.
	chunkSize, chunksInFlight = 256, 8
	// chunksPerBatch is how often expired state may be freed.
	chunksPerBatch = 24
)

// Replay judges events that come in the order of [Compare], each as if its own time were the present, on
// an empty store in memory. It keeps no attempts, drops state as soon as no rule needs it, and counts only
// the events from since on. If decided is not nil, native events go through the gate as if they had asked
// it, and decided gets each one, which it must not keep.
//
// The work that needs no stored state runs on a second goroutine: see [preparer].
func (en *Engine) Replay(ctx context.Context, events iter.Seq[*login.Event], since time.Time, decided func(*login.Event)) (Counts, error) {
	ctx, stop := context.WithCancel(ctx)
	p := newPreparer(en.parts.Enrich, since)
	go p.run(ctx, events)

	var counts, uncounted Counts
	err := en.parts.DB.Bulk(ctx, func(tx *store.Tx) error {
		var b *batch
		chunks := 0
		for chunk := range p.ready {
			if chunks%chunksPerBatch == 0 {
				tx.EndBatch()
				b = &batch{Engine: en, Parts: en.parts, tx: tx, replay: true, decided: decided}
			}
			chunks++
			for i := range chunk {
				e, gate := &chunk[i].Event, chunk[i].gate
				tx.Now = due(e)
				b.lastOfItsTime = i+1 < len(chunk) && due(&chunk[i+1].Event).After(tx.Now)
				if e.Time.Before(since) {
					b.ingest(e, gate, &uncounted)
				} else {
					b.ingest(e, gate, &counts)
				}
			}
			p.free <- chunk[:0]
		}
		return ctx.Err()
	})
	stop()
	for range p.ready { // wait until the preparer has stopped reading events
		continue
	}
	counts.Duplicates += p.duplicates
	return counts, err
}

// preparer drops duplicates and sshd's repeated reports of one attempt, and enriches the other events.
type preparer struct {
	enrich      func(*login.Event)
	since       time.Time
	ready, free chan []prepared

	sshd       sshdDeduper
	latest     time.Time
	latestIDs  map[string]bool // of the events at the time latest
	duplicates int             // from since on
}

type prepared struct {
	login.Event
	gate *gateKeys // nil unless the event is native
}

func newPreparer(enrich func(*login.Event), since time.Time) *preparer {
	p := &preparer{
		enrich: enrich, since: since, latestIDs: map[string]bool{},
		ready: make(chan []prepared, chunksInFlight), free: make(chan []prepared, chunksInFlight),
	}
	for range chunksInFlight {
		p.free <- make([]prepared, 0, chunkSize)
	}
	return p
}

func (p *preparer) run(ctx context.Context, events iter.Seq[*login.Event]) {
	defer close(p.ready)
	chunk := <-p.free
	for e := range p.sshd.filter(p.withoutDuplicates(events)) {
		chunk = chunk[:len(chunk)+1]
		next := &chunk[len(chunk)-1]
		next.Event, next.gate = *e, nil
		if readyToEnrich(e) {
			p.enrich(&next.Event)
		}
		if e.Kind == login.Native {
			next.gate = gateKeysOf(&next.Event)
		}
		if len(chunk) < chunkSize {
			continue
		}
		p.ready <- chunk
		select {
		case chunk = <-p.free:
		case <-ctx.Done():
			return
		}
	}
	p.ready <- chunk
}

func (p *preparer) withoutDuplicates(events iter.Seq[*login.Event]) iter.Seq[*login.Event] {
	return func(yield func(*login.Event) bool) {
		for e := range events {
			if !p.isDuplicate(e) && !yield(e) {
				return
			}
		}
	}
}

// isDuplicate finds, and counts, the copies of events for which a replay stores no dedupe record.
func (p *preparer) isDuplicate(e *login.Event) bool {
	if !copiesShareTime(e) {
		return false
	}
	if !e.Time.Equal(p.latest) {
		p.latest = e.Time
		if len(p.latestIDs) > chunkSize {
			p.latestIDs = map[string]bool{} // clearing a map that was once large stays slow
		}
		clear(p.latestIDs)
	}
	duplicate := p.latestIDs[e.ID]
	p.latestIDs[e.ID] = true
	if duplicate && !e.Time.Before(p.since) {
		p.duplicates++
	}
	return duplicate
}

// copiesShareTime reports whether e's id is a hash of its log record, timestamp included. Its copies then
// have the same time, so a replay need not remember the id any longer than that.
func copiesShareTime(e *login.Event) bool {
	return e.Kind == login.Log || (e.Kind == login.Native && e.EventID == "" && e.AltID == "" && !e.Partial)
}

// readyToEnrich reports whether e is a sign-in whose IP address, if any, is already final.
func readyToEnrich(e *login.Event) bool { return e.Kind != login.Hint && e.Link.Join == nil }
