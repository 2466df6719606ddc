package api

import "net/http"

func (s *Server) campaignAccounts(http.ResponseWriter, *http.Request) error {
	return fail(http.StatusNotImplemented, "not built")
}
