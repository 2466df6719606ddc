package account

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

// clockSkew is how far the clocks of two servers may differ.
const clockSkew = 2 * time.Minute

// within reports whether less than d has passed since start. A start in the future means
// that the clock was set back. The true age is then unknown, so it counts as too old.
func within(now, start time.Time, d time.Duration) bool {
	age := now.Sub(start)
	return age < d && age > -clockSkew
}

// clockWatch compares the wall clock with the monotonic clock, which nobody can set.
type clockWatch struct {
	mu        sync.Mutex
	wall      time.Time
	monotonic time.Time
}

// followClock keeps the ages of sessions true. If the wall clock has been set back since
// the last call, it moves the times of all sessions back by as much.
func (a *Accounts) followClock(ctx context.Context) error {
	w := &a.clock
	w.mu.Lock()
	defer w.mu.Unlock()
	wall, monotonic := a.DB.Now().Round(0), time.Now()
	setBack := monotonic.Sub(w.monotonic) - wall.Sub(w.wall)
	if !w.wall.IsZero() && setBack >= clockSkew {
		if err := a.moveSessionsBack(context.WithoutCancel(ctx), setBack); err != nil {
			return err // the next call tries again; moving a session twice only shortens it
		}
	}
	w.wall, w.monotonic = wall, monotonic
	return nil
}

func (a *Accounts) moveSessionsBack(ctx context.Context, d time.Duration) error {
	users, err := a.List(ctx, "", 0)
	if err != nil {
		return err
	}
	for _, listed := range users {
		if len(listed.Sessions) == 0 {
			continue
		}
		err := a.change(ctx, listed.Email, func(_ *store.Tx, u *User) error {
			for i := range u.Sessions {
				s := &u.Sessions[i]
				s.ProvedAt = s.lastProof().Add(-d)
				s.CreatedAt = s.CreatedAt.Add(-d)
				s.LastSeen = s.LastSeen.Add(-d)
			}
			return nil
		})
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
	}
	return nil
}
