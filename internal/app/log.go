package app

import (
	"context"
	"log/slog"

	"github.com/knockwatch/knockwatch/internal/incident"
)

// LogUpdate writes a message of the feed to the log.
func (a *App) LogUpdate(ctx context.Context, u incident.Update) {
	if u.Action == nil {
		a.Log.Log(ctx, a.routineLevel(ctx, u), u.Type, "severity", u.Severity, "resource", u.Resource, "ip", u.Meta.IP, "incident", u.IncidentID)
		return
	}
	var level slog.Level
	switch state := u.Action.State; {
	case state == incident.Failed:
		level = slog.LevelError
	case state == incident.Skipped && u.Action.Kind == incident.Mail:
		level = slog.LevelWarn
	case state == incident.Triggered || state == incident.Running:
		level = slog.LevelDebug
	default:
		level = a.routineLevel(ctx, u)
	}
	a.Log.Log(ctx, level, "action", "state", u.Action.State, "detail", u.Action.Detail, "reason", u.Action.Reason, "incident", u.IncidentID)
}

// routineLevel keeps background incidents from drowning the cases in the log, unless notices are by incident too.
func (a *App) routineLevel(ctx context.Context, u incident.Update) slog.Level {
	if a.notices.ByIncident {
		return slog.LevelInfo
	}
	if inc, err := a.DB.Incident(ctx, u.IncidentID); err == nil && inc.Background {
		return slog.LevelDebug
	}
	return slog.LevelInfo
}
