package account

import (
	"cmp"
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
	// renewAfter keeps a busy session from costing a write for each request.
	renewAfter = time.Minute
	// proofLife is how long after signing in, or reauthenticating, sensitive changes are allowed.
	proofLife = 15 * time.Minute
)

const (
	// ErrStale is returned when the session or the credentials that a step relied on are no longer valid.
	ErrStale Refusal = "this sign-in has ended; sign in again"
	// ErrRisky is returned when a risky session tries to change something.
	ErrRisky Refusal = "this account has had an unusual sign-in, so first confirm it's you"
)

// Session is one signed-in browser.
type Session struct {
	// ID is the hash of the token, which is 130 random bits.
	ID        string    `json:"id"`
	Device    string    `json:"device"`
	CreatedAt time.Time `json:"created_at"`
	LastSeen  time.Time `json:"last_seen"`
	// ProvedAt is when the user last reauthenticated in this session.
	ProvedAt time.Time  `json:"proved_at,omitzero"`
	IP       netip.Addr `json:"ip,omitzero"`
	Country  string     `json:"country,omitempty"`
	City     string     `json:"city,omitempty"`
	login.Agent
	// Risky is set when the password alone let in a login that was abnormal, or that came
	// from a new device while the account was [User.Exposed]. Such a session can only read.
	Risky bool `json:"risky,omitempty"`
	// Temporary is set when the user chose "do not remember this browser".
	Temporary bool `json:"temporary,omitempty"`
	// Enrolling is the encrypted TOTP secret that is being set up, until EnrollBy.
	Enrolling []byte    `json:"enrolling,omitempty"`
	EnrollBy  time.Time `json:"enroll_by,omitzero"`
}

func (s *Session) lastProof() time.Time { return cmp.Or(s.ProvedAt, s.CreatedAt) }

// RecentlyProved reports whether the session may make sensitive changes without reauthenticating.
func (s *Session) RecentlyProved(now time.Time) bool {
	return !s.Risky && within(now, s.lastProof(), proofLife)
}

// newToken replaces the session's token, so that a copy of the old cookie stops working.
// A token begins with the part that finds the user.
func (s *Session) newToken(u *User) Tokens {
	token := userHash(u.Email) + "." + rand.Text()
	s.ID = sessionID(token)
	return Tokens{Session: token, Temporary: s.Temporary}
}

// Login is a signed-in user and their current session.
type Login struct {
	*User
	Session Session
}

func sessionID(token string) string { return login.Hash("session", token) }

func (u *User) session(id string) *Session {
	if i := slices.IndexFunc(u.Sessions, func(s Session) bool { return s.ID == id }); i >= 0 {
		return &u.Sessions[i]
	}
	return nil
}

// revoke ends every link and waiting login, and every session except the one with the id keep.
// It moves that session, so pointers into u.Sessions are invalid afterwards.
func (u *User) revoke(keep string) {
	u.Version = rand.Text()
	u.Sessions = slices.DeleteFunc(u.Sessions, func(s Session) bool { return s.ID != keep })
}

// prune drops the expired sessions.
func (a *Accounts) prune(u *User, now time.Time) {
	a.unsaved.apply(u.Sessions)
	u.Sessions = slices.DeleteFunc(u.Sessions, func(s Session) bool {
		return !within(now, s.LastSeen, a.Idle) || !within(now, s.CreatedAt, a.Lifetime)
	})
}

// addSession puts a session first. If there are too many, it drops the least recently used
// one, or a risky one if there is any, so that a thief's logins cannot sign the owner out.
func (u *User) addSession(s Session) {
	slices.SortStableFunc(u.Sessions, func(a, b Session) int { return b.LastSeen.Compare(a.LastSeen) })
	if len(u.Sessions) >= maxSessions {
		drop := len(u.Sessions) - 1
		for i, other := range u.Sessions {
			if other.Risky {
				drop = i
			}
		}
		u.Sessions = slices.Delete(u.Sessions, drop, drop+1)
	}
	u.Sessions = slices.Insert(u.Sessions, 0, s)
}

