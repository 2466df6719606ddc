package sqlstore

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// reads is the part of a [store.Backend] that needs no transaction.
type reads struct{ db runner }

func (r reads) Records(ctx context.Context, keys []string) ([]store.Record, error) {
	return newView(r.db).Records(ctx, keys)
}

func (r reads) Attempt(ctx context.Context, id string) (login.Event, error) {
	return newView(r.db).Attempt(ctx, id)
}

func (r reads) Incident(ctx context.Context, id string) (incident.Incident, error) {
	return newView(r.db).Incident(ctx, id)
}

func (r reads) List(ctx context.Context, q store.ListQuery) ([]store.Record, error) {
	after, before := q.Bounds()
	var found []store.Record
	err := r.db.run(ctx, statement{
		`SELECT body, expires, list, sort, key FROM records WHERE list = $1 AND sort > $2 AND sort < $3 ORDER BY sort LIMIT $4`,
		[]any{store.SafeKey(q.List), store.SafeKey(after), store.SafeKey(before), q.Limit},
		func(from scanner) error {
			var key string
			r, err := scanRow(from, &key)
			found = append(found, store.Record{Key: recordKey(key), Value: r.body, Options: r.Options})
			return err
		},
	})
	return found, err
}

// filter is a WHERE clause being built.
type filter struct {
	clause  string
	args    []any
	indexed bool
}

// equal adds a condition, unless value is empty. The first one chooses the
// index, so the caller starts with the column that has the most values. Later
// ones are made expressions, for which no planner picks an index.
func (f *filter) equal(column, value string) {
	if value == "" {
		return
	}
	if f.indexed {
		column += ` || ''`
	}
	f.args, f.indexed = append(f.args, store.SafeKey(value)), true
	f.clause += fmt.Sprintf(" AND %s = $%d", column, len(f.args))
}

// String names the index of all rows when no condition has chosen one.
func (f *filter) String() string {
	if f.indexed {
		return f.clause
	}
	return f.clause + ` AND id <> ''`
}

// outcomes are all that an attempt can have.
var outcomes = []login.Outcome{login.Success, login.Failure, login.UnknownUser, login.Denied, login.Unknown}

func selectAttempts(q store.AttemptQuery) statement {
	from, before := q.Bounds()
	f := filter{clause: `sort >= $2 AND sort < $3`, args: []any{q.Limit, store.SafeKey(from), store.SafeKey(before)}}
	f.equal("resource", q.Resource)
	f.equal("client", q.Client)
	f.equal("app", q.App)
	wanted := outcomes
	if q.Outcome != "" {
		wanted = []login.Outcome{q.Outcome}
	}
	var parts []string
	add := func(condition string) {
		parts = append(parts, fmt.Sprintf(`SELECT * FROM (SELECT sort, body FROM attempts WHERE %s AND %s ORDER BY sort DESC LIMIT $1) AS part`, f.String(), condition))
	}
	for _, outcome := range wanted {
		f.args = append(f.args, store.SafeKey(string(outcome)))
		add(fmt.Sprintf(`outcome <> 'pending' AND outcome = $%d`, len(f.args)))
		if outcome == login.Unknown {
			add(`outcome = 'pending'`)
		}
	}
	return command(`SELECT body FROM (`+strings.Join(parts, ` UNION ALL `)+`) AS parts ORDER BY sort DESC LIMIT $1`, f.args...)
}

func selectIncidents(q store.IncidentQuery) statement {
	from, before := q.Bounds()
	f := filter{clause: `id >= $2 AND id < $3 AND withdrawn = $4`, args: []any{q.Limit, store.SafeKey(from), store.SafeKey(before), q.Withdrawn}}
	f.equal("resource", q.Resource)
	f.equal("rule", q.Rule)
	f.equal("status", string(q.Status))
	f.equal("severity", string(q.Severity))
	where := f.String()
	if q.HideBackground {
		where = f.clause + ` AND background = FALSE`
	}
	return command(`SELECT body FROM incidents WHERE `+where+` ORDER BY id DESC LIMIT $1`, f.args...)
}

func (r reads) Attempts(ctx context.Context, q store.AttemptQuery) ([]login.Event, error) {
	return bodies[login.Event](ctx, r.db, selectAttempts(q))
}

func (r reads) Incidents(ctx context.Context, q store.IncidentQuery) ([]incident.Incident, error) {
	return bodies[incident.Incident](ctx, r.db, selectIncidents(q))
}

// bodies runs a query whose one column is the JSON of a T.
func bodies[T any](ctx context.Context, db runner, query statement) ([]T, error) {
	var values []T
	query.each = func(from scanner) error {
		var body []byte
		if err := from.Scan(&body); err != nil {
			return err
		}
		value, err := decode[T](body)
		values = append(values, value)
		return err
	}
	err := db.run(ctx, query)
	return values, err
}

func (r reads) Counts(ctx context.Context, since, until time.Time) (map[store.Counter]int64, error) {
	counts := map[store.Counter]int64{}
	err := r.db.run(ctx, statement{
		`SELECT start, name, total FROM counters WHERE start >= $1 AND start < $2`, []any{since.Unix(), until.Unix()},
		func(from scanner) error {
			var c store.Counter
			var total int64
			err := from.Scan(&c.Start, &c.Name, &total)
			counts[c] += total
			return err
		},
	})
	return counts, err
}
