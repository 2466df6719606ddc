package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"sync"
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
	tables // how many there are
)

// maxKeys is how many rows one statement reads.
const maxKeys = 16

// selectByKeys has, for each table, the statements that read one row, two rows and
// so on. Each row ends with the position of its key. IN would build a table of the keys first.
var selectByKeys = sync.OnceValue(func() (texts [tables][]string) {
	for in, format := range [...]string{
		records:   `SELECT body, expires, list, sort, %d FROM records WHERE key = $%d`,
		attempts:  `SELECT body, NULL, NULL, NULL, %d FROM attempts WHERE id = $%d`,
		incidents: `SELECT body, NULL, NULL, NULL, %d FROM incidents WHERE id = $%d`,
	} {
		var parts []string
		for i := range maxKeys {
			parts = append(parts, fmt.Sprintf(format, i, i+1))
			texts[in] = append(texts[in], strings.Join(parts, ` UNION ALL `))
		}
	}
	return texts
})

// ref names a row.
type ref struct {
	table table
	key   string
}

// row is the content of a row. An absent row has a nil body.
type row struct {
	body []byte
	store.Options
}

// scanRow reads body, expires, list and sort, and then any further columns.
func scanRow(from scanner, further ...any) (r row, err error) {
	var expires sql.NullInt64
	var list, sort sql.NullString
	err = from.Scan(append([]any{&r.body, &expires, &list, &sort}, further...)...)
	r.List, r.Sort = list.String, sort.String
	if expires.Valid {
		r.Expires = time.UnixMicro(expires.Int64).UTC()
	}
	return r, err
}

// fetch returns the statements that read those of the keys' rows that exist into rows.
func (in table) fetch(keys []string, rows map[ref]row) (statements []statement) {
	toRowKey := store.SafeKey
	if in == records {
		toRowKey = rowKey
	}
	for keys := range slices.Chunk(keys, maxKeys) {
		args := make([]any, len(keys))
		for i, key := range keys {
			args[i] = toRowKey(key)
		}
		statements = append(statements, statement{selectByKeys()[in][len(keys)-1], args, func(from scanner) error {
			var i int
			r, err := scanRow(from, &i)
			rows[ref{in, keys[i]}] = r
			return err
		}})
	}
	return statements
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
	var missing []string
	for _, key := range keys {
		at := ref{in, key}
		if _, seen := v.seen[at]; !seen {
			if v.seen[at], seen = v.cache.get(at); !seen {
				missing = append(missing, key)
			}
		}
	}
	if len(missing) > 0 && v.failure == nil {
		v.failure = v.db.run(ctx, in.fetch(missing, v.seen)...)
	}
	return v.failure
}

func (v *view) Records(ctx context.Context, keys []string) ([]store.Record, error) {
	if err := v.load(ctx, records, keys...); err != nil {
		return nil, err
	}
	found := make([]store.Record, 0, len(keys))
	for _, key := range keys {
		if r := v.seen[ref{records, key}]; r.body != nil {
			found = append(found, store.Record{Key: key, Value: r.body, Options: r.Options})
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
