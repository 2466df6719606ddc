package lambda

import (
	"context"

	"github.com/knockwatch/knockwatch/internal/store"
)

// prepare reads, before an instance's first event, the defaults that depend on the table.
func (h *Handler) prepare(ctx context.Context) error {
	h.preparing.Lock()
	defer h.preparing.Unlock()
	if h.prepared {
		return nil
	}
	if err := h.recordOrigin(ctx); err != nil {
		return err
	}
	err := h.ChooseNotices(ctx)
	h.prepared = err == nil
	return err
}

// recordOrigin writes [store.Origin] to a table that has never been used, because
// CloudFormation, which creates the function's table, cannot write records.
func (h *Handler) recordOrigin(ctx context.Context) error {
	// The first release left one of these keys once it had served, raised an incident or
	// rolled up an attempt. Attempts that it had not rolled up are in the list.
	const arrivals = "arrivals"
	keys := []string{store.OriginKey, "users/site", "feed/head", "stats/arrived"}
	waiting, err := h.DB.List(ctx, store.ListQuery{List: arrivals, Limit: 1})
	if err != nil || len(waiting) > 0 {
		return err
	}
	found, err := h.DB.Records(ctx, keys)
	if err != nil || len(found) > 0 {
		return err
	}
	return h.DB.Transact(ctx, func(store.Reader) (*store.Changes, error) {
		return &store.Changes{Records: []store.Record{store.Origin()}}, nil
	})
}
