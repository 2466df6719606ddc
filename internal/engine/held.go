package engine

import (
	"context"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const heldList = "held"

// heldEvent is a live event that waits for another log line: an error for its access line
// (join.go), or pam_unix's failure for sshd's own result (echo.go).
type heldEvent struct {
	login.Event
	// These are the event's fields of the same names, which its JSON leaves out.
	Ahead     time.Duration `json:"ahead,omitempty"`
	FromAlarm bool          `json:"from_alarm,omitempty"`
}

// hold stores e until it is released, or else until [Engine.Settle] judges it after wait.
func (b *batch) hold(e *login.Event, wait time.Duration) {
	options := store.Options{List: heldList, Sort: store.SortTime(b.tx.Now.Add(wait)) + e.ID}
	store.Put(b.tx, "held/"+e.ID, &heldEvent{*e, e.Ahead, e.FromAlarm}, options)
}

// release returns a held event, which is then no longer held, or nil.
func (b *batch) release(id string) *login.Event {
	held, found := store.Get[heldEvent](b.tx, "held/"+id)
	if !found {
		return nil
	}
	b.tx.Delete("held/" + id)
	held.Event.Ahead, held.Event.FromAlarm = held.Ahead, held.FromAlarm
	return &held.Event
}

// Settle judges the held events that have waited long enough. Every source must
// have been read up to caughtUp.
func (en *Engine) Settle(ctx context.Context, caughtUp time.Time) error {
	db := en.parts.DB
	for {
		query := store.ListQuery{List: heldList, Before: store.SortTime(caughtUp), Limit: db.BatchSize()}
		held, err := store.List[login.Event](ctx, db, query)
		if err != nil || len(held) == 0 {
			return err
		}
		slices.SortFunc(held, func(a, b login.Event) int { return Compare(&a, &b) })
		counts, err := store.Do(ctx, db, func(tx *store.Tx) (Counts, error) { return en.live(tx).settle(held), nil })
		if err != nil {
			return err
		}
		if en.watcher != nil {
			en.watcher.Ingested(nil, counts, db.Now())
		}
	}
}

// settle returns the counts of the events that were not counted when they were held.
func (b *batch) settle(held []login.Event) Counts {
	var counts Counts
	for i := range held {
		e := b.release(held[i].ID)
		if e == nil {
			continue
		}
		if e.Link.Join != nil {
			b.setAddress(e)
		} else {
			counts.addLogin(e.Outcome)
		}
		b.judge(e, nil)
	}
	return counts
}
