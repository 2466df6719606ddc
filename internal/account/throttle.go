package account

import (
	"context"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// ErrThrottled is returned for what has been tried too often.
const ErrThrottled Refusal = "that was tried too often; wait a while and try again"

// uses are the times at which something limited was done.
type uses struct {
	Times []time.Time `json:"times"`
}

func throttleKey(what ...string) string { return "throttle/" + login.Hash(what...) }

// take counts one more use, unless limit of them lie within the window.
func take(tx *store.Tx, limit int, window time.Duration, what ...string) bool {
	u, _ := store.Get[uses](tx, throttleKey(what...))
	u.Times = slices.DeleteFunc(u.Times, func(t time.Time) bool { return tx.Now.Sub(t) >= window })
	if len(u.Times) >= limit {
		return false
	}
	u.Times = append(u.Times, tx.Now)
	store.Put(tx, throttleKey(what...), u, store.Options{Expires: tx.Now.Add(window)})
	return true
}

// Throttle counts one more use of what the words name, or returns [ErrThrottled]
// when limit of them lie within the window.
func (a *Accounts) Throttle(ctx context.Context, limit int, window time.Duration, what ...string) error {
	return a.Engine.DB.Update(ctx, func(tx *store.Tx) error {
		if !take(tx, limit, window, what...) {
			return ErrThrottled
		}
		return nil
	})
}

// Forgive starts the count of [Accounts.Throttle] anew.
func (a *Accounts) Forgive(ctx context.Context, what ...string) error {
	return a.Engine.DB.Update(ctx, func(tx *store.Tx) error {
		tx.Delete(throttleKey(what...))
		return nil
	})
}
