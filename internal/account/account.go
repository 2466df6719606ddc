// Package account stores the portal's users: their passwords, second factors,
// sessions and mailed links. Start at [Accounts], and at [Flow] for the steps of a
// login. A user's name is an email address, so sign-up need not reveal which names are taken.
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

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	userList  = "users"
	adminsKey = "users/admins"
	maxEmail  = 254 // RFC 5321
)

// Refusal is an error caused by the request, with a message that can be shown to the user.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// The refusals that several calls share.
const (
	ErrLastAdmin Refusal = "this is the last admin; make someone else an admin first"
	ErrExists    Refusal = "that email address has an account already"
	ErrAddress   Refusal = "that is not an email address; write it like name@example.com"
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

// Includes reports whether r may do everything that other may. It is false if other is not a role.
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

// Person is what a [Flow] and its factors know about whoever signs in.
type Person struct {
	// ID is never given to another account, even one with the same email address.
	ID       string `json:"id"`
	Email    string `json:"email"`
	Verified bool   `json:"verified,omitempty"` // mail is known to reach the address
	// Version is a random value that changes with the credentials. Links and waiting
	// logins that carry an older one no longer work.
	Version string `json:"stamp"`

	TOTP *TOTP `json:"totp,omitempty"`
	// Devices are the trusted ones, most recently used first. Each has had a session that
	// was not risky, and has passed TOTP if that is on. The gate's list of known devices
	// cannot serve for this, because a mailed link is enough to get on it.
	Devices []string `json:"devices,omitempty"`
	// TrustedAt is when each device's trust was last renewed.
	TrustedAt map[string]time.Time `json:"trusted_at,omitempty"`
}

// User is an account of the portal.
type User struct {
	Person
	Role      Role      `json:"role"`
	Disabled  bool      `json:"disabled,omitempty"`
	CreatedAt time.Time `json:"created_at"`
	LastLogin time.Time `json:"last_login,omitzero"`

	Password   Hash      `json:"password"`
	PasswordAt time.Time `json:"password_at"`
	// Retired are the last passwords that a recovery replaced. They cannot be chosen again.
	Retired []Hash `json:"retired,omitempty"`
	// MustReset is set while someone else may know the password, which then signs nobody in.
	MustReset bool `json:"must_reset,omitempty"`
	// ChangeDays is how often the user wants to be asked for a new password, or 0.
	ChangeDays int `json:"change_days,omitempty"`

	// Exposed is set by a risky login from an untrusted device, until the owner sets a new
	// password. The gate learns from that login and would find the thief's next one
	// normal, so in the meantime the password alone makes no device trusted.
	Exposed  bool      `json:"exposed,omitempty"`
	Sessions []Session `json:"sessions,omitempty"`
	// Renames are the latest changes of device ids, oldest first.
	Renames []Rename `json:"renames,omitempty"`
	// Reviewed is the time up to which the user has seen the alerts.
	Reviewed time.Time `json:"reviewed,omitzero"`
}

func (u *User) activeAdmin() bool { return u.Role == Admin && !u.Disabled }

// Accounts is the users of one store.
type Accounts struct {
	DB   *store.DB
	Gate Gate
	// App is the portal's name at the gate.
	App string
	// URL is where links lead.
	URL string
	// A session ends Idle after its last use, and at the latest Lifetime after its start.
	Idle, Lifetime time.Duration
	// Key is needed only to set up and check TOTP.
	Key *Key

	clock   clockWatch
	unsaved unsavedRenewals
}

// Flow returns the login flow for these users.
func (a *Accounts) Flow(send SendCode) *Flow {
	return &Flow{DB: a.DB, Gate: a.Gate, People: a, Factors: []Factor{
		totpFactor{a.Key},
		mailedCode{a, send},
	}}
}

// Person implements [People].
func (a *Accounts) Person(tx *store.Tx, email string) *Person {
	u, err := get(tx, email)
	if err != nil {
		return nil
	}
	return &u.Person
}

// SavePerson implements [People].
func (a *Accounts) SavePerson(tx *store.Tx, email string, result Result) {
	u, _ := store.Get[User](tx, userKey(email))
	if result.Recovery {
		a.usedRecoveryCode(tx, u, Session{})
	}
	put(tx, u)
}

// Fold returns an email address in the form that is stored and compared.
func Fold(typed string) string { return strings.ToLower(login.Text(typed)) }

// ParseEmail folds a typed address, or returns [ErrAddress]. It accepts only plain
// ASCII, because an address goes into headers, and must not look like someone else's.
func ParseEmail(typed string) (string, error) {
	email := Fold(typed)
	parsed, err := mail.ParseAddress(email)
	notPlain := strings.ContainsFunc(email, func(r rune) bool { return r <= ' ' || r > '~' || r == '[' })
	if err != nil || notPlain || parsed.Address != email || len(email) > maxEmail {
		return "", ErrAddress
	}
	return email, nil
}

func userHash(email string) string { return login.Hash("user", Fold(email)) }
func userKey(email string) string  { return "user/" + userHash(email) }

// Principal is the user as the gate knows them.
func (a *Accounts) Principal(email string) login.Principal {
	return login.Principal{App: a.App, User: Fold(email)}
}

// Find returns the user with that address, or nil.
func (a *Accounts) Find(ctx context.Context, email string) (*User, error) {
	u, found, err := store.Read[User](ctx, a.DB, userKey(email))
	if !found || err != nil {
		return nil, err
	}
	return u, nil
}

// List returns up to limit users, or all for 0, whose addresses sort after the given one.
func (a *Accounts) List(ctx context.Context, after string, limit int) ([]User, error) {
	return store.List[User](ctx, a.DB, store.ListQuery{List: userList, After: Fold(after), Limit: limit})
}

// Add creates a user whose address counts as verified.
func (a *Accounts) Add(ctx context.Context, email string, role Role, password Hash) error {
	return a.DB.Update(ctx, func(tx *store.Tx) error {
		return a.create(tx, &User{Person: Person{Email: email, Verified: true}, Role: role, Password: password})
	})
}

func (a *Accounts) create(tx *store.Tx, u *User) (err error) {
	if u.Email, err = checkNewUser(tx, u.Email, u.Role); err != nil {
		return err
	}
	u.ID = strings.ToLower(rand.Text())
	u.Version = rand.Text()
	u.CreatedAt, u.PasswordAt = tx.Now, tx.Now
	tx.Delete(invitationKey(u.Email))
	put(tx, u)
	return countAdmins(tx, u.Email, false, u.activeAdmin())
}

// checkNewUser checks that an account can be created, and returns its folded email address.
func checkNewUser(tx *store.Tx, typed string, role Role) (string, error) {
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
// each other at once cannot both succeed. It also tells a removed admin.
func countAdmins(tx *store.Tx, email string, was, is bool) error {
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
		notify(tx, email, notAdminNotice)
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
	return a.DB.Update(ctx, func(tx *store.Tx) error {
		u, err := get(tx, email)
		if err != nil {
			return err
		}
		was := u.activeAdmin()
		if err := edit(tx, u); err != nil {
			return err
		}
		put(tx, u)
		return countAdmins(tx, u.Email, was, u.activeAdmin())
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
		u.Disabled = disabled
		if disabled {
			u.revoke("")
		}
		return nil
	})
}

// Delete removes a user and what the gate has learned about them.
func (a *Accounts) Delete(ctx context.Context, email string) error {
	return a.DB.Update(ctx, func(tx *store.Tx) error {
		u, err := get(tx, email)
		if err != nil {
			return err
		}
		tx.Delete(userKey(email))
		a.changeProfile(tx, u, func(p *risk.Profile) { *p = risk.Profile{} })
		return countAdmins(tx, u.Email, u.activeAdmin(), false)
	})
}

// SignOut ends all of a user's sessions.
func (a *Accounts) SignOut(ctx context.Context, email string) error {
	return a.change(ctx, email, func(_ *store.Tx, u *User) error {
		u.Sessions = nil
		return nil
	})
}
