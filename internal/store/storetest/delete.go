package storetest

import (
	"errors"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
)

func testDeleteIncident(s *suite) {
	gone, kept := incident.NewID("rule", "gone", start), incident.NewID("rule", "kept", start)
	put := func(tx *store.Tx, id string) {
		tx.PutIncident(&incident.Incident{ID: id, Rule: "rule", Resource: "sshd/mira", Severity: incident.Low, Status: incident.New})
	}
	listed := func(want int) {
		s.Helper()
		for _, resource := range []string{"", "sshd/mira"} {
			found, err := s.db.Incidents(s.Context(), store.IncidentQuery{Resource: resource, Page: store.Page{Limit: 10}})
			s.must(err)
			if len(found) != want {
				s.Errorf("%d incidents are listed for %q, want %d", len(found), resource, want)
			}
		}
	}
	s.update(func(tx *store.Tx) {
		put(tx, gone)
		put(tx, kept)
	})
	for range 2 {
		s.update(func(tx *store.Tx) {
			tx.DeleteIncident(gone)
			if tx.Incident(gone) != nil {
				s.Error("the transaction still sees the incident")
			}
		})
	}
	if _, err := s.db.Incident(s.Context(), gone); !errors.Is(err, store.ErrNotFound) {
		s.Errorf("reading a deleted incident: %v", err)
	}
	listed(1)
	s.update(func(tx *store.Tx) { put(tx, gone) })
	listed(2)
}
