package engine

import (
	"context"
	"iter"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Resolve sets the IP addresses of error lines whose access lines are all in hints, so
// that the access lines need not be stored. It keeps only the hints that match an event.
// scratch must be an empty store, and stays empty. Any error comes from hints.
func Resolve(ctx context.Context, scratch *store.DB, events []login.Event, hints iter.Seq2[*login.Event, error]) error {
	users, requests := map[string]bool{}, map[string]bool{}
	for i := range events {
		if j := events[i].Link.Join; j != nil {
			users[j.User] = j.User != ""
			requests[j.Request] = j.Request != ""
		}
	}
	return scratch.View(ctx, func(tx *store.Tx) error {
		b := &batch{tx: tx}
		for hint, err := range hints {
			if err != nil {
				return err
			}
			if j := hint.Link.Join; j != nil && (users[j.User] || requests[j.Request]) {
				b.applyHint(hint)
			}
		}
		for i := range events {
			if e := &events[i]; e.Link.Join != nil {
				b.setAddress(e)
				e.Link.Join = nil
			}
		}
		return nil
	})
}
