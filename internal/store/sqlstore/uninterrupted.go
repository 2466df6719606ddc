package sqlstore

import (
	"context"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// uninterrupted reads on the writer's connection without the caller's
// cancellation: an interrupt there could roll back the whole group.
type uninterrupted struct{ w *session }

func (u uninterrupted) Records(ctx context.Context, keys []string) ([]store.Record, error) {
	return u.w.Records(context.WithoutCancel(ctx), keys)
}

func (u uninterrupted) Attempt(ctx context.Context, id string) (login.Event, error) {
	return u.w.Attempt(context.WithoutCancel(ctx), id)
}

func (u uninterrupted) Incident(ctx context.Context, id string) (incident.Incident, error) {
	return u.w.Incident(context.WithoutCancel(ctx), id)
}
