package server

import "context"

// people is what the pages keep.
type people struct{}

// pages adds the pages for people.
func (s *server) pages(context.Context) (Welcome, error) { return Welcome{}, nil }
