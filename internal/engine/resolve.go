package engine

import (
	"context"
	"iter"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Resolve does the joins of events whose access lines are all at hand, so that
// those need not be stored. It keeps only the hints that matter to events, and
// writes nothing to scratch, which must be empty. The error is that of hints.
func Resolve(ctx context.Context, scratch *store.DB, events []login.Event, hints iter.Seq2[*login.Event, error]) error {
	users, requests := map[string]bool{}, map[string]bool{}
	for i := range events {
		if j := events[i].Link.Join; j != nil {
			users[j.User], requests[j.Request] = j.User != "", j.Request != ""
		}
	}
	return scratch.View(ctx, func(tx *store.Tx) error {
		b := &batch{tx: tx}
		for hint, err := range hints {
			if err != nil {
				return err
			}
			if j := hint.Link.Join; j != nil && (users[j.User] || requests[j.Request]) {
				b.lend(hint)
			}
		}
		for i := range events {
			if e := &events[i]; e.Link.Join != nil {
				b.resolve(e)
				e.Link.Join = nil
			}
		}
		return nil
	})
}
