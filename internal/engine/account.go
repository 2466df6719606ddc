package engine

import (
	"context"
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

const accountLockList = "account-locks"

// AccountLock is an application's account that refuses unknown devices for now.
type AccountLock struct {
	App        string    `json:"app"`
	User       string    `json:"user"`
	Until      time.Time `json:"until"`
	IncidentID string    `json:"incident_id,omitempty"`
	// Reason is set by [Engine.AccountLocks].
	Reason string `json:"reason,omitempty"`
}

// guard is a [risk.Guard] with what the list of locks shows of it.
type guard struct {
	AccountLock
	risk.Guard
	// OrderedUntil is the end of the last lock that an operator made.
	OrderedUntil time.Time `json:"ordered_until,omitzero"`
}

func guardKey(p *login.Principal) string { return "guard/" + p.Key() }

func (b *batch) putGuard(who *login.Principal, g *guard) {
	if g.Empty() {
		if g.App != "" { // it has been stored
			b.tx.Delete(guardKey(who))
		}
		return
	}
	g.App, g.User, g.Until = who.App, who.User, b.Gate.ClosedUntil(&g.Guard, b.tx.Now)
	filing := b.keep(max(b.Gate.BudgetWindow, b.Gate.LockDuration))
	if g.Until.After(b.tx.Now) {
		filing.List, filing.Sort = accountLockList, store.SortTime(g.Until)+who.Key()
	}
	store.Put(b.tx, guardKey(who), g, filing)
}

// AccountLocks lists up to limit of the gate's locks, those that end soonest first.
func (en *Engine) AccountLocks(ctx context.Context, limit int) ([]AccountLock, error) {
	guards, err := store.List[guard](ctx, en.DB, store.ListQuery{List: accountLockList, After: store.SortTime(en.DB.Now()), Limit: limit})
	locks := make([]AccountLock, len(guards))
	for i, g := range guards {
		switch {
		case !g.LockedUntil.Equal(g.Until): // the incident, if any, is that of a lock which ends sooner
			g.Reason, g.IncidentID = "too many failures", ""
		case g.LockedUntil.Equal(g.OrderedUntil):
			g.Reason = "locked by an operator"
		default:
			g.Reason = "a login very unlike the owner's"
		}
		locks[i] = g.AccountLock
	}
	return locks, err
}

// LiftAccountLock lets unknown devices in again, with their whole failure
// budget. It returns [store.ErrNotFound] for an account that is not locked.
func (en *Engine) LiftAccountLock(ctx context.Context, who login.Principal) (AccountLock, error) {
	return store.Do(ctx, en.DB, func(tx *store.Tx) (AccountLock, error) {
		g, _ := store.Get[guard](tx, guardKey(&who))
		if !g.Until.After(tx.Now) {
			return AccountLock{}, fmt.Errorf("%s has no lock: %w", who.Resource(), store.ErrNotFound)
		}
		lifted := AccountLock{App: g.App, User: g.User, Until: tx.Now, IncidentID: g.IncidentID}
		if g.LockedUntil.After(tx.Now) {
			en.Responses.Done(tx, g.IncidentID, incident.Action{Kind: incident.Unlock, Target: who.Resource(), Detail: "unlock " + who.Resource()})
		}
		g.LockedUntil, g.IncidentID = time.Time{}, ""
		g.Pardon("")
		en.live(tx).putGuard(&who, g)
		return lifted, nil
	})
}

// Standing is what the gate holds about an account.
type Standing struct {
	// LockedUntil is in the future while unknown devices are refused.
	LockedUntil time.Time
	Devices     []risk.Device
}

// Standing tells how an account stands at the gate.
func (en *Engine) Standing(ctx context.Context, who login.Principal) (s Standing, err error) {
	err = en.DB.View(ctx, func(tx *store.Tx) error {
		profile, _ := store.Get[risk.Profile](tx, profileKey(&who))
		g, _ := store.Get[guard](tx, guardKey(&who))
		s = Standing{g.Until, profile.Devices}
		return nil
	})
	return s, err
}

// KnowsDevice reports whether a device is known to an account.
func (en *Engine) KnowsDevice(ctx context.Context, who login.Principal, device string) (bool, error) {
	profile, found, err := store.Read[risk.Profile](ctx, en.DB, profileKey(&who))
	return found && profile.Knows(device), err
}

// AdmitDevice makes a device known to an account, so that no lock falls on it,
// and gives it its whole failure budget. device is as in [login.Event.Device].
func (en *Engine) AdmitDevice(tx *store.Tx, who login.Principal, device string) {
	en.ChangeProfile(tx, who, func(p *risk.Profile) { p.Admit(device, tx.Now) })
	g, _ := store.Get[guard](tx, guardKey(&who))
	g.Pardon(device)
	en.live(tx).putGuard(&who, g)
}

// ChangeProfile edits what the gate has learned of an account, as when its owner
// revokes a device or disowns a login.
func (en *Engine) ChangeProfile(tx *store.Tx, who login.Principal, edit func(*risk.Profile)) {
	profile, _ := store.Get[risk.Profile](tx, profileKey(&who))
	edit(profile)
	store.Put(tx, profileKey(&who), profile, en.live(tx).keep(keepProfile))
}
