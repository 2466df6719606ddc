package server

import "context"

// dashboard adds the operator's pages.
func (s *server) dashboard(context.Context) error { return nil }
