package engine

import (
	"cmp"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

// LockAccount has the gate refuse an account's unknown devices on an operator's
// word, for d or, if that is zero, the configured time.
func (en *Engine) LockAccount(tx *store.Tx, who login.Principal, d time.Duration) (AccountLock, error) {
	b := en.live(tx)
	if d > b.grace { // the record is kept no longer
		return AccountLock{}, &respond.RefusedError{Reason: "an account can be locked for at most " + duration.Format(b.grace)}
	}
	g, _ := store.Get[guard](tx, guardKey(&who))
	g.LockedAt, g.LockedUntil, g.IncidentID = tx.Now, tx.Now.Add(cmp.Or(d, en.Gate.LockDuration)), ""
	g.OrderedUntil = g.LockedUntil
	b.putGuard(&who, g)
	return g.AccountLock, nil
}
