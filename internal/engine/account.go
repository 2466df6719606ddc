package engine

import (
	"context"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Standing is an account's state at the gate.
type Standing struct {
	// LockedUntil is in the future while unknown devices are denied.
	LockedUntil time.Time
	Devices     []risk.Device
}

// Standing returns an account's state at the gate.
func (en *Engine) Standing(ctx context.Context, who login.Principal) (s Standing, err error) {
	err = en.parts.DB.View(ctx, func(tx *store.Tx) error {
		profile, _ := store.Get[risk.Profile](tx, profileKey(&who))
		budget, _ := store.Get[budgetRecord](tx, budgetKey(&who))
		s = Standing{budget.Until, profile.Devices}
		return nil
	})
	return s, err
}

// KnowsDevice reports whether a device is known to an account.
func (en *Engine) KnowsDevice(ctx context.Context, who login.Principal, device string) (bool, error) {
	profile, found, err := store.Read[risk.Profile](ctx, en.parts.DB, profileKey(&who))
	return found && profile.Knows(device), err
}

// AdmitDevice makes a device known to an account, so that locks do not apply to it,
// and refills its failure budget. device is a [login.DeviceID].
func (en *Engine) AdmitDevice(tx *store.Tx, who login.Principal, device string) {
	en.ChangeProfile(tx, who, func(p *risk.Profile) { p.Admit(device, tx.Now) })
	en.parts.Cases.AdmitDevice(tx, &who, device)
	b := en.live(tx)
	key := budgetKey(&who)
	budget := b.loadBudget(key)
	budget.Refill(device)
	b.putBudget(key, &who, budget)
}

// RenameDevice tells the gate and the cases that one of an account's devices has a new id.
func (en *Engine) RenameDevice(tx *store.Tx, who login.Principal, old, id string) {
	en.ChangeProfile(tx, who, func(p *risk.Profile) { p.Rename(old, id) })
	en.parts.Cases.RenameDevice(tx, &who, old, id)
}

// DisownAttempt makes a case of an attempt that its account's owner says was not theirs.
func (en *Engine) DisownAttempt(tx *store.Tx, e *login.Event) { en.parts.Cases.DisownAttempt(tx, e) }

// ChangeProfile edits what the gate has learned about an account, for example when
// its owner revokes a device or says that a login was not theirs.
func (en *Engine) ChangeProfile(tx *store.Tx, who login.Principal, edit func(*risk.Profile)) {
	b := en.live(tx)
	key := profileKey(&who)
	profile := b.loadProfile(key)
	edit(profile)
	store.Put(tx, key, profile, b.keep(keepProfile))
}
