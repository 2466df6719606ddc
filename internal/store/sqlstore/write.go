package sqlstore

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// write is a change to one row: the statement, and the row as it is afterwards.
type write struct {
	at ref
	row
	statement
}

// encode returns the writes of c, except for its counts.
func (v *view) encode(c *store.Changes) ([]write, error) {
	writes := make([]write, 0, len(c.Records)+len(c.Attempts)+len(c.Incidents))
	// In order, rows that share a page are written one after another.
	slices.SortFunc(c.Records, func(a, b store.Record) int { return cmp.Compare(a.Key, b.Key) })
	slices.SortFunc(c.Attempts, func(a, b store.Attempt) int { return a.Time.Compare(b.Time) })
	for _, r := range c.Records {
		at := ref{records, r.Key}
		writes = append(writes, write{at, row{r.Value, r.Options}, changeRecord(r, v.seen[at])})
	}
	for i := range c.Attempts {
		a := &c.Attempts[i]
		body, err := json.Marshal(&a.Event)
		if err != nil {
			return nil, err
		}
		outcome := string(a.Outcome)
		if a.Outcome == login.Unknown && a.Decision != nil && a.Decision.Action != login.Deny {
			outcome = "pending"
		}
		writes = append(writes, write{ref{attempts, a.ID}, row{body: body}, command(
			`INSERT INTO attempts (id, sort, app, resource, client, outcome, expires, body) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
			ON CONFLICT (id) DO UPDATE SET sort = excluded.sort, app = excluded.app, resource = excluded.resource,
				client = excluded.client, outcome = excluded.outcome, expires = excluded.expires, body = excluded.body`,
			store.SafeKey(a.ID), store.SafeKey(store.AttemptCursor(&a.Event)), store.SafeKey(a.App), store.SafeKey(a.Resource()),
			store.AttemptClient(&a.Event), outcome, a.Expires.UnixMicro(), string(body))})
	}
	for i := range c.Incidents {
		inc := &c.Incidents[i]
		body, err := json.Marshal(inc)
		if err != nil {
			return nil, err
		}
		writes = append(writes, write{ref{incidents, inc.ID}, row{body: body}, command(
			`INSERT INTO incidents (id, rule, resource, severity, status, withdrawn, background, body) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
			ON CONFLICT (id) DO UPDATE SET resource = excluded.resource, severity = excluded.severity,
				status = excluded.status, withdrawn = excluded.withdrawn, background = excluded.background, body = excluded.body`,
			store.SafeKey(inc.ID), inc.Rule, store.SafeKey(inc.Resource), string(inc.Severity), string(inc.Status),
			inc.Withdrawn != "", inc.Background, string(body))})
	}
	for _, id := range c.DeletedIncidents {
		writes = append(writes, write{ref{incidents, id}, row{}, command(`DELETE FROM incidents WHERE id = $1`, store.SafeKey(id))})
	}
	return writes, nil
}

const (
	// renewRecord is for a record that keeps its position in the indexes, and putRecord for any.
	renewRecord = `INSERT INTO records (key, expires, review, list, sort, body) VALUES ($1, $2, $2, $3, $4, $5)
		ON CONFLICT (key) DO UPDATE SET expires = excluded.expires, body = excluded.body`
	putRecord = renewRecord + `, review = excluded.review, list = excluded.list, sort = excluded.sort`
)

func changeRecord(r store.Record, old row) statement {
	if r.Value == nil {
		return command(`DELETE FROM records WHERE key = $1`, rowKey(r.Key))
	}
	var expires, list, sort any // NULL keeps a row out of their indexes
	if !r.Expires.IsZero() {
		expires = r.Expires.UnixMicro()
	}
	if r.List != "" {
		list, sort = store.SafeKey(r.List), store.SafeKey(r.Sort)
	}
	sql := putRecord
	if old.body != nil && old.List == r.List && old.Sort == r.Sort && old.Expires.IsZero() == r.Expires.IsZero() && !r.Expires.Before(old.Expires) {
		sql = renewRecord
	}
	return command(sql, rowKey(r.Key), expires, list, sort, string(r.Value))
}

// after returns the one statement that does what earlier and then s would do to a row.
func (s statement) after(earlier statement) statement {
	if s.sql == renewRecord && earlier.sql != renewRecord {
		s.sql = putRecord
	}
	return s
}

// addCounts goes in one order, so that two writers of a shard never wait for each other in turn.
func addCounts(counts map[store.Counter]int64, shard int) []statement {
	var statements []statement
	for _, c := range slices.SortedFunc(maps.Keys(counts), func(a, b store.Counter) int {
		return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.Name, b.Name))
	}) {
		if counts[c] != 0 {
			statements = append(statements, command(`INSERT INTO counters (start, name, shard, total) VALUES ($1, $2, $3, $4)
				ON CONFLICT (start, name, shard) DO UPDATE SET total = counters.total + excluded.total`,
				c.Start, store.SafeKey(c.Name), shard, counts[c]))
		}
	}
	return statements
}
