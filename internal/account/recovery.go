package account

import (
	"context"
	"time"

	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

// revokeTrust is part of every recovery step, because anything learned so far may be a
// thief's. It ends all sessions, links and waiting logins, and stops all devices and IP
// addresses from vouching. It spares only the session and device in keep, if any.
func (a *Accounts) revokeTrust(tx *store.Tx, u *User, keep Session) {
	u.revoke(keep.ID)
	u.distrust(func(device string) bool { return device != keep.Device })
	a.changeProfile(tx, u, func(p *risk.Profile) { p.Distrust(keep.Device) })
}

// ForceReset ends a user's sessions and stops their password from signing in. It
// returns the link that sets a new one.
func (a *Accounts) ForceReset(ctx context.Context, email string) (link string, err error) {
	err = a.change(ctx, email, func(tx *store.Tx, u *User) error {
		if u.Disabled {
			return Refusal("the account is disabled; enable it first")
		}
		u.MustReset = true
		a.revokeTrust(tx, u, Session{})
		link = a.issue(tx, Link{Purpose: Reset, Email: u.Email, Version: u.Version}, OperatorLinkLife)
		return nil
	})
	return link, err
}

// RemoveTOTP turns TOTP off for a user who has lost their phone, at an operator's request.
func (a *Accounts) RemoveTOTP(ctx context.Context, email string) error {
	return a.change(ctx, email, func(tx *store.Tx, u *User) error {
		if !u.HasTOTP() {
			return errNoTOTP
		}
		u.TOTP = nil
		a.revokeTrust(tx, u, Session{})
		notify(tx, u.Email, totpRemovedNotice)
		return nil
	})
}

func (a *Accounts) usedRecoveryCode(tx *store.Tx, u *User, keep Session) {
	a.revokeTrust(tx, u, keep)
	notify(tx, u.Email, recoveryUsedNotice)
}

// Disown is "This wasn't me". It revokes every other session and device, because whoever
// got in once may have come back with another, and the password must be replaced.
// It returns [store.ErrNotFound] unless the attempt was on l's account.
func (a *Accounts) Disown(ctx context.Context, l *Login, attempt string) error {
	return a.actConfirmed(ctx, l, func(tx *store.Tx, u *User, s *Session) error {
		who := a.Principal(u.Email)
		e := tx.Attempt(attempt)
		if e == nil || e.Key() != who.Key() {
			return store.ErrNotFound
		}
		u.MustReset = true
		u.Reviewed = tx.Now
		if e.Verified() {
			a.changeProfile(tx, u, func(p *risk.Profile) {
				wasKnown := p.Knows(s.Device)
				p.Disown(e)
				if wasKnown { // the attempt may have come from this very browser
					p.Admit(s.Device, tx.Now)
				}
			})
		}
		renamed := *e
		renamed.Device = u.DeviceOf(e)
		a.Gate.DisownAttempt(tx, &renamed)
		a.revokeTrust(tx, u, *s)
		return nil
	})
}

// Review records that the user has seen the alerts up to a time.
func (a *Accounts) Review(ctx context.Context, l *Login, upTo time.Time) error {
	return a.actConfirmed(ctx, l, func(tx *store.Tx, u *User, _ *Session) error {
		if upTo.After(u.Reviewed) && !upTo.After(tx.Now) {
			u.Reviewed = upTo
		}
		return nil
	})
}
