package api

import (
	"errors"
	"net/http"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/stats"
	"github.com/knockwatch/knockwatch/internal/store"
)

func (s *Server) stats(w http.ResponseWriter, r *http.Request) error {
	q := s.query(r)
	since, until := q.time("since"), q.time("until")
	if err := q.err(); err != nil {
		return err
	}
	if q.values.Get("since") == "" {
		since = until.Add(-duration.Day)
		if until.IsZero() {
			since = q.now.Add(-duration.Day)
		}
	}
	report, err := s.Stats.Read(r.Context(), since, until)
	if errors.Is(err, stats.ErrRange) {
		return fail(http.StatusBadRequest, "%v", err)
	} else if err != nil {
		return err
	}
	open, openErr := s.Engine.Open(r.Context(), s.Blocks, s.Locks)
	withBackground, incidentsErr := s.Engine.OpenIncidents(r.Context(), store.IncidentQuery{})
	openCases, casesErr := s.Cases.CountOpen(r.Context(), engine.OpenLimit)
	if err := errors.Join(openErr, incidentsErr, casesErr); err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, struct {
		*stats.Report
		Cases     map[cases.Verdict]int `json:"open_cases"`
		Incidents int                   `json:"open_incidents"`
		Waiting   int                   `json:"waiting_incidents"`
		Blocks    int                   `json:"blocks"`
		Locks     int                   `json:"locks"`
	}{report, openCases, len(withBackground), len(open.Incidents), open.Blocks, open.Locks})
}
