package api

import (
	"net/http"

	"github.com/knockwatch/knockwatch/internal/engine"
)

func (s *Server) campaignAccounts(w http.ResponseWriter, r *http.Request) error {
	q := s.query(r)
	page := q.page()
	if err := q.err(); err != nil {
		return err
	}
	inc, err := s.findIncident(r)
	if err != nil {
		return err
	}
	accounts, err := s.Engine.CampaignAccounts(r.Context(), inc.ID, page.Cursor, page.Limit)
	if err != nil {
		return err
	}
	accounts, next := cut(accounts, page, (*engine.CampaignAccount).Cursor)
	return writeJSON(w, http.StatusOK, struct {
		Accounts []engine.CampaignAccount `json:"accounts"`
		Next     string                   `json:"next"`
	}{accounts, next})
}
