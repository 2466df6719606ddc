package server

import (
	"context"
	"time"

	"github.com/knockwatch/knockwatch/internal/web/admin"
)

// rollUpInterval accounts for most of the delay before an attempt appears in the live log.
const rollUpInterval = 200 * time.Millisecond

// dashboard adds the operator's pages.
func (s *server) dashboard(ctx context.Context) error {
	pages := &admin.Server{
		DB: s.DB, Engine: s.Engine, Portal: s.portal, Accounts: s.accounts, Log: s.Log, URL: s.Config.URL, Credits: s.Credits(),
		Files: s.follower.Status, Parts: s.health.Parts, Stats: s.Stats, Stopping: ctx,
		Queue: s.Queue, Blocks: s.Blocks, Locks: s.Locks, CanMail: s.Config.SMTP.Host != "",
		Cases: s.Cases, Owners: s.Owners, Rules: s.Config.Rules, GateLockDuration: s.Config.Risk.LockDuration,
		WebhookMissesCases: s.Config.Notify.WebhookMissesCases(),
	}
	s.every(ctx, rollUpInterval, "roll up the figures", func() error { return s.Stats.RollUp(ctx) })
	return pages.Register(s.mux)
}
