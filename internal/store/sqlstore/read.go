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

const selectRecords = `SELECT key, value, expires, COALESCE(list, ''), COALESCE(sort, '') FROM records `

func appendRecord(records *[]store.Record) func(*sql.Rows) error {
	return func(rows *sql.Rows) error {
		var r store.Record
		var expires sql.NullInt64
		if err := rows.Scan(&r.Key, &r.Value, &expires, &r.List, &r.Sort); err != nil {
			return err
		}
		if expires.Valid {
			r.Expires = time.UnixMicro(expires.Int64).UTC()
		}
		*records = append(*records, r)
		return nil
	}
}

func (s *session) Records(ctx context.Context, keys []string) ([]store.Record, error) {
	var records []store.Record
	for _, key := range keys {
		if err := s.each(ctx, appendRecord(&records), selectRecords+`WHERE key = $1`, key); err != nil {
			return nil, err
		}
	}
	return records, nil
}

func (s *session) List(ctx context.Context, q store.ListQuery) ([]store.Record, error) {
	after, before := q.Bounds()
	var records []store.Record
	err := s.each(ctx, appendRecord(&records),
		selectRecords+`WHERE list = $1 AND sort > $2 AND sort < $3 ORDER BY sort LIMIT $4`, q.List, after, before, q.Limit)
	return records, err
}

func (s *session) Attempt(ctx context.Context, id string) (login.Event, error) {
	return one(bodies[login.Event](ctx, s, `SELECT body FROM attempts WHERE id = $1`, id))
}

func (s *session) Incident(ctx context.Context, id string) (incident.Incident, error) {
	return one(bodies[incident.Incident](ctx, s, `SELECT body FROM incidents WHERE id = $1`, id))
}

func one[T any](values []T, err error) (value T, _ error) {
	if err != nil {
		return value, err
	}
	if len(values) == 0 {
		return value, store.ErrNotFound
	}
	return values[0], nil
}

// filter is a WHERE clause in the making.
type filter struct {
	clause string
	args   []any
}

func (f *filter) equal(column, value string) {
	if value != "" {
		f.args = append(f.args, value)
		f.clause += fmt.Sprintf(" AND %s = $%d", column, len(f.args))
	}
}

func (s *session) Attempts(ctx context.Context, q store.AttemptQuery) ([]login.Event, error) {
	from, before := q.Bounds()
	f := filter{`sort >= $2 AND sort < $3`, []any{q.Limit, from, before}}
	f.equal("app", q.App)
	f.equal("resource", q.Resource)
	f.equal("client", q.Client)
	f.equal("outcome", string(q.Outcome))
	return bodies[login.Event](ctx, s, `SELECT body FROM attempts WHERE `+f.clause+` ORDER BY sort DESC LIMIT $1`, f.args...)
}

func (s *session) Incidents(ctx context.Context, q store.IncidentQuery) ([]incident.Incident, error) {
	from, before := q.Bounds()
	f := filter{`id >= $2 AND id < $3 AND withdrawn = $4`, []any{q.Limit, from, before, q.Withdrawn}}
	f.equal("rule", q.Rule)
	f.equal("resource", q.Resource)
	f.equal("severity", string(q.Severity))
	f.equal("status", string(q.Status))
	return bodies[incident.Incident](ctx, s, `SELECT body FROM incidents WHERE `+f.clause+` ORDER BY id DESC LIMIT $1`, f.args...)
}

func (s *session) Counts(ctx context.Context, since, until time.Time) (map[store.Counter]int64, error) {
	counts := map[store.Counter]int64{}
	err := s.each(ctx, func(rows *sql.Rows) error {
		var c store.Counter
		var total int64
		err := rows.Scan(&c.Start, &c.Name, &total)
		counts[c] = total
		return err
	}, `SELECT start, name, total FROM counters WHERE start >= $1 AND start < $2`, since.Unix(), until.Unix())
	return counts, err
}
