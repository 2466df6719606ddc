package api

import "net/http"

func (s *Server) stats(http.ResponseWriter, *http.Request) error {
	return fail(http.StatusNotImplemented, "not built")
}
