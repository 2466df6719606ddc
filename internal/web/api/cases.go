package api

import (
	"net/http"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/login"
)

func (s *Server) listCases(w http.ResponseWriter, r *http.Request) error {
	q := s.query(r)
	filter := casestore.Query{
		Page: q.timedPage(), Resource: q.lower("resource"), App: callerOf(r).app,
		Withdrawn: q.oneOf("withdrawn", "true", "false") == "true",
	}
	q.into("verdict", &filter.Verdict)
	q.into("severity", &filter.Severity)
	q.into("status", &filter.Status)
	if err := q.err(); err != nil {
		return err
	}
	found, err := s.Cases.List(r.Context(), filter)
	if err != nil {
		return err
	}
	found, next := cut(found, filter.Page, func(c *cases.Case) string { return c.ID })
	return writeJSON(w, http.StatusOK, struct {
		Cases []cases.Case `json:"cases"`
		Next  string       `json:"next"`
	}{found, next})
}

// findCase returns the case in the request's path, if the caller may see it.
func (s *Server) findCase(r *http.Request) (cases.Case, error) {
	c, err := s.Cases.Get(r.Context(), login.Text(r.PathValue("id")))
	if err == nil && !casestore.OnlyOf(callerOf(r).app, c.Evidence) {
		err = casestore.ErrNotFound
	}
	return c, err
}

func (s *Server) getCase(w http.ResponseWriter, r *http.Request) error {
	c, err := s.findCase(r)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, c)
}

func (s *Server) patchCase(w http.ResponseWriter, r *http.Request) error {
	change, err := readChange(w, r)
	if err != nil {
		return err
	}
	if _, err := s.findCase(r); err != nil {
		return err
	}
	c, err := s.Cases.Review(r.Context(), login.Text(r.PathValue("id")), change)
	if err != nil {
		return err
	}
	s.audit(r, entry(r, "review", c.ID, string(c.Status)))
	return writeJSON(w, http.StatusOK, c)
}
