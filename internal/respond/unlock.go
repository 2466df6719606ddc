package respond

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// unlockWait outlasts the lease of a worker that has died.
	unlockWait = 2*leaseTime + 3*time.Second
	// headStart is left to a running server, whose AWS credentials an operator's shell may lack.
	headStart = 3 * idlePoll
)

// Unlock lifts a lock and waits until it is gone. It does the work itself unless
// another worker gets there first, so it also serves when none is running. When
// it fails, the unlock stays stored and workers go on trying.
func (w *Worker) Unlock(ctx context.Context, user IAMUser) error {
	if _, err := store.Do(ctx, w.DB, func(tx *store.Tx) (Lock, error) { return LiftLock(tx, user) }); err != nil {
		return err
	}
	var failure error
	for began := time.Now(); ; time.Sleep(idlePoll / 5) {
		if time.Since(began) > headStart {
			r, err := lease(ctx, w.DB, laneLock, user.key())
			if err != nil {
				return err
			}
			if r != nil {
				failure = w.execute(ctx, r, w.runLock)
			}
		}
		l, _, err := store.Read[lock](ctx, w.DB, "lock/"+user.key())
		if err != nil || l.State != Lifting {
			return err
		}
		if permanent(failure) || time.Since(began) > unlockWait {
			return fmt.Errorf("the lock is not lifted yet, and serve will keep trying: %w", cmp.Or(failure, w.obstacle(ctx, l)))
		}
	}
}

// obstacle tells what stopped another worker from lifting the lock.
func (w *Worker) obstacle(ctx context.Context, l *lock) error {
	return w.DB.View(ctx, func(tx *store.Tx) error {
		if _, a := l.UnlockAction.find(tx); a != nil && a.Reason != "" {
			return errors.New(a.Reason)
		}
		return errors.New("AWS has not answered")
	})
}
