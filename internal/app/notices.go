package app

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/knockwatch/knockwatch/internal/respond/notice"
	"github.com/knockwatch/knockwatch/internal/store"
)

// ChooseNotices settles notify.by, if it is not set, by which release made the
// store. Call it before the first event.
func (a *App) ChooseNotices(ctx context.Context) error {
	if a.Config.Notify.By != "" {
		return nil
	}
	origin, err := a.DB.Records(ctx, []string{store.OriginKey})
	if err != nil {
		return err
	}
	a.notices.ByIncident = len(origin) == 0
	if a.notices.ByIncident {
		a.Log.Info("an earlier release made this store, so mail and Slack still send incidents; set notify.by to case for fewer notices")
	}
	return nil
}

// SendReports queues the digest if it is due, and reports sources that have fallen silent. Call it every minute or so.
func (a *App) SendReports(ctx context.Context) error {
	digest := notice.Digest{Notices: a.notices, Stats: a.Stats, Every: a.Config.Notify.Digest, Zone: cmp.Or(a.Config.Zone(), time.UTC)}
	silence := notice.Silence{Notices: a.notices, Stats: a.Stats, PortalApp: a.Config.Portal.App, Log: a.Log}
	return errors.Join(silence.Check(ctx), digest.QueueIfDue(ctx))
}

// Prune frees what has expired and, with prune_background, the old background incidents.
func (a *App) Prune(ctx context.Context) error {
	err := a.DB.Prune(ctx, a.DB.Now())
	if err != nil || !a.Config.PruneBackground {
		return err
	}
	return a.Cases.PruneBackground(ctx, a.Config.Retention)
}