// Open implements [People].
func (a *Accounts) Open(ctx context.Context, c Cleared) (tokens Tokens, err error) {
	if err := a.followClock(ctx); err != nil {
		return Tokens{}, err
	}
	e, stale := c.Event, false
	err = a.change(ctx, c.Person.Email, func(tx *store.Tx, u *User) error {
		passed := e.MFA == login.MFAPassed
		trusted := slices.Contains(u.Devices, e.Device)
		stale = u.Version != c.Person.Version
		if stale {
			// The gate has just learned this login, which may have raced with a recovery.
			if !trusted {
				a.forgetDevice(tx, u, e.Device)
			}
			return nil
		}
		s := Session{
			Device: e.Device, CreatedAt: tx.Now, LastSeen: tx.Now, IP: e.IP, Country: e.Country, City: e.City, Agent: e.Agent,
			Risky: !passed && (e.Decision.Abnormal || (u.Exposed && !trusted)), Temporary: c.Forget,
		}
		tokens = s.newToken(u)
		if passed || !trusted {
			tokens.Device, s.Device = a.renameDevice(tx, u, e.Device)
			// A parallel login from this browser may have renamed the gate's entry already.
			a.changeProfile(tx, u, func(p *risk.Profile) { p.Admit(s.Device, tx.Now) })
		}
		if s.Risky && !trusted {
			u.Exposed = true
		}
		switch {
		case c.Forget:
			tokens.Device = ""
			a.forgetDevice(tx, u, s.Device)
		case passed, !c.HasFactor && (trusted || !s.Risky):
			u.trust(s.Device, tx.Now)
		case trusted: // only passing the factor again extends the trust
			u.useDevice(s.Device, tx.Now)
		}
		a.prune(u, tx.Now)
		u.addSession(s)
		u.LastLogin = tx.Now
		return nil
	})
	if stale && err == nil {
		return Tokens{}, ErrStale
	}
	return tokens, err
}

// Resume returns the login that a session token belongs to, or nil.
func (a *Accounts) Resume(ctx context.Context, token string) (*Login, error) {
	user, _, _ := strings.Cut(token, ".")
	if len(user) != len(userHash("")) || strings.Trim(user, "0123456789abcdef") != "" {
		return nil, nil
	}
	if err := a.followClock(ctx); err != nil {
		return nil, err
	}
	u, _, err := store.Read[User](ctx, a.DB, "user/"+user)
	if err != nil {
		return nil, err
	}
	a.prune(u, a.DB.Now())
	s := u.session(sessionID(token))
	if s == nil {
		return nil, nil
	}
	return &Login{u, *s}, nil
}

// act edits a user on behalf of a session, or returns [ErrStale] if that has ended.
func (a *Accounts) act(ctx context.Context, l *Login, edit func(*store.Tx, *User, *Session) error) error {
	return a.change(ctx, l.Email, func(tx *store.Tx, u *User) error {
		s := u.session(l.Session.ID)
		if s == nil {
			return ErrStale
		}
		return edit(tx, u, s)
	})
}

// actConfirmed is like act, but returns [ErrRisky] for a risky session.
func (a *Accounts) actConfirmed(ctx context.Context, l *Login, edit func(*store.Tx, *User, *Session) error) error {
	if l.Session.Risky { // a session never becomes risky later
		return ErrRisky
	}
	return a.act(ctx, l, edit)
}

// EndSession ends one of the user's sessions. A risky session can only end itself.
func (a *Accounts) EndSession(ctx context.Context, l *Login, id string) error {
	if l.Session.Risky && id != l.Session.ID {
		return ErrRisky
	}
	return a.act(ctx, l, func(_ *store.Tx, u *User, _ *Session) error {
		u.Sessions = slices.DeleteFunc(u.Sessions, func(s Session) bool { return s.ID == id })
		return nil
	})
}

// Reauthenticate records a new proof of identity, after the caller has checked the password.
// A user with TOTP needs a code too, which also confirms a risky session.
func (a *Accounts) Reauthenticate(ctx context.Context, l *Login, code string) (tokens Tokens, err error) {
	prove := func(tx *store.Tx, u *User, s *Session) {
		s.ProvedAt = tx.Now
		s.Risky = false
		tokens = s.newToken(u)
	}
	if l.HasTOTP() {
		afterCode, err := a.withCode(ctx, l, code, prove)
		tokens.Device = afterCode.Device
		return tokens, err
	}
	err = a.actConfirmed(ctx, l, func(tx *store.Tx, u *User, s *Session) error {
		prove(tx, u, s)
		return nil
	})
	return tokens, err
}
