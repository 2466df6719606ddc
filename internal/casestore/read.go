package casestore

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Query filters cases by when they were created, to the second, and by their
// fields. An empty field matches all. A case's cursor is its id.
type Query struct {
	store.Page
	Verdict   cases.Verdict
	Severity  incident.Severity
	Status    incident.Status
	Resource  string
	Address   string
	App       string // only cases whose accounts are all of this application
	Open      bool   // only those that wait for a decision
	Withdrawn bool   // the withdrawn cases instead of the others
}

func (q *Query) lists() []string {
	byStatus := []string{openList, closedList}
	switch {
	case q.Withdrawn:
		return []string{withdrawnList}
	case q.Open, q.Status == incident.New, q.Status == incident.Acknowledged:
		byStatus = []string{openList}
	case q.Status != "":
		byStatus = []string{closedList}
	}
	var lists []string
	for _, verdict := range cases.Verdicts() {
		for _, list := range byStatus {
			if q.Verdict == "" || q.Verdict == verdict {
				lists = append(lists, listOf(list, verdict))
			}
		}
	}
	return lists
}

func (q *Query) match(r *cases.Record) bool {
	return (q.Verdict == "" || q.Verdict == r.Verdict()) &&
		(q.Severity == "" || q.Severity == r.Severity()) &&
		(q.Status == "" || q.Status == r.Status) &&
		(q.Resource == "" || slices.Contains(r.Resources(), q.Resource)) &&
		(q.Address == "" || slices.Contains(r.Addresses(), q.Address)) &&
		OnlyOf(q.App, r.Evidence)
}

// OnlyOf reports whether all of the evidence is about one application. An empty app matches all.
func OnlyOf(app string, evidence []cases.Evidence) bool {
	return app == "" || !slices.ContainsFunc(evidence, func(e cases.Evidence) bool { return e.Who.App != app })
}

// Records lists up to q.Limit cases, newest first, without their stories.
func (s *Store) Records(ctx context.Context, q Query) ([]cases.Record, error) {
	const pageSize = 200
	// "~" sorts after the rest of any id from the same second.
	var bounds store.ListQuery
	if !q.Until.IsZero() {
		bounds.After = newestFirst(cases.IDPrefix(q.Until)) + "~"
	}
	if !q.Since.IsZero() {
		bounds.Before = newestFirst(cases.IDPrefix(q.Since)) + "~"
	}
	bounds.After = max(bounds.After, newestFirst(q.Cursor))

	var found []cases.Record
	for _, list := range q.lists() {
		page, matches := bounds, 0
		page.List, page.Limit = list, min(q.Limit, pageSize)
		for matches < q.Limit {
			records, err := store.List[cases.Record](ctx, s.DB, page)
			if err != nil {
				return nil, err
			}
			for _, r := range records {
				page.After = newestFirst(r.ID)
				if q.match(&r) {
					found = append(found, r)
					matches++
				}
			}
			if len(records) < page.Limit {
				break
			}
			page.Limit = pageSize
		}
	}
	slices.SortFunc(found, func(a, b cases.Record) int { return strings.Compare(b.ID, a.ID) })
	found = slices.CompactFunc(found, func(a, b cases.Record) bool { return a.ID == b.ID }) // closed between the two reads
	return found[:min(len(found), q.Limit)], nil
}

// CountOpen counts the cases that wait for a decision, up to limit for each verdict.
func (s *Store) CountOpen(ctx context.Context, limit int) (map[cases.Verdict]int, error) {
	counts := map[cases.Verdict]int{}
	for _, verdict := range cases.Verdicts() {
		records, err := s.DB.List(ctx, store.ListQuery{List: listOf(openList, verdict), Limit: limit})
		if err != nil {
			return nil, err
		}
		counts[verdict] = len(records)
	}
	return counts, nil
}

// List is [Store.Records] with each case's story.
func (s *Store) List(ctx context.Context, q Query) ([]cases.Case, error) {
	records, err := s.Records(ctx, q)
	if err != nil {
		return nil, err
	}
	described := make([]cases.Case, len(records))
	return described, s.DB.View(ctx, func(tx *store.Tx) error {
		for i := range records {
			described[i] = s.Describe(tx, &records[i])
		}
		return nil
	})
}

// Get returns one case, or [store.ErrNotFound].
func (s *Store) Get(ctx context.Context, id string) (c cases.Case, err error) {
	err = s.DB.View(ctx, func(tx *store.Tx) error {
		r := Load(tx, id)
		if r == nil {
			return ErrNotFound
		}
		c = s.Describe(tx, r)
		return nil
	})
	return c, err
}

// ErrNotFound wraps [store.ErrNotFound].
var ErrNotFound = fmt.Errorf("a case with that id: %w", store.ErrNotFound)

// Describe tells the story of a case, with its incidents as they are now.
func (s *Store) Describe(tx *store.Tx, r *cases.Record) cases.Case {
	var incidents []incident.Incident
	for _, id := range r.Incidents() {
		if inc := tx.Incident(id); inc != nil {
			incidents = append(incidents, *inc)
		}
	}
	setting := s.Setting()
	if s.Enforced != nil {
		setting.Enforced = func(addr netip.Addr, app, host string) string { return s.Enforced(tx, addr, app, host) }
	}
	return r.Describe(incidents, setting)
}
