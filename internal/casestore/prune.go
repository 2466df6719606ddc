package casestore

import (
	"context"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	pruneKey = "prune-background"
	// A pass reads all old incidents that are still new, so one is made only every pruneInterval.
	pruneInterval = 6 * time.Hour
	prunePage     = 200
	// pruneBatch incidents, with their copies, fit in one DynamoDB transaction.
	pruneBatch = 40
)

// prunePass lets a pass that was interrupted go on, in any process.
type prunePass struct {
	Cursor   string    `json:"cursor,omitempty"`
	Finished time.Time `json:"finished,omitzero"`
}

// PruneBackground deletes the background incidents that nobody has touched, and whose last event is older than retention.
func (s *Store) PruneBackground(ctx context.Context, retention time.Duration) error {
	now := s.DB.Now()
	pass, _, err := store.Read[prunePass](ctx, s.DB, pruneKey)
	if err != nil || now.Sub(pass.Finished).Abs() < pruneInterval {
		return err
	}
	before := now.Add(-retention)
	for {
		page := store.Page{Until: before, Cursor: pass.Cursor, Limit: prunePage}
		incidents, err := s.DB.Incidents(ctx, store.IncidentQuery{Status: incident.New, Page: page})
		if err != nil {
			return err
		}
		last := len(incidents) < prunePage
		if last {
			pass = &prunePass{Finished: now}
		} else {
			pass = &prunePass{Cursor: incidents[len(incidents)-1].ID}
		}
		if err := s.prune(ctx, incidents, before); err != nil {
			return err
		}
		err = s.DB.Update(ctx, func(tx *store.Tx) error {
			store.Put(tx, pruneKey, pass, store.Options{})
			return nil
		})
		if err != nil || last {
			return err
		}
	}
}

func (s *Store) prune(ctx context.Context, incidents []incident.Incident, before time.Time) error {
	incidents = slices.DeleteFunc(incidents, func(inc incident.Incident) bool { return !prunable(&inc, before) })
	for batch := range slices.Chunk(incidents, pruneBatch) {
		err := s.DB.Update(ctx, func(tx *store.Tx) error {
			for _, listed := range batch {
				// The list may lag, and someone may have touched the incident since.
				if inc := tx.Incident(listed.ID); inc != nil && prunable(inc, before) {
					tx.DeleteIncident(inc.ID)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func prunable(inc *incident.Incident, before time.Time) bool {
	return inc.Background && inc.Status == incident.New && inc.Note == "" && inc.LastSeen.Before(before)
}
