// Package feed is the stored sequence of [incident.Update]s behind the live
// feeds. Transactions [Publish]; readers [Follow].
//
// Updates are numbered with no gaps and read by key, so a reader misses and
// repeats nothing, even on a store whose indexes lag.
package feed

import (
	"context"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	headKey = "feed/head"
	// retention is how long a reader can be away and still resume.
	retention = 7 * duration.Day
	// pollInterval is the longest wait for updates that another process made.
	pollInterval = 500 * time.Millisecond
	pageSize     = 100
)

func key(n uint64) string { return "feed/" + strconv.FormatUint(n, 10) }

// Publish appends an update.
func Publish(tx *store.Tx, update incident.Update) {
	if tx.SkipFeed {
		return
	}
	head, _ := store.Get[uint64](tx, headKey)
	*head++
	stored := update
	stored.Cursor = strconv.FormatUint(*head, 10)
	store.Put(tx, headKey, head, store.Options{})
	store.Put(tx, key(*head), &stored, store.Options{Expires: tx.Now.Add(retention)})
	tx.Announce()
}

// Head returns the cursor of the latest update.
func Head(ctx context.Context, db *store.DB) (uint64, error) {
	head, _, err := store.Read[uint64](ctx, db, headKey)
	return *head, err
}

// Read returns the next updates after cursor, and the cursor to continue from. At
// the end of the feed, that is the cursor that it was given.
func Read(ctx context.Context, db *store.DB, cursor uint64) (updates []incident.Update, next uint64, err error) {
	err = db.View(ctx, func(tx *store.Tx) error {
		head, _ := store.Get[uint64](tx, headKey)
		cursor = min(cursor, *head) // a restored backup has a shorter feed
		next = min(*head, cursor+pageSize)
		var keys []string
		for n := cursor + 1; n <= next; n++ {
			keys = append(keys, key(n))
		}
		tx.Fetch(keys...)
		for _, k := range keys {
			if update, ok := store.Get[incident.Update](tx, k); ok {
				updates = append(updates, *update)
			}
		}
		return nil
	})
	return updates, next, err
}

// Follow calls send with each update after cursor, in order, and moves cursor
// along, until ctx ends or something fails.
func Follow(ctx context.Context, db *store.DB, cursor *uint64, send func(incident.Update) error) error {
	for {
		changed := db.Changed()
		updates, next, err := Read(ctx, db, *cursor)
		if err != nil {
			return err
		}
		for _, update := range updates {
			if err := send(update); err != nil {
				return err
			}
		}
		if next == *cursor {
			select {
			case <-changed:
			case <-time.After(pollInterval):
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		*cursor = next
	}
}
