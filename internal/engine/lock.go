package engine

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const accountLockList = "account-locks"

// AccountLock is an application's account on which the gate denies unknown devices for now.
type AccountLock struct {
	App        string    `json:"app"`
	User       string    `json:"user"`
	Until      time.Time `json:"until"`
	IncidentID string    `json:"incident_id,omitempty"`
	// Reason is set by [Engine.AccountLocks].
	Reason string `json:"reason,omitempty"`
}

// AccountLocks lists up to limit of the gate's locks, starting with those that end soonest.
func (en *Engine) AccountLocks(ctx context.Context, limit int) ([]AccountLock, error) {
	query := store.ListQuery{List: accountLockList, After: store.SortTime(en.parts.DB.Now()), Limit: limit}
	budgets, err := store.List[budgetRecord](ctx, en.parts.DB, query)
	locks := make([]AccountLock, len(budgets))
	for i, budget := range budgets {
		lock := budget.AccountLock
		switch {
		case !budget.LockedUntil.Equal(lock.Until):
			lock.Reason = "too many failures"
			lock.IncidentID = "" // it belongs to a lock that ends sooner
		case budget.LockedUntil.Equal(budget.OperatorUntil):
			lock.Reason = "locked by an operator"
		default:
			lock.Reason = "a login very unlike the owner's"
		}
		locks[i] = lock
	}
	return locks, err
}

// LockAccount is an operator's lock. The gate denies the account's unknown devices
// for d or, if d is zero, for the configured time.
func (en *Engine) LockAccount(tx *store.Tx, who login.Principal, d time.Duration) (AccountLock, error) {
	b := en.live(tx)
	if d > b.grace { // the record would expire first
		return AccountLock{}, &respond.RefusedError{Reason: "an account can be locked for at most " + duration.Format(b.grace)}
	}
	key := budgetKey(&who)
	budget := b.loadBudget(key)
	budget.LockedAt = tx.Now
	budget.LockedUntil = tx.Now.Add(cmp.Or(d, en.parts.Gate.LockDuration))
	budget.OperatorUntil = budget.LockedUntil
	budget.IncidentID = ""
	b.putBudget(key, &who, budget)
	return budget.AccountLock, nil
}

// LiftAccountLock lets unknown devices in again, and refills their failure budget.
// It returns [store.ErrNotFound] for an account that is not locked.
func (en *Engine) LiftAccountLock(ctx context.Context, who login.Principal) (AccountLock, error) {
	return store.Do(ctx, en.parts.DB, func(tx *store.Tx) (AccountLock, error) {
		b := en.live(tx)
		key := budgetKey(&who)
		budget := b.loadBudget(key)
		if !budget.Until.After(tx.Now) && !en.parts.Gate.ClosedUntil(&budget.Budget, tx.Now).After(tx.Now) {
			return AccountLock{}, fmt.Errorf("%s has no lock: %w", who.Resource(), store.ErrNotFound)
		}
		lifted := AccountLock{App: budget.App, User: budget.User, Until: tx.Now, IncidentID: budget.IncidentID}
		if budget.LockedUntil.After(tx.Now) {
			en.parts.Responses.Done(tx, budget.IncidentID, incident.Action{Kind: incident.Unlock, Target: who.Resource(), Detail: "unlock " + who.Resource()})
		}
		budget.LockedUntil = time.Time{}
		budget.IncidentID = ""
		budget.Refill("")
		b.putBudget(key, &who, budget)
		return lifted, nil
	})
}
