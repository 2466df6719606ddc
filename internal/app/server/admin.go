package server

import (
	"context"
	"time"
)

// rollUpPause is most of the time that an attempt takes to reach the live log.
const rollUpPause = 200 * time.Millisecond

// dashboard adds the operator's pages.
func (s *server) dashboard(ctx context.Context) error {
	s.every(ctx, rollUpPause, "roll up the figures", func() error { return s.Engine.Stats().RollUp(ctx) })
	return nil
}
