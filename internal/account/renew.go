package account

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

// renewTimeout is how long a request waits for its session's renewal to be stored.
const renewTimeout = 2 * time.Second

// Renew restarts the idle timeout of a session that is in use. It returns
// [ErrStale] if the session has ended. After any other error the session is still
// valid: the store could not be written, and this process remembers the renewal.
func (a *Accounts) Renew(ctx context.Context, l *Login) error {
	now := a.DB.Now()
	if now.Sub(l.Session.LastSeen) < min(renewAfter, a.Idle/10) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, renewTimeout)
	defer cancel()
	err := a.act(ctx, l, func(tx *store.Tx, _ *User, s *Session) error {
		s.LastSeen = tx.Now
		return nil
	})
	if errors.Is(err, ErrStale) || errors.Is(err, store.ErrNotFound) {
		return ErrStale
	}
	if err != nil {
		a.unsaved.add(l.Session.ID, now, a.Idle)
	}
	return err
}

// unsavedRenewals holds the renewals that the store refused, so that sessions in
// use outlast a full disk.
type unsavedRenewals struct {
	mu       sync.Mutex
	lastSeen map[string]time.Time // by session id
}

func (r *unsavedRenewals) add(id string, now time.Time, idle time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.lastSeen == nil {
		r.lastSeen = map[string]time.Time{}
	}
	if _, found := r.lastSeen[id]; !found {
		maps.DeleteFunc(r.lastSeen, func(_ string, seen time.Time) bool { return now.Sub(seen) >= idle })
	}
	r.lastSeen[id] = now
}

func (r *unsavedRenewals) apply(sessions []Session) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, s := range sessions {
		if seen := r.lastSeen[s.ID]; seen.After(s.LastSeen) {
			sessions[i].LastSeen = seen
		}
	}
}
