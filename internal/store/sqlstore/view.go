package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// table is one whose rows are read by key.
type table uint8

const (
	records table = iota
	attempts
	incidents
)

var selectByKey = [...]string{
	records:   `SELECT body, expires, list, sort FROM records WHERE key = $1`,
	attempts:  `SELECT body, NULL, NULL, NULL FROM attempts WHERE id = $1`,
	incidents: `SELECT body, NULL, NULL, NULL FROM incidents WHERE id = $1`,
}

// ref names a row.
type ref struct {
	table table
	key   string
}

// row is what a reader is told of a row. That of an absent one has no body.
type row struct {
	body []byte
	store.Filing
}

// scanRow reads body, expires, list and sort, and then any further columns.
func scanRow(from scanner, further ...any) (r row, err error) {
	var expires sql.NullInt64
	var list, sort sql.NullString
	err = from.Scan(append([]any{&r.body, &expires, &list, &sort}, further...)...)
	if r.List, r.Sort = list.String, sort.String; expires.Valid {
		r.Expires = time.UnixMicro(expires.Int64).UTC()
	}
	return r, err
}

// fetch gives the statement that reads a row into rows, if it exists.
func (at ref) fetch(rows map[ref]row) statement {
	return statement{selectByKey[at.table], []any{store.Fit(at.key)}, func(from scanner) (err error) {
		rows[at], err = scanRow(from)
		return err
	}}
}

// view is a [store.Reader] that reads each row once, and remembers it.
type view struct {
	db      runner
	seen    map[ref]row
	cache   *rowCache
	failure error // once set, seen is not to be trusted
}

func newView(db runner) *view { return &view{db: db, seen: map[ref]row{}} }

func (v *view) load(ctx context.Context, in table, keys ...string) error {
	var statements []statement
	for _, key := range keys {
		at := ref{in, key}
		if _, seen := v.seen[at]; !seen {
			if v.seen[at], seen = v.cache.get(at); !seen {
				statements = append(statements, at.fetch(v.seen))
			}
		}
	}
	if len(statements) > 0 && v.failure == nil {
		v.failure = v.db.run(ctx, statements...)
	}
	return v.failure
}

func (v *view) Records(ctx context.Context, keys []string) ([]store.Record, error) {
	if err := v.load(ctx, records, keys...); err != nil {
		return nil, err
	}
	var found []store.Record
	for _, key := range keys {
		if r := v.seen[ref{records, key}]; r.body != nil {
			found = append(found, store.Record{Key: key, Value: r.body, Filing: r.Filing})
		}
	}
	return found, nil
}

func (v *view) Attempt(ctx context.Context, id string) (login.Event, error) {
	return one[login.Event](ctx, v, ref{attempts, id})
}

func (v *view) Incident(ctx context.Context, id string) (incident.Incident, error) {
	return one[incident.Incident](ctx, v, ref{incidents, id})
}

func one[T any](ctx context.Context, v *view, at ref) (value T, err error) {
	if err := v.load(ctx, at.table, at.key); err != nil {
		return value, err
	}
	if v.seen[at].body == nil {
		return value, store.ErrNotFound
	}
	return decode[T](v.seen[at].body)
}

func decode[T any](body []byte) (value T, err error) {
	if err := store.Decode(body, &value); err != nil {
		return value, fmt.Errorf("decode a stored row: %w", err)
	}
	return value, nil
}
