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
	incidents, err := s.visibleIncidents(r, filter)
	if err != nil {
		return err
	}
	incidents, next := cut(incidents, filter.Page, func(inc *incident.Incident) string { return inc.ID })
	return writeJSON(w, http.StatusOK, struct {
		Incidents []incident.Incident `json:"incidents"`
		Next      string              `json:"next"`
	}{incidents, next})
}

// visibleIncidents reads pages from the store until it has filled one with incidents that the caller may see.
func (s *Server) visibleIncidents(r *http.Request, filter store.IncidentQuery) ([]incident.Incident, error) {
	var visible []incident.Incident
	wanted := filter.Limit
	for {
		page, err := s.DB.Incidents(r.Context(), filter)
		if err != nil {
			return nil, err
		}
		for _, inc := range page {
			if len(visible) < wanted && callerOf(r).canSee(&inc) {
				visible = append(visible, inc)
			}
		}
		if len(visible) == wanted || len(page) < filter.Limit {
			return visible, nil
		}
		filter.Cursor = page[len(page)-1].ID
		filter.Limit = maxLimit
	}
}

// findIncident returns the incident in the request's path, if the caller may see it.
func (s *Server) findIncident(r *http.Request) (*incident.Incident, error) {
	inc, err := s.DB.Incident(r.Context(), login.Text(r.PathValue("id")))
	if err == nil && !callerOf(r).canSee(&inc) {
		err = store.ErrNotFound
	}
	if err != nil {
		return nil, fmt.Errorf("an incident with that id: %w", err)
	}
	return &inc, nil
}

func (s *Server) getIncident(w http.ResponseWriter, r *http.Request) error {
	inc, err := s.findIncident(r)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, inc)
}

// readChange reads the body of a PATCH of an incident or a case.
func readChange(w http.ResponseWriter, r *http.Request) (incident.Change, error) {
	change, err := readJSON[incident.Change](w, r)
	switch {
	case err != nil:
		return change, err
	case change == incident.Change{}:
		return change, fail(http.StatusBadRequest, "give a status, a note or both")
	case change.Note != nil && len(*change.Note) > login.MaxField:
		return change, fail(http.StatusBadRequest, "the note is over %d bytes", login.MaxField)
	}
	return change, nil
}

func (s *Server) patchIncident(w http.ResponseWriter, r *http.Request) error {
	change, err := readChange(w, r)
	if err != nil {
		return err
	}
	if _, err := s.findIncident(r); err != nil {
		return err
	}
	inc, err := s.Engine.Review(r.Context(), login.Text(r.PathValue("id")), change)
	if err != nil {
		return err
	}
	s.audit(r, entry(r, "review", inc.ID, string(inc.Status)))
	return writeJSON(w, http.StatusOK, inc)
}
