// Package engine turns events into stored attempts, incidents and actions. All that
// follows from one event is committed in one transaction.
//
// From an sshd failure to a block:
//
//  1. source/applog/sshd.go parses the line into an event, which reaches [Engine.Ingest].
//     That opens the transaction, and [batch.ingest] drops duplicates.
//  2. [batch.judge] enriches the event, stores it as an attempt and calls [batch.runRules].
//  3. The rule ip_failures (detect/address.go) counts it. At its threshold it reports a finding.
//  4. [batch.raiseOrUpdate] turns the finding into an incident and calls [Responses.Plan].
//     That is respond.Queue.Plan, which shows the finding to each responder.
//  5. The rule's Response is a block, so respond/block/plan.go puts the address on the block list.
//     The transaction commits, and from then on the gate denies the address.
//  6. A worker sends the list to each firewall (respond/block/sync.go).
//
// gate.go describes the same for a login that asks the gate first.
package engine

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Engine is safe for concurrent use, also by several processes on one store.
type Engine struct {
	parts        *Parts
	watcher      Watcher // may be nil
	futureEvents futureEvents
}

// New returns an engine. The parts must not be changed while it is in use.
func New(parts *Parts) *Engine {
	return &Engine{parts: parts}
}

// SetWatcher has w notified of the engine's work. Call it before the engine is used.
func (en *Engine) SetWatcher(w Watcher) { en.watcher = w }

// Parts is what an engine is built from. The engine does not hand them out again:
// whoever else needs one gets it from package app.
type Parts struct {
	DB        *store.DB
	Detector  *detect.Detector
	Responses Responses
	Blocks    BlockList
	Cases     *casestore.Store
	Gate      *risk.Gate
	Enrich    func(*login.Event)
	// Retention is how long attempts and dedupe records are kept.
	Retention time.Duration
	// KnownFor is how long an address stays known to an account.
	KnownFor time.Duration
	// IncidentURL returns the URL of an incident's page.
	IncidentURL func(id string) string
	// Log gets warnings about events. It may be nil.
	Log *slog.Logger
}

// Watcher is notified of work once it is committed.
type Watcher interface {
	Ingested(events []login.Event, counts Counts, now time.Time)
	// Decided gets the answer to each [Engine.Assess].
	Decided(login.Action)
}

// Counts are the totals for some events.
type Counts struct {
	Logins     int `json:"logins"`
	Successes  int `json:"successes"`
	Failures   int `json:"failures"`
	Duplicates int `json:"duplicates"`
}

// Add adds other's totals.
func (c *Counts) Add(other Counts) {
	c.Logins += other.Logins
	c.Successes += other.Successes
	c.Failures += other.Failures
	c.Duplicates += other.Duplicates
}

func (c *Counts) addLogin(outcome login.Outcome) {
	c.Logins++
	if outcome == login.Success {
		c.Successes++
	} else if outcome.Failed() {
		c.Failures++
	}
}

// Ingest stores events, which it may reorder, and what follows from them. It may use
// several transactions. If inLastTx is not nil, it runs in the last one, for example to
// save a file position. After an error it is safe to send all the events again: those
// that were stored count as duplicates.
func (en *Engine) Ingest(ctx context.Context, events []login.Event, inLastTx func(*store.Tx)) (Counts, error) {
	slices.SortStableFunc(events, func(a, b login.Event) int { return Compare(&a, &b) })
	en.limitAllToClock(events)
	var total Counts
	for {
		part := events[:min(len(events), en.parts.DB.BatchSize())]
		events = events[len(part):]
		counts, err := store.Do(ctx, en.parts.DB, func(tx *store.Tx) (Counts, error) {
			var counts Counts
			b := en.live(tx)
			for _, e := range part { // e is a copy, because the transaction may be retried
				gate := b.prepareNative(&e)
				b.ingest(&e, gate, &counts)
			}
			if inLastTx != nil && len(events) == 0 {
				inLastTx(tx)
			}
			return counts, nil
		})
		if err != nil {
			return total, err
		}
		if en.watcher != nil {
			en.watcher.Ingested(part, counts, en.parts.DB.Now())
		}
		total.Add(counts)
		if len(events) == 0 {
			return total, nil
		}
	}
}

// batch handles the events of one transaction.
type batch struct {
	*Engine
	*Parts // the engine's
	tx     *store.Tx
	// replay is set by [Engine.Replay], whose events are all in the order of [Compare].
	replay bool
	// lastOfItsTime is set in a replay when the next event is known to have a later timestamp.
	lastOfItsTime bool
	// grace is how much longer state is kept than its rule needs.
	grace time.Duration
	// decided, if set, gets each native event after it has been through the gate.
	decided func(*login.Event)
	// statsKey is the key under which [batch.count] lists the batch's attempts.
	statsKey string
	// observer is made by [batch.rules].
	observer *detect.Observer
	// lastFindings holds the latest finding of each incident that the batch has changed.
	lastFindings map[*incident.Incident]*detect.Finding
}

// live returns a batch for anything but a replay. It keeps state a week longer than the
// rules need it, so that the backlog after some days of downtime still finds it.
func (en *Engine) live(tx *store.Tx) *batch {
	return &batch{Engine: en, Parts: en.parts, tx: tx, grace: 7 * duration.Day}
}

// keep returns the options for a record that is needed for d from now.
func (b *batch) keep(d time.Duration) store.Options {
	return store.Options{Expires: b.tx.Now.Add(d + b.grace + time.Second)}
}

// ingest handles one event, which it may change. gate is from [batch.prepareNative].
func (b *batch) ingest(e *login.Event, gate *gateKeys, counts *Counts) {
	if e.Kind == login.Hint {
		b.applyHint(e)
		return
	}
	b.prefetch(e, gate)
	seen, duplicate := b.dedupe(e)
	if duplicate {
		counts.Duplicates++
		if seen.Partial != nil && !e.Partial {
			b.replacePartial(seen.Partial, e)
		}
		return
	}
	if e.Link.Echo != nil && !b.replay {
		e = b.dedupeSSHD(e)
		if e == nil {
			return
		}
	}
	counts.addLogin(e.Outcome)
	if e.Link.Join != nil && !b.join(e) {
		return
	}
	findings := b.judge(e, gate)
	if e.Partial {
		seen.Partial = &partialCopy{ID: e.ID, Incidents: incidentsShowing(e, findings)}
	}
}

// prefetch reads all the records that an ordinary event needs at once, since on some
// stores each read is a network request.
func (b *batch) prefetch(e *login.Event, gate *gateKeys) {
	if !b.replay {
		keys := append(dedupeKeys(e), b.rules().Keys(detect.Input{Event: e})...)
		keys = append(keys, b.Cases.Keys(e)...)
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
	if e.NamedInSteps() {
		b.identify(e)
	}
	if e.Kind == login.Log {
		b.watchLog(e)
	}
	b.putAttempt(e)
	b.count(e, 1)
	b.updateCases(e)
	return b.runRules(outcomeInput(e))
}

func (b *batch) putAttempt(e *login.Event) {
	keep := b.Retention
	if b.replay {
		// A replay needs an attempt only as evidence for a later event. Its order puts
		// failures first, except among gated logins with the same timestamp.
		if b.lastOfItsTime || !e.Gated() || e.Outcome != login.Success {
			return
		}
		keep = time.Second
	}
	attempt := store.Attempt{Event: *e, Expires: b.tx.Now.Add(keep)}
	attempt.Link = login.Link{}
	b.tx.PutAttempt(attempt)
}
