package account

import (
	"context"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// ErrThrottled is returned when something has been tried too often.
const ErrThrottled Refusal = "that was tried too often; wait a while and try again"

// uses are the times at which a throttled action was done.
type uses struct {
	Times []time.Time `json:"times"`
}

func throttleKey(what ...string) string { return "throttle/" + login.Hash(what...) }

// take counts one more use. It returns false if the window already holds limit uses.
func take(tx *store.Tx, limit int, window time.Duration, what ...string) bool {
	u, _ := store.Get[uses](tx, throttleKey(what...))
	u.Times = slices.DeleteFunc(u.Times, func(t time.Time) bool { return !within(tx.Now, t, window) })
	if len(u.Times) >= limit {
		return false
	}
	u.Times = append(u.Times, tx.Now)
	store.Put(tx, throttleKey(what...), u, store.Options{Expires: tx.Now.Add(window)})
	return true
}

// Throttle counts one more use of the action that what identifies. It returns
// [ErrThrottled] if the window already holds limit uses.
func (a *Accounts) Throttle(ctx context.Context, limit int, window time.Duration, what ...string) error {
	return a.DB.Update(ctx, func(tx *store.Tx) error {
		if !take(tx, limit, window, what...) {
			return ErrThrottled
		}
		return nil
	})
}

// ResetThrottle restarts the count of [Accounts.Throttle].
func (a *Accounts) ResetThrottle(ctx context.Context, what ...string) error {
	return a.DB.Update(ctx, func(tx *store.Tx) error {
		tx.Delete(throttleKey(what...))
		return nil
	})
}
