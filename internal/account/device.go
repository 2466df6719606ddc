package account

import (
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	maxDevices = 32
	// factorTrust is how long a device skips an enrolled factor after passing it.
	factorTrust = 30 * duration.Day
	// idleTrust is how long an unused device stays trusted when no factor is enrolled.
	idleTrust = 180 * duration.Day
)

// needsFactor reports whether a login from the device must pass a second factor whatever
// its score. A device whose trust has expired stays known to the gate, so locks still spare it.
func (p *Person) needsFactor(device string, hasFactor bool, now time.Time) bool {
	if !slices.Contains(p.Devices, device) {
		return hasFactor
	}
	life := idleTrust
	if hasFactor {
		life = factorTrust
	}
	since, dated := p.TrustedAt[device]
	return dated && !within(now, since, life)
}

// useDevice puts a device at the front of the trusted ones. The least recently used one drops out.
func (p *Person) useDevice(device string, now time.Time) {
	p.Devices = slices.DeleteFunc(p.Devices, func(d string) bool { return d == device })
	p.Devices = slices.Insert(p.Devices[:min(len(p.Devices), maxDevices-1)], 0, device)
	// Earlier versions stored no time, so for their devices the period starts now.
	since := make(map[string]time.Time, len(p.Devices))
	for _, d := range p.Devices {
		since[d] = now
		if at, dated := p.TrustedAt[d]; dated {
			since[d] = at
		}
	}
	p.TrustedAt = since
}

// trust starts a device's period of trust.
func (p *Person) trust(device string, now time.Time) {
	p.useDevice(device, now)
	p.TrustedAt[device] = now
}

func (p *Person) distrust(matches func(device string) bool) {
	p.Devices = slices.DeleteFunc(p.Devices, matches)
	maps.DeleteFunc(p.TrustedAt, func(d string, _ time.Time) bool { return matches(d) })
}

// Rename records that a device got a new id.
type Rename struct {
	From string    `json:"from"`
	To   string    `json:"to"`
	At   time.Time `json:"at"`
}

// DeviceOf returns the current id of the device that made an attempt.
func (u *User) DeviceOf(e *login.Event) string {
	id := e.Device
	for _, r := range u.Renames {
		if r.From == id && !r.At.Before(e.Time) {
			id = r.To
		}
	}
	return id
}

// renameDevice gives a device a new token, and returns that and the new id. It is done
// whenever a device gains trust, so a cookie that was planted or copied before is worthless.
func (a *Accounts) renameDevice(tx *store.Tx, u *User, old string) (token, id string) {
	token = rand.Text()
	id = login.DeviceID(token)
	if i := slices.Index(u.Devices, old); i >= 0 {
		u.Devices[i] = id
	}
	if since, dated := u.TrustedAt[old]; dated {
		u.TrustedAt[id] = since
		delete(u.TrustedAt, old)
	}
	u.Renames = append(u.Renames[max(len(u.Renames)-maxDevices+1, 0):], Rename{From: old, To: id, At: tx.Now})
	a.Gate.RenameDevice(tx, a.Principal(u.Email), old, id)
	return token, id
}

// renameOwnDevice is renameDevice for a session's browser. It returns "" if that is not to be remembered.
func (a *Accounts) renameOwnDevice(tx *store.Tx, u *User, s *Session) (token string) {
	if !s.Temporary {
		token, s.Device = a.renameDevice(tx, u, s.Device)
	}
	return token
}

func (a *Accounts) changeProfile(tx *store.Tx, u *User, edit func(*risk.Profile)) {
	a.Gate.ChangeProfile(tx, a.Principal(u.Email), edit)
}

func (a *Accounts) forgetDevice(tx *store.Tx, u *User, device string) {
	u.distrust(func(d string) bool { return d == device })
	a.changeProfile(tx, u, func(p *risk.Profile) { p.Forget(device) })
}

// ForgetDevice ends a device's sessions and makes it unknown again.
func (a *Accounts) ForgetDevice(ctx context.Context, l *Login, device string) error {
	return a.actConfirmed(ctx, l, func(tx *store.Tx, u *User, _ *Session) error {
		u.Sessions = slices.DeleteFunc(u.Sessions, func(s Session) bool { return s.Device == device })
		a.forgetDevice(tx, u, device)
		return nil
	})
}
