package server

import "context"

// pages adds the pages for people.
func (s *server) pages(context.Context) (Welcome, error) { return Welcome{}, nil }
