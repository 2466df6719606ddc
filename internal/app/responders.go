package app

import (
	"context"

	"github.com/knockwatch/knockwatch/internal/respond"
)

// Responders is the worker, and a check for each responder that is set up.
type Responders struct {
	Worker *respond.Worker
	Checks []Check
}

// Check is a responder under the key of its settings.
type Check struct {
	Key string
	respond.Checker
}

// Responders builds what the settings ask for. It reads AWS's configuration only
// once something needs it, and calls nothing.
func (a *App) Responders(ctx context.Context) (*Responders, error) {
	return &Responders{Worker: &respond.Worker{Planner: a.Engine.Planner, DB: a.DB, Log: a.Log}}, nil
}
