package server

import (
	"context"
	"time"

	"github.com/knockwatch/knockwatch/internal/web/admin"
)

// rollUpPause is most of the time that an attempt takes to reach the live log.
const rollUpPause = 200 * time.Millisecond

// dashboard adds the operator's pages.
func (s *server) dashboard(ctx context.Context) error {
	pages := &admin.Server{
		DB: s.DB, Engine: s.Engine, Portal: s.portal, Accounts: s.accounts, Log: s.Log, URL: s.Config.URL, Credits: s.Credits(),
		Files: s.follower.Status, Parts: s.health.Parts, Stopping: ctx,
		Queue: s.Queue, Blocks: s.Blocks, Locks: s.Locks, CanMail: s.Config.SMTP.Host != "",
	}
	s.every(ctx, rollUpPause, "roll up the figures", func() error { return s.Engine.Stats().RollUp(ctx) })
	return pages.Register(s.mux)
}
