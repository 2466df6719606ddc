package account

import (
	"context"
	"crypto/rand"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	maxSessions = 20
	maxDevices  = 32
	// renewAfter keeps a busy session from costing a write for each request.
	renewAfter = time.Minute
)

// ErrStale is returned when what a step rested on has ended or changed meanwhile.
const ErrStale Refusal = "this sign-in has ended; sign in again"

// Session is one signed-in browser.
type Session struct {
	// ID is the hash of the token, which is 130 random bits.
	ID        string     `json:"id"`
	Device    string     `json:"device"`
	CreatedAt time.Time  `json:"created_at"`
	LastSeen  time.Time  `json:"last_seen"`
	IP        netip.Addr `json:"ip,omitzero"`
	Country   string     `json:"country,omitempty"`
	City      string     `json:"city,omitempty"`
	login.Agent
	// Risky is set when only the password vouched for a login that was abnormal, or
	// that came from a new device while the account was [User.Exposed].
	Risky bool `json:"risky,omitempty"`
	// Enrolling is the sealed TOTP secret that is being set up, until EnrollBy.
	Enrolling []byte    `json:"enrolling,omitempty"`
	EnrollBy  time.Time `json:"enroll_by,omitzero"`
}

// Login is a user as one of their sessions sees them.
type Login struct {
	*User
	Session Session
}

func sessionID(token string) string { return login.Hash("session", token) }

// newSessionToken begins with what finds the user.
func newSessionToken(email string) string { return handle(email) + "." + rand.Text() }

func (u *User) session(id string) *Session {
	if i := slices.IndexFunc(u.Sessions, func(s Session) bool { return s.ID == id }); i >= 0 {
		return &u.Sessions[i]
	}
	return nil
}

// revoke ends every link and half-finished login, and every session but one.
func (u *User) revoke(keep string) {
	u.Stamp = rand.Text()
	u.Sessions = slices.DeleteFunc(u.Sessions, func(s Session) bool { return s.ID != keep })
}

func (a *Accounts) prune(u *User, now time.Time) {
	a.unsaved.apply(u.Sessions)
	u.Sessions = slices.DeleteFunc(u.Sessions, func(s Session) bool {
		return now.Sub(s.LastSeen) >= a.Idle || now.Sub(s.CreatedAt) >= a.Lifetime
	})
}

// Open starts a session for an attempt that has cleared the gate, and returns its
// token. checked is the user as read when the password was checked: if the
// credentials have changed since, the error is [ErrStale].
func (a *Accounts) Open(ctx context.Context, checked *User, e *login.Event) (token string, err error) {
	token = newSessionToken(checked.Email)
	return token, a.change(ctx, checked.Email, func(tx *store.Tx, u *User) error {
		if u.Stamp != checked.Stamp {
			return ErrStale
		}
		own := slices.Contains(u.Devices, e.Device)
		risky := e.MFA != login.MFAPassed && (e.Decision.Abnormal || u.Exposed && !own)
		a.prune(u, tx.Now)
		slices.SortStableFunc(u.Sessions, func(a, b Session) int { return b.LastSeen.Compare(a.LastSeen) })
		u.Sessions = slices.Insert(u.Sessions[:min(len(u.Sessions), maxSessions-1)], 0, Session{
			ID: sessionID(token), Device: e.Device, CreatedAt: tx.Now, LastSeen: tx.Now,
			IP: e.IP, Country: e.Country, City: e.City, Agent: e.Agent, Risky: risky,
		})
		if risky && !own {
			u.Exposed = true
		} else {
			u.trust(e.Device)
		}
		u.LastLogin = tx.Now
		return nil
	})
}

