package api

import (
	"errors"
	"net/http"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/stats"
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
	open, err := s.Engine.Open(r.Context(), s.Blocks, s.Locks)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, struct {
		*stats.Report
		Incidents int `json:"open_incidents"`
		Blocks    int `json:"blocks"`
		Locks     int `json:"locks"`
	}{report, len(open.Incidents), open.Blocks, open.Locks})
}
