package app

import (
	"context"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const backlogResponder = "case-backlog"

func scheduleBacklog(tx *store.Tx, name string) { respond.Schedule(tx, backlogResponder, name, tx.Now) }

// caseBacklog finishes the changes to cases that did not fit in their event's transaction.
func (a *App) caseBacklog() respond.Responder {
	handle := func(ctx context.Context, lease *respond.Lease) (next respond.Next, err error) {
		for more := true; more && err == nil; {
			if err = ctx.Err(); err == nil {
				err = lease.Update(ctx, func(tx *store.Tx) { more = a.Cases.CatchUp(tx, lease.Name) })
			}
		}
		return next, err
	}
	return respond.Responder{Info: respond.Info{Name: backlogResponder, Mode: respond.Enforce}, Handle: handle}
}
