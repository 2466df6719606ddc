// Package memory is the store that keeps nothing past the process: see [New].
package memory

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Store is a [store.Backend] with no indexes: a search scans all attempts or incidents.
type Store struct {
	writer sync.Mutex   // held for the whole of a transaction
	mu     sync.RWMutex // guards the maps

	records   map[string]*store.Record
	lists     map[string]map[string]*store.Record // the listed records again, by list and key
	attempts  map[string]*store.Attempt
	incidents map[string]*incident.Incident
	counts    map[store.Counter]int64
}

// New returns an empty store.
func New() *Store {
	return &Store{
		records: map[string]*store.Record{}, lists: map[string]map[string]*store.Record{}, attempts: map[string]*store.Attempt{},
		incidents: map[string]*incident.Incident{}, counts: map[store.Counter]int64{},
	}
}

// Transact implements [store.Backend].
func (s *Store) Transact(ctx context.Context, fn func(store.Reader) (*store.Changes, error)) error {
	s.writer.Lock()
	defer s.writer.Unlock()
	if err := ctx.Err(); err != nil {
		return err
	}
	changes, err := fn(s)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, record := range changes.Records {
		s.remove(record.Key)
		if record.Value != nil || record.Unencoded != nil {
			s.add(new(record))
		}
	}
	for _, a := range changes.Attempts {
		s.attempts[a.ID] = &a
	}
	for _, inc := range changes.Incidents {
		s.incidents[inc.ID] = &inc
	}
	for _, id := range changes.DeletedIncidents {
		delete(s.incidents, id)
	}
	for counter, n := range changes.Counts {
		s.counts[counter] += n
	}
	return nil
}

func (s *Store) add(record *store.Record) {
	s.records[record.Key] = record
	if record.List == "" {
		return
	}
	if s.lists[record.List] == nil {
		s.lists[record.List] = map[string]*store.Record{}
	}
	s.lists[record.List][record.Key] = record
}

func (s *Store) remove(key string) {
	if old := s.records[key]; old != nil {
		delete(s.records, key)
		delete(s.lists[old.List], key)
		if len(s.lists[old.List]) == 0 {
			delete(s.lists, old.List)
		}
	}
}

// Records implements [store.Reader].
func (s *Store) Records(_ context.Context, keys []string) ([]store.Record, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var found []store.Record
	for _, key := range keys {
		if record := s.records[key]; record != nil {
			found = append(found, *record)
		}
	}
	return encode(found)
}

// encode fills in the values that [store.DB.Bulk] left unencoded.
func encode(records []store.Record) (_ []store.Record, err error) {
	for i := range records {
		r := &records[i]
		if r.Unencoded == nil {
			continue
		}
		if r.Value, err = json.Marshal(r.Unencoded); err != nil {
			return nil, fmt.Errorf("encode record %s: %w", r.Key, err)
		}
		r.Unencoded = nil
	}
	return records, nil
}

// Attempt implements [store.Reader].
func (s *Store) Attempt(_ context.Context, id string) (login.Event, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if a := s.attempts[id]; a != nil {
		return a.Event, nil
	}
	return login.Event{}, store.ErrNotFound
}

// Incident implements [store.Reader].
func (s *Store) Incident(_ context.Context, id string) (incident.Incident, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if inc := s.incidents[id]; inc != nil {
		return detach(inc), nil
	}
	return incident.Incident{}, store.ErrNotFound
}

// detach copies the one part of an incident that callers change in place.
func detach(inc *incident.Incident) incident.Incident {
	out := *inc
	out.Actions = slices.Clone(inc.Actions)
	return out
}

// List implements [store.Backend].
func (s *Store) List(_ context.Context, q store.ListQuery) ([]store.Record, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	after, before := q.Bounds()
	var found []store.Record
	for _, record := range s.lists[q.List] {
		if after < record.Sort && record.Sort < before {
			found = append(found, *record)
		}
	}
	slices.SortFunc(found, func(a, b store.Record) int { return strings.Compare(a.Sort, b.Sort) })
	return encode(found[:min(len(found), q.Limit)])
}

// Attempts implements [store.Backend].
func (s *Store) Attempts(_ context.Context, q store.AttemptQuery) ([]login.Event, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var found []login.Event
	for _, a := range s.attempts {
		if q.Match(&a.Event) {
			found = append(found, a.Event)
		}
	}
	slices.SortFunc(found, func(a, b login.Event) int {
		return strings.Compare(store.AttemptCursor(&b), store.AttemptCursor(&a))
	})
	return found[:min(len(found), q.Limit)], nil
}

// Incidents implements [store.Backend].
func (s *Store) Incidents(_ context.Context, q store.IncidentQuery) ([]incident.Incident, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	matches := slices.DeleteFunc(slices.Collect(maps.Values(s.incidents)), func(inc *incident.Incident) bool { return !q.Match(inc) })
	slices.SortFunc(matches, func(a, b *incident.Incident) int { return strings.Compare(b.ID, a.ID) })
	found := make([]incident.Incident, min(len(matches), q.Limit))
	for i := range found {
		found[i] = detach(matches[i])
	}
	return found, nil
}

// Counts implements [store.Backend].
func (s *Store) Counts(_ context.Context, since, until time.Time) (map[store.Counter]int64, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	found := maps.Clone(s.counts)
	maps.DeleteFunc(found, func(c store.Counter, _ int64) bool {
		return c.Start < since.Unix() || c.Start >= until.Unix()
	})
	return found, nil
}

// BatchSize implements [store.Backend].
func (s *Store) BatchSize() int { return 1000 }

// Prune implements [store.Backend].
func (s *Store) Prune(_ context.Context, now time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, r := range s.records {
		if !r.Expires.IsZero() && !r.Expires.After(now) {
			s.remove(key)
		}
	}
	maps.DeleteFunc(s.attempts, func(_ string, a *store.Attempt) bool { return !a.Expires.After(now) })
	return nil
}

// Close implements [store.Backend].
func (s *Store) Close() error { return nil }
