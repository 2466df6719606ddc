// Package account keeps the portal's users: their passwords, second factors,
// sessions and mailed links. Start at [Accounts]. A user's name is an e-mail
// address, so that signing up need not tell which names are taken.
//
// A user is one record, sessions included, so each change is atomic on every
// store and a revoked session is gone for all servers at once.
package account

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/mail"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	userList  = "users"
	adminsKey = "users/admins"
	maxEmail  = 254 // RFC 5321
)

// Refusal is an error that is the asker's doing, in words fit to show them.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// The refusals that several calls share.
const (
	ErrLastAdmin Refusal = "this is the last admin; make someone else an admin first"
	ErrExists    Refusal = "that e-mail address has an account already"
	ErrAddress   Refusal = "that is no e-mail address; write it like name@example.com"
)

// Role is what a user may do beyond signing in.
type Role string

// The roles.
const (
	Ordinary Role = "user"
	Viewer   Role = "viewer" // reads the dashboard
	Admin    Role = "admin"
)

// Roles lists the roles, weakest first.
var Roles = []Role{Ordinary, Viewer, Admin}

// Includes reports whether r may do all that other may, which must be a role.
func (r Role) Includes(other Role) bool {
	need := slices.Index(Roles, other)
	return need >= 0 && slices.Index(Roles, r) >= need
}

func (r Role) check() error {
	if !slices.Contains(Roles, r) {
		return Refusal("the role must be user, viewer or admin")
	}
	return nil
}

// User is an account of the portal.
type User struct {
	// ID is never given to another account, even one with the same address.
	ID        string    `json:"id"`
	Email     string    `json:"email"`
	Verified  bool      `json:"verified,omitempty"` // mail is known to reach the address
	Role      Role      `json:"role"`
	Disabled  bool      `json:"disabled,omitempty"`
	CreatedAt time.Time `json:"created_at"`
	LastLogin time.Time `json:"last_login,omitzero"`

	Password   Hash      `json:"password"`
	PasswordAt time.Time `json:"password_at"`
	// MustReset is set while someone else may know the password. It signs nobody in.
	MustReset bool `json:"must_reset,omitempty"`
	// ChangeDays is how often the user wants to be asked for a new password, or 0.
	ChangeDays int `json:"change_days,omitempty"`
	// Stamp changes with the credentials, which voids the links and the
	// half-finished logins that carry the old one.
	Stamp string `json:"stamp"`

	TOTP *TOTP `json:"totp,omitempty"`
	// Devices have had a session that was not risky, and passed TOTP if it is on. The
	// gate's known devices will not do for that, because a mailed link makes one.
	Devices []string `json:"devices,omitempty"`
	// Exposed is set by a risky login from outside Devices, until the owner sets a new
	// password. The gate learns from that login and finds the thief's next one
	// usual, so meanwhile the password alone vouches for no device.
	Exposed  bool      `json:"exposed,omitempty"`
	Sessions []Session `json:"sessions,omitempty"`
	// Reviewed is up to when the user has seen the alerts.
	Reviewed time.Time `json:"reviewed,omitzero"`
}

func (u *User) activeAdmin() bool { return u.Role == Admin && !u.Disabled }

// Accounts is the users of one store.
type Accounts struct {
	Engine *engine.Engine
	// App is the portal's name at the gate.
	App string
	// URL is where links lead.
	URL string
	// Idle and Lifetime end a session: after its last use, and after its start.
	Idle, Lifetime time.Duration
	// Key is needed only to set up and check TOTP.
	Key *Key

	unsaved unsavedRenewals
}

// Fold gives the form of a typed address that is stored and compared.
func Fold(typed string) string { return strings.ToLower(login.Text(typed)) }

// ParseEmail folds a typed address, or returns [ErrAddress]. It takes plain ASCII
// only: an address goes into headers, and must not look like someone else's.
func ParseEmail(typed string) (string, error) {
	email := Fold(typed)
	parsed, err := mail.ParseAddress(email)
	odd := strings.ContainsFunc(email, func(r rune) bool { return r <= ' ' || r > '~' || r == '[' })
	if err != nil || odd || parsed.Address != email || len(email) > maxEmail {
		return "", ErrAddress
	}
	return email, nil
}

func handle(email string) string  { return login.Hash("user", Fold(email)) }
func userKey(email string) string { return "user/" + handle(email) }

// Principal is the user as the gate knows them.
func (a *Accounts) Principal(email string) login.Principal {
	return login.Principal{App: a.App, User: Fold(email)}
}

