package server

import (
	"context"
	"time"
)

// watchTimestamps shows on the health page which sources send events dated in the
// future, until ctx ends. The engine logs them itself.
func (s *server) watchTimestamps(ctx context.Context) {
	for ctx.Err() == nil {
		now := s.DB.Now()
		s.health.Report("check the timestamps of events", now, s.Engine.FutureEventsProblem(now))
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	}
}
