package api

import (
	"fmt"
	"net/http"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

func (s *Server) listIncidents(w http.ResponseWriter, r *http.Request) error {
	q := s.query(r)
	filter := store.IncidentQuery{
		Page: q.timedPage(), Rule: q.lower("rule"), Resource: q.lower("resource"),
		Withdrawn: q.oneOf("withdrawn", "true", "false") == "true",
	}
	q.into("severity", &filter.Severity)
	q.into("status", &filter.Status)
	if err := q.err(); err != nil {
		return err
	}
	incidents, err := s.DB.Incidents(r.Context(), filter)
	if err != nil {
		return err
	}
	incidents, next := cut(incidents, filter.Page, func(inc *incident.Incident) string { return inc.ID })
	return writeJSON(w, http.StatusOK, struct {
		Incidents []incident.Incident `json:"incidents"`
		Next      string              `json:"next"`
	}{incidents, next})
}

func (s *Server) getIncident(w http.ResponseWriter, r *http.Request) error {
	inc, err := s.DB.Incident(r.Context(), login.Text(r.PathValue("id")))
	if err != nil {
		return fmt.Errorf("an incident with that id: %w", err)
	}
	return writeJSON(w, http.StatusOK, inc)
}

func (s *Server) patchIncident(w http.ResponseWriter, r *http.Request) error {
	change, err := readJSON[incident.Change](w, r)
	if err != nil {
		return err
	}
	if change == (incident.Change{}) {
		return fail(http.StatusBadRequest, "give a status, a note or both")
	}
	if change.Note != nil && len(*change.Note) > login.MaxField {
		return fail(http.StatusBadRequest, "the note is over %d bytes", login.MaxField)
	}
	inc, err := s.Engine.Review(r.Context(), login.Text(r.PathValue("id")), change)
	if err != nil {
		return err
	}
	s.audit(r, entry(r, "review", inc.ID, string(inc.Status)))
	return writeJSON(w, http.StatusOK, inc)
}