// Resume returns the login that a token stands for, or nil.
func (a *Accounts) Resume(ctx context.Context, token string) (*Login, error) {
	user, _, _ := strings.Cut(token, ".")
	if len(user) != len(handle("")) || strings.Trim(user, "0123456789abcdef") != "" {
		return nil, nil
	}
	u, _, err := store.Read[User](ctx, a.Engine.DB, "user/"+user)
	a.prune(u, a.Engine.DB.Now())
	s := u.session(sessionID(token))
	if s == nil || err != nil {
		return nil, err
	}
	return &Login{u, *s}, nil
}

// act edits a user on behalf of a session that must still be there.
func (a *Accounts) act(ctx context.Context, l *Login, edit func(*store.Tx, *User, *Session) error) error {
	return a.change(ctx, l.Email, func(tx *store.Tx, u *User) error {
		s := u.session(l.Session.ID)
		if s == nil {
			return ErrStale
		}
		return edit(tx, u, s)
	})
}

// EndSession ends one of the user's sessions, which may be l's own.
func (a *Accounts) EndSession(ctx context.Context, l *Login, id string) error {
	return a.act(ctx, l, func(_ *store.Tx, u *User, _ *Session) error {
		u.Sessions = slices.DeleteFunc(u.Sessions, func(s Session) bool { return s.ID == id })
		return nil
	})
}

func (u *User) trust(device string) {
	u.distrust(device)
	u.Devices = slices.Insert(u.Devices[:min(len(u.Devices), maxDevices-1)], 0, device)
}

func (u *User) distrust(device string) {
	u.Devices = slices.DeleteFunc(u.Devices, func(d string) bool { return d == device })
}

// ForgetDevice ends a device's sessions and makes it unknown again.
func (a *Accounts) ForgetDevice(ctx context.Context, l *Login, device string) error {
	return a.act(ctx, l, func(tx *store.Tx, u *User, _ *Session) error {
		u.distrust(device)
		u.Sessions = slices.DeleteFunc(u.Sessions, func(s Session) bool { return s.Device == device })
		a.Engine.ChangeProfile(tx, a.Principal(u.Email), func(p *risk.Profile) { p.Forget(device) })
		return nil
	})
}

// Disown is "this wasn't me". Every other session and device goes, since whoever
// got in once may have come back with another, and the password must be replaced.
// It returns [store.ErrNotFound] unless the attempt is one on l's account.
func (a *Accounts) Disown(ctx context.Context, l *Login, attempt string) error {
	return a.act(ctx, l, func(tx *store.Tx, u *User, s *Session) error {
		who, own, e := a.Principal(u.Email), s.Device, tx.Attempt(attempt)
		if e == nil || e.Key() != who.Key() {
			return store.ErrNotFound
		}
		if !s.Risky { // or an intruder would hide their own alert
			u.Reviewed = tx.Now
		}
		u.MustReset, u.Devices = true, slices.DeleteFunc(u.Devices, func(d string) bool { return d != own })
		u.revoke(s.ID)
		if e.Verified() {
			a.Engine.ChangeProfile(tx, who, func(p *risk.Profile) { p.Disown(e) })
		}
		a.forgetOthers(tx, u, own)
		return nil
	})
}

// forgetOthers leaves the gate knowing one device.
func (a *Accounts) forgetOthers(tx *store.Tx, u *User, own string) {
	a.Engine.ChangeProfile(tx, a.Principal(u.Email), func(p *risk.Profile) {
		p.Admit(own, tx.Now)
		p.Devices = slices.DeleteFunc(p.Devices, func(d risk.Device) bool { return d.ID != own })
	})
}

// Review notes that the user has seen the alerts up to a time. A risky session
// cannot, or an intruder would hide their own.
func (a *Accounts) Review(ctx context.Context, l *Login, upTo time.Time) error {
	return a.act(ctx, l, func(tx *store.Tx, u *User, s *Session) error {
		if s.Risky {
			return ErrRisky
		}
		if upTo.After(u.Reviewed) && !upTo.After(tx.Now) {
			u.Reviewed = upTo
		}
		return nil
	})
}