// Find returns the user with that address, or nil.
func (a *Accounts) Find(ctx context.Context, email string) (*User, error) {
	u, found, err := store.Read[User](ctx, a.Engine.DB, userKey(email))
	if !found || err != nil {
		return nil, err
	}
	return u, nil
}

// List returns up to limit users, or all for 0, whose addresses sort after the given one.
func (a *Accounts) List(ctx context.Context, after string, limit int) ([]User, error) {
	return store.List[User](ctx, a.Engine.DB, store.ListQuery{List: userList, After: Fold(after), Limit: limit})
}

// Add creates a user whose address counts as verified.
func (a *Accounts) Add(ctx context.Context, email string, role Role, password Hash) error {
	return a.Engine.DB.Update(ctx, func(tx *store.Tx) error {
		return a.create(tx, &User{Email: email, Role: role, Password: password, Verified: true})
	})
}

func (a *Accounts) create(tx *store.Tx, u *User) (err error) {
	if u.Email, err = vacant(tx, u.Email, u.Role); err != nil {
		return err
	}
	u.ID, u.Stamp, u.CreatedAt, u.PasswordAt = strings.ToLower(rand.Text()), rand.Text(), tx.Now, tx.Now
	tx.Delete(invitationKey(u.Email))
	put(tx, u)
	return countAdmins(tx, false, u.activeAdmin())
}

// vacant checks that an account could be made, and gives its address.
func vacant(tx *store.Tx, typed string, role Role) (string, error) {
	email, err := ParseEmail(typed)
	if err != nil {
		return "", err
	}
	if _, found := store.Get[User](tx, userKey(email)); found {
		return "", ErrExists
	}
	return email, role.check()
}

func put(tx *store.Tx, u *User) {
	store.Put(tx, userKey(u.Email), u, store.Options{List: userList, Sort: u.Email})
}

// countAdmins keeps the number of admins in one record, so that two who remove
// each other at once cannot both succeed.
func countAdmins(tx *store.Tx, was, is bool) error {
	if was == is {
		return nil
	}
	admins, _ := store.Get[int](tx, adminsKey)
	switch {
	case is:
		*admins++
	case *admins <= 1:
		return ErrLastAdmin
	default:
		*admins--
	}
	store.Put(tx, adminsKey, admins, store.Options{})
	return nil
}

func get(tx *store.Tx, email string) (*User, error) {
	u, found := store.Get[User](tx, userKey(email))
	if !found {
		return nil, fmt.Errorf("a user with that address: %w", store.ErrNotFound)
	}
	return u, nil
}

// change edits a user in one transaction.
func (a *Accounts) change(ctx context.Context, email string, edit func(*store.Tx, *User) error) error {
	return a.Engine.DB.Update(ctx, func(tx *store.Tx) error {
		u, err := get(tx, email)
		if err != nil {
			return err
		}
		was := u.activeAdmin()
		if err := edit(tx, u); err != nil {
			return err
		}
		put(tx, u)
		return countAdmins(tx, was, u.activeAdmin())
	})
}

// SetRole changes a user's role. Like the other calls that name a user, it
// returns [store.ErrNotFound] or a [Refusal].
func (a *Accounts) SetRole(ctx context.Context, email string, role Role) error {
	return a.change(ctx, email, func(_ *store.Tx, u *User) error {
		u.Role = role
		return role.check()
	})
}

// SetDisabled shuts a user out and ends their sessions, or lets them in again.
func (a *Accounts) SetDisabled(ctx context.Context, email string, disabled bool) error {
	return a.change(ctx, email, func(_ *store.Tx, u *User) error {
		if u.Disabled = disabled; disabled {
			u.revoke("")
		}
		return nil
	})
}

// Delete removes a user and what the gate has learned of them.
func (a *Accounts) Delete(ctx context.Context, email string) error {
	return a.Engine.DB.Update(ctx, func(tx *store.Tx) error {
		u, err := get(tx, email)
		if err != nil {
			return err
		}
		tx.Delete(userKey(email))
		a.Engine.ChangeProfile(tx, a.Principal(email), func(p *risk.Profile) { *p = risk.Profile{} })
		return countAdmins(tx, u.activeAdmin(), false)
	})
}

// ForceReset ends a user's sessions and stops their password from signing in. It
// returns the link that sets a new one.
func (a *Accounts) ForceReset(ctx context.Context, email string) (link string, err error) {
	err = a.change(ctx, email, func(tx *store.Tx, u *User) error {
		if u.Disabled {
			return Refusal("the account is disabled; enable it first")
		}
		u.MustReset = true
		u.revoke("")
		link = a.issue(tx, Link{Purpose: Reset, Email: u.Email, Stamp: u.Stamp}, HandedLife)
		return nil
	})
	return link, err
}
