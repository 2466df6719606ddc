package app

import (
	"context"
	"log/slog"

	"github.com/knockwatch/knockwatch/internal/incident"
)

// LogUpdate writes a message of the feed to the log.
func (a *App) LogUpdate(ctx context.Context, u incident.Update) {
	if u.Action == nil {
		a.Log.Info(u.Type, "severity", u.Severity, "resource", u.Resource, "ip", u.Meta.IP, "incident", u.IncidentID)
		return
	}
	level := slog.LevelInfo
	switch state := u.Action.State; {
	case state == incident.Failed:
		level = slog.LevelError
	case state == incident.Skipped && u.Action.Kind == incident.Mail:
		level = slog.LevelWarn
	case state == incident.Triggered || state == incident.Running:
		level = slog.LevelDebug
	}
	a.Log.Log(ctx, level, "action", "state", u.Action.State, "detail", u.Action.Detail, "reason", u.Action.Reason, "incident", u.IncidentID)
}
