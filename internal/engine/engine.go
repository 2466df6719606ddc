// Package engine takes events in and makes one transaction of them: duplicate
// marks, rule state, attempts, incidents and actions commit together. Start at
// [Engine.Ingest].
package engine

import (
	"context"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Engine is safe for concurrent use, also by several processes on one store.
type Engine struct {
	DB        *store.DB
	Detector  *detect.Detector
	Responses Responses
	Blocks    BlockList
	Gate      *risk.Gate
	Enrich    func(*login.Event)
	// Retention is how long attempts and duplicate marks are kept.
	Retention time.Duration
	// KnownFor is how long an address stays known to an account.
	KnownFor time.Duration
	// IncidentURL gives the page of an incident.
	IncidentURL func(id string) string
	// Watcher may be nil.
	Watcher Watcher
	// FutureEvents warns of live events that are dated later than the clock.
	FutureEvents FutureEvents
}

// Watcher is told of work once it is stored.
type Watcher interface {
	Ingested(events []login.Event, counts Counts, now time.Time)
	// Decided is told the answer to each [Engine.Assess].
	Decided(login.Action)
}

// Counts tells what became of some events.
type Counts struct {
	Logins     int `json:"logins"`
	Successes  int `json:"successes"`
	Failures   int `json:"failures"`
	Duplicates int `json:"duplicates"`
}

// Add adds other's figures.
func (c *Counts) Add(other Counts) {
	*c = Counts{c.Logins + other.Logins, c.Successes + other.Successes, c.Failures + other.Failures, c.Duplicates + other.Duplicates}
}

func (c *Counts) add(outcome login.Outcome, n int) {
	c.Logins += n
	if outcome == login.Success {
		c.Successes += n
	} else if outcome.Failed() {
		c.Failures += n
	}
}

// Ingest stores events, which it may reorder, and what follows from them. If
// with is not nil, it runs in the transaction of the last of them. After an
// error some may be stored, and those are duplicates when they come again.
func (en *Engine) Ingest(ctx context.Context, events []login.Event, with func(*store.Tx)) (Counts, error) {
	slices.SortStableFunc(events, func(a, b login.Event) int { return Compare(&a, &b) })
	en.limitAllToClock(events)
	var total Counts
	for {
		part := events[:min(len(events), en.DB.BatchSize())]
		events = events[len(part):]
		counts, err := store.Do(ctx, en.DB, func(tx *store.Tx) (Counts, error) {
			counts, b := Counts{}, en.live(tx)
			for _, e := range part {
				b.take(&e, &counts)
			}
			if with != nil && len(events) == 0 {
				with(tx)
			}
			return counts, nil
		})
		if err != nil {
			return total, err
		}
		if en.Watcher != nil {
			en.Watcher.Ingested(part, counts, en.DB.Now())
		}
		if total.Add(counts); len(events) == 0 {
			return total, nil
		}
	}
}

// batch is one transaction's worth of events.
type batch struct {
	*Engine
	tx *store.Tx
	// replay is set when events come in the order of [Compare] and none is still to come out of it.
	replay bool
	// grace is how much longer state is kept than its rule needs.
	grace time.Duration
	// decided, if set, is given each native event as if it had asked the gate.
	decided func(*login.Event)
	// arrivals is the key under which [batch.count] lists the batch's attempts.
	arrivals string
	// observer is made by [batch.rules].
	observer *detect.Observer
	// lastFindings holds the latest finding of each incident that the batch has changed.
	lastFindings map[*incident.Incident]*detect.Finding
}

// live makes a batch whose state outlasts some days of down time, after which
// the backlog must still find it.
func (en *Engine) live(tx *store.Tx) *batch {
	return &batch{Engine: en, tx: tx, grace: 7 * duration.Day}
}

func (b *batch) keep(d time.Duration) store.Options {
	return store.Options{Expires: b.tx.Now.Add(d + b.grace + time.Second)}
}

// take handles one event, which it may change.
func (b *batch) take(e *login.Event, counts *Counts) {
	if e.Kind == login.Hint {
		b.applyHint(e)
		return
	}
	gate := b.prepareNative(e)
	b.prefetch(e, gate)
	var seen *mark
	if !b.replay || !copiesShareTime(e) { // otherwise the preparer has dropped the copies
		var copied bool
		if seen, copied = b.seen(e); copied {
			counts.Duplicates++
			if seen.Partial != nil && !e.Partial {
				b.replace(seen, e)
			}
			return
		}
		seen = b.mark(e)
	}
	if e.Link.Echo != nil && !b.replay && b.isSSHDRepeat(e) {
		return
	}
	counts.add(e.Outcome, 1)
	if e.Link.Join != nil && !b.join(e) {
		return
	}
	findings := b.judge(e, gate)
	if e.Partial {
		seen.Partial = &partial{ID: e.ID, Incidents: incidentsShowing(e, findings)}
	}
}

// prefetch asks at once for what an ordinary event needs, since on some stores
// each read is a request.
func (b *batch) prefetch(e *login.Event, gate *gateKeys) {
	if !b.replay {
		keys := append(markKeys(e), b.rules().Keys(detect.Input{Event: e})...)
		if gate != nil {
			keys = append(keys, gate.toDecide(b.Blocks, e)...)
		}
		b.tx.Fetch(keys...)
	}
}

// judge stores e as an attempt, runs the rules, and returns their findings.
// gate is from [batch.prepareNative], and is nil for any other kind of event.
func (b *batch) judge(e *login.Event, gate *gateKeys) []detect.Finding {
	if gate != nil {
		b.judgeNative(e, gate)
	} else if !b.replay || !readyToEnrich(e) {
		b.Enrich(e)
	}
	if e.Kind == login.IdentityCenter {
		b.identify(e)
	}
	if e.Kind == login.Log {
		b.watchLog(e)
	}
	b.putAttempt(e)
	b.count(e, 1)
	return b.runRules(outcomeInput(e))
}

func (b *batch) putAttempt(e *login.Event) {
	keep := b.Retention
	if b.replay {
		// Only a failure in the same instant can still need it as evidence.
		if keep = time.Second; e.Kind != login.Native || e.Outcome != login.Success {
			return
		}
	}
	attempt := store.Attempt{Event: *e, Expires: b.tx.Now.Add(keep)}
	attempt.Link = login.Link{}
	b.tx.PutAttempt(attempt)
}
