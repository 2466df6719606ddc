package lock

import (
	"context"
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Provider locks and unlocks the accounts of one system. Calling a method twice
// must do no more than calling it once.
type Provider interface {
	Settings() ProviderSettings
	// Owns reports whether the principal is an account of this system.
	Owns(who login.Principal) bool
	// Exempt returns why the settings rule out locking the principal, or "". It calls nothing.
	Exempt(who login.Principal) string
	// Terms decides how a new lock is applied. known lists the networks that the
	// owner has signed in from, the most recent first. It calls nothing.
	Terms(who login.Principal, known []netip.Prefix) Terms

	// Verify asks the system whether the account can be locked, and returns a
	// [respond.SkipError] if it cannot or must not be. It changes nothing.
	Verify(ctx context.Context, r *Record) error
	// Lock locks the account until r.Until. The note, if any, is shown on the action.
	Lock(ctx context.Context, r *Record) (note string, err error)
	// Unlock undoes Lock and any follow-up. It is not an error if there is nothing to undo.
	Unlock(ctx context.Context, r *Record) error
}

// ProviderSettings describes a provider. Its Name should be like "lock-okta".
type ProviderSettings struct {
	respond.Info
	// Section is the key of its settings, such as "respond.iam".
	Section string
	// Duration is how long a lock lasts, and MaxLocks how many there can be at once.
	Duration time.Duration
	MaxLocks int
}

// Observing is why nothing is done in observe mode.
func (s ProviderSettings) Observing() string { return s.Section + ".mode is observe" }

// Terms are a provider's choices for one lock. They are stored with the lock, so
// that it is undone the same way after the settings change. Only the provider reads them.
type Terms struct {
	Profile string // shown to operators
	Policy  string
	Spare   []netip.Prefix
}

// FollowUpper is a [Provider] that does more once an account is locked.
type FollowUpper interface {
	// PlanFollowUp is called in the transaction that records the lock as applied.
	PlanFollowUp(tx *store.Tx, r *Record)
	// FollowUp is called while the account is locked and FollowUpAction is set. It
	// runs in the lock's own job, so it never overlaps with the unlock.
	FollowUp(ctx context.Context, job *Job) error
}
