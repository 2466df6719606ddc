package sqlstore

import (
	"context"
	"database/sql"
	"encoding/json"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
)

func (s *session) apply(ctx context.Context, c *store.Changes) error {
	for _, record := range c.Records {
		if err := s.putRecord(ctx, record); err != nil {
			return err
		}
	}
	for i := range c.Attempts {
		if err := s.putAttempt(ctx, &c.Attempts[i]); err != nil {
			return err
		}
	}
	for i := range c.Incidents {
		if err := s.putIncident(ctx, &c.Incidents[i]); err != nil {
			return err
		}
	}
	for counter, n := range c.Counts {
		if err := s.exec(ctx, `INSERT INTO counters (start, name, total) VALUES ($1, $2, $3)
			ON CONFLICT (start, name) DO UPDATE SET total = counters.total + excluded.total`,
			counter.Start, counter.Name, n); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) putRecord(ctx context.Context, r store.Record) error {
	if r.Value == nil {
		return s.exec(ctx, `DELETE FROM records WHERE key = $1`, r.Key)
	}
	return s.exec(ctx, `INSERT INTO records (key, value, expires, list, sort) VALUES ($1, $2, $3, NULLIF($4, ''), NULLIF($5, ''))
		ON CONFLICT (key) DO UPDATE SET value = excluded.value, expires = excluded.expires, list = excluded.list, sort = excluded.sort`,
		r.Key, string(r.Value), sql.NullInt64{Int64: r.Expires.UnixMicro(), Valid: !r.Expires.IsZero()}, r.List, r.Sort)
}

func (s *session) putAttempt(ctx context.Context, a *store.Attempt) error {
	body, err := json.Marshal(&a.Event)
	if err != nil {
		return err
	}
	return s.exec(ctx, `INSERT INTO attempts (id, sort, app, resource, client, outcome, expires, body) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
		ON CONFLICT (id) DO UPDATE SET sort = excluded.sort, app = excluded.app, resource = excluded.resource,
			client = excluded.client, outcome = excluded.outcome, expires = excluded.expires, body = excluded.body`,
		a.ID, store.AttemptCursor(&a.Event), a.App, a.Resource(), store.AttemptClient(&a.Event), string(a.Outcome),
		a.Expires.UnixMicro(), string(body))
}

func (s *session) putIncident(ctx context.Context, inc *incident.Incident) error {
	body, err := json.Marshal(inc)
	if err != nil {
		return err
	}
	return s.exec(ctx, `INSERT INTO incidents (id, rule, resource, severity, status, withdrawn, body) VALUES ($1, $2, $3, $4, $5, $6, $7)
		ON CONFLICT (id) DO UPDATE SET resource = excluded.resource, severity = excluded.severity,
			status = excluded.status, withdrawn = excluded.withdrawn, body = excluded.body`,
		inc.ID, inc.Rule, inc.Resource, string(inc.Severity), string(inc.Status), inc.Withdrawn != "", string(body))
}

// pruneSome deletes few enough rows that other writers hardly wait, and tells
// whether it found any.
func (s *session) pruneSome(ctx context.Context, now time.Time) (bool, error) {
	records, err := s.affected(ctx, `DELETE FROM records WHERE key IN (SELECT key FROM records WHERE expires <= $1 LIMIT 1000)`, now.UnixMicro())
	if err != nil {
		return false, err
	}
	attempts, err := s.affected(ctx, `DELETE FROM attempts WHERE id IN (SELECT id FROM attempts WHERE expires <= $1 LIMIT 1000)`, now.UnixMicro())
	return records+attempts > 0, err
}
