package store

import (
	"context"
	"maps"
)

// Bulk runs fn as one long transaction that fills an empty store in memory, as a scan does. Records stay
// decoded from the first event to the last, and the store encodes only those that are read afterwards. So
// the caller must not change a value once fn has returned. fn calls [Tx.EndBatch] to keep memory bounded.
func (db *DB) Bulk(ctx context.Context, fn func(tx *Tx) error) error {
	return db.Update(ctx, func(tx *Tx) error {
		tx.bulk, tx.SkipFeed = true, true
		return fn(tx)
	})
}

// EndBatch does for [DB.Bulk] what a commit and a prune would do: it runs the functions given to
// [Tx.Finally], and frees what has expired by tx.Now or was deleted.
func (tx *Tx) EndBatch() {
	tx.runFinally()
	// A sweep visits every record, so it waits until their number has grown by half.
	if len(tx.records)+len(tx.attempts) < tx.sweepAt {
		return
	}
	maps.DeleteFunc(tx.records, func(_ string, e *entry) bool { return e.absent(tx.Now) })
	maps.DeleteFunc(tx.attempts, func(_ string, a *Attempt) bool { return !a.Expires.After(tx.Now) })
	tx.sweepAt = (len(tx.records) + len(tx.attempts)) * 3 / 2
}
