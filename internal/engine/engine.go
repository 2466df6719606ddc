// Package engine takes events in and makes one transaction of them: duplicate
// marks, rule state, attempts, incidents and actions commit together. Start at
// [Engine.Ingest].
package engine

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Engine is safe for concurrent use, also by several processes on one store.
type Engine struct {
	DB       *store.DB
	Detector *detect.Detector
	Planner  *respond.Planner
	Enrich   func(*login.Event)
	// Retention is how long attempts and duplicate marks are kept.
	Retention time.Duration
	// IncidentURL gives the page of an incident.
	IncidentURL func(id string) string
}

// Counts tells what became of some events.
type Counts struct {
	Logins     int `json:"logins"`
	Successes  int `json:"successes"`
	Failures   int `json:"failures"`
	Duplicates int `json:"duplicates"`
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
// with is not nil, it runs in the same transaction.
func (en *Engine) Ingest(ctx context.Context, events []login.Event, with func(*store.Tx)) (Counts, error) {
	slices.SortStableFunc(events, func(a, b login.Event) int { return Compare(&a, &b) })
	var counts Counts
	err := en.DB.Update(ctx, func(tx *store.Tx) error {
		counts = Counts{}
		b := en.live(tx)
		for _, e := range events {
			b.take(&e, &counts)
		}
		if with != nil {
			with(tx)
		}
		return nil
	})
	return counts, err
}

// Compare is the order in which events are best judged: by time, with a hint
// ahead of whatever it may complete, a failure ahead of a success in the same
// instant, and a full copy ahead of a partial one.
func Compare(a, b *login.Event) int {
	if c := due(a).Compare(due(b)); c != 0 {
		return c
	}
	return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.ID, b.ID))
}

func due(e *login.Event) time.Time {
	if e.Kind == login.Hint {
		return e.Time.Add(-reach(e))
	}
	return e.Time
}

func rank(e *login.Event) int {
	n := 0
	if e.Link.Echo != nil {
		n = int(e.Link.Echo.Sort)
	}
	if !e.Outcome.Failed() {
		n += 1 << 8
	}
	if e.Partial {
		n += 1 << 9
	}
	return n
}

// batch is one transaction's worth of events.
type batch struct {
	*Engine
	tx *store.Tx
	// replay is set when events come in the order of [Compare] and none is still to come out of it.
	replay bool
	// grace is how much longer state is kept than its rule needs.
	grace time.Duration
}

// live makes a batch whose state outlasts some days of down time, after which
// the backlog must still find it.
func (en *Engine) live(tx *store.Tx) *batch {
	return &batch{Engine: en, tx: tx, grace: 7 * duration.Day}
}

func (b *batch) keep(d time.Duration) store.Filing {
	return store.Filing{Expires: b.tx.Now.Add(d + b.grace + time.Second)}
}

// take handles one event, which it may change.
func (b *batch) take(e *login.Event, counts *Counts) {
	if e.Kind == login.Hint {
		b.lend(e)
		return
	}
	b.prefetch(e)
	seen, copied := b.seen(e)
	if copied {
		counts.Duplicates++
		if seen.Partial != nil && !e.Partial {
			b.replace(seen, e)
		}
		return
	}
	seen = b.mark(e)
	if e.Link.Echo != nil && b.echoes(e) {
		return
	}
	counts.add(e.Outcome, 1)
	if e.Link.Join != nil && !b.join(e) {
		return
	}
	if incidents := b.judge(e); e.Partial {
		seen.Partial = &partial{ID: e.ID, Time: e.Time, Outcome: e.Outcome, Incidents: incidents}
	}
}

// prefetch asks at once for what an ordinary event needs, since on some stores
// each read is a request.
func (b *batch) prefetch(e *login.Event) {
	if !b.replay {
		k := b.Detector.Keys(e)
		b.tx.Fetch(append(markKeys(e), k.Streak.Name, k.History.Name, k.Known.Name, k.Scoped.Name, k.Address.Name)...)
	}
}

// judge stores e as an attempt, runs the rules, and returns the incidents that e shows.
func (b *batch) judge(e *login.Event) []string {
	b.Enrich(e)
	if e.Kind == login.IdentityCenter {
		b.identify(e)
	}
	b.putAttempt(e)
	b.count(e.Outcome, e.Time, 1)
	return b.observe(e, b.Detector.Observe)
}

func (b *batch) putAttempt(e *login.Event) {
	if !b.replay {
		attempt := store.Attempt{Event: *e, Expires: b.tx.Now.Add(b.Retention)}
		attempt.Link = login.Link{}
		b.tx.PutAttempt(attempt)
	}
}

func (b *batch) count(outcome login.Outcome, at time.Time, n int64) {
	if !b.replay {
		b.tx.Count(OutcomeCounter(outcome), at, n)
	}
}

// OutcomeCounter names the counter of the attempts with an outcome.
func OutcomeCounter(outcome login.Outcome) string { return "attempts/" + string(outcome) }

func (b *batch) observe(e *login.Event, rules func(detect.State, *login.Event) []detect.Finding) []string {
	k := b.Detector.Keys(e)
	s := detect.State{
		Known:   change[detect.Known](b, k.Known),
		Scoped:  change[detect.Known](b, k.Scoped),
		Address: change[detect.Address](b, k.Address),
		Streak:  load[detect.Streak](b, k.Streak),
		History: load[detect.History](b, k.History),
	}
	findings := rules(s, e)
	if s.Streak != nil && !s.Streak.Empty() {
		store.Put(b.tx, k.Streak.Name, s.Streak, b.keep(k.Streak.Keep))
	}
	if s.History != nil && e.Verified() {
		store.Put(b.tx, k.History.Name, s.History, b.keep(k.History.Keep))
	}
	return b.apply(findings, e)
}

func load[T any](b *batch, key detect.Key) *T {
	if key.Name == "" {
		return nil
	}
	value, _ := store.Get[T](b.tx, key.Name)
	return value
}

// change loads a record and has it stored again when the transaction ends.
func change[T any](b *batch, key detect.Key) *T {
	value := load[T](b, key)
	if value != nil {
		store.Put(b.tx, key.Name, value, b.keep(key.Keep))
	}
	return value
}
