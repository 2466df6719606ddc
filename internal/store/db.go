package store

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// DB adds a clock, typed records and change notification to a [Backend].
type DB struct {
	Backend
	Now func() time.Time

	cache cache

	mu      sync.Mutex
	changed chan struct{}
}

// New wraps a backend.
func New(backend Backend, now func() time.Time) *DB {
	return &DB{Backend: backend, Now: now, changed: make(chan struct{})}
}

// Update runs fn as one transaction. fn may be retried, so it must start from scratch each time and have no
// effect outside tx.
func (db *DB) Update(ctx context.Context, fn func(tx *Tx) error) error {
	var announce bool
	err := db.Transact(ctx, func(r Reader) (*Changes, error) {
		tx := db.newTx(ctx, r)
		if err := tx.run(fn); err != nil {
			return nil, err
		}
		announce = tx.announce
		return tx.changes()
	})
	if err == nil && announce {
		db.mu.Lock()
		defer db.mu.Unlock()
		close(db.changed)
		db.changed = make(chan struct{})
	}
	return err
}

// Do is [DB.Update] for a transaction that has a result.
func Do[T any](ctx context.Context, db *DB, fn func(tx *Tx) (T, error)) (result T, err error) {
	err = db.Update(ctx, func(tx *Tx) (err error) {
		result, err = fn(tx)
		return err
	})
	return result, err
}

// View runs fn outside any transaction, and drops whatever it writes.
func (db *DB) View(ctx context.Context, fn func(tx *Tx) error) error {
	return db.newTx(ctx, db.Backend).run(fn)
}

// Changed returns a channel that is closed when this process next commits a transaction that called
// [Tx.Announce]. Other processes' commits can be seen only by polling.
func (db *DB) Changed() <-chan struct{} {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.changed
}

// Read is [Get] outside a transaction.
func Read[T any](ctx context.Context, db *DB, key string) (value *T, found bool, err error) {
	err = db.View(ctx, func(tx *Tx) error {
		value, found = Get[T](tx, key)
		return nil
	})
	return value, found, err
}

// List returns the values of the records that q asks for and that have not
// expired: all of them when q.Limit is zero.
func List[T any](ctx context.Context, db *DB, q ListQuery) ([]T, error) {
	const pageSize = 1000
	limit, now := q.Limit, db.Now()
	if limit == 0 || limit > pageSize {
		q.Limit = pageSize
	}
	values := []T{}
	for {
		records, err := db.List(ctx, q)
		if err != nil {
			return nil, err
		}
		for _, record := range records {
			q.After = record.Sort
			if record.expired(now) {
				continue
			}
			var value T
			if err := Decode(record.Value, &value); err != nil {
				return nil, fmt.Errorf("decode record %s: %w", record.Key, err)
			}
			values = append(values, value)
			if len(values) == limit {
				return values, nil
			}
		}
		if len(records) < q.Limit {
			return values, nil
		}
	}
}
