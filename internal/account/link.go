package account

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// How long links work.
const (
	MailedLife     = time.Hour        // one that a visitor asked for
	HandedLife     = duration.Day     // one that an operator hands over
	InvitationLife = 7 * duration.Day // an invitation
)

const (
	invitationList = "invitations"
	siteKey        = "users/site"
	// maxMailed links of one purpose go to an address within [MailedLife]. So when
	// a stranger has used them up, the owner holds one that still works.
	maxMailed = 3
)

// ErrLink is returned for a link that does not work, whatever the cause.
const ErrLink Refusal = "this link has expired or has been used already"

// Purpose is what a link does. The link leads to /auth/PURPOSE?token=….
type Purpose string

// The purposes.
const (
	Setup   Purpose = "setup"   // creates the first admin
	Invite  Purpose = "invite"  // creates an account on an admin's word
	Join    Purpose = "join"    // creates an account under open sign-up
	Reset   Purpose = "reset"   // sets a new password
	Admit   Purpose = "admit"   // makes the browser that opens it a known device
	Confirm Purpose = "confirm" // proves that a session can read the account's mail
)

// Link is stored under the hash of its token, and works once.
type Link struct {
	Purpose Purpose `json:"purpose"`
	Email   string  `json:"email,omitempty"`
	Role    Role    `json:"role,omitempty"`
	// Stamp is that of the user or the invitation, and must still be.
	Stamp string `json:"stamp,omitempty"`
	// Next is the page to go on to in the end.
	Next string `json:"next,omitempty"`
}

// Invitation is an address that may create an account.
type Invitation struct {
	Email   string    `json:"email"`
	Role    Role      `json:"role"`
	Expires time.Time `json:"expires"`
	Stamp   string    `json:"stamp"`
}

func linkKey(token string) string       { return "link/" + login.Hash("link", token) }
func invitationKey(email string) string { return "invitation/" + handle(email) }

func (a *Accounts) issue(tx *store.Tx, l Link, life time.Duration) string {
	token := rand.Text()
	store.Put(tx, linkKey(token), &l, store.Options{Expires: tx.Now.Add(life)})
	return a.URL + "/auth/" + string(l.Purpose) + "?token=" + token
}

// NoteSite stores where a server's links lead, for [Site].
func (a *Accounts) NoteSite(ctx context.Context) error {
	return a.Engine.DB.Update(ctx, func(tx *store.Tx) error {
		store.Put(tx, siteKey, &a.URL, store.Options{})
		return nil
	})
}

// Site gives the URL of the server that started last, or nothing. A command in
// another shell has neither that server's flags nor its environment.
func Site(ctx context.Context, db *store.DB) (string, error) {
	site, _, err := store.Read[string](ctx, db, siteKey)
	if err != nil {
		return "", err
	}
	return *site, nil
}

// SetupLink returns a link that creates the first admin, or nothing once there is one.
func (a *Accounts) SetupLink(ctx context.Context) (string, error) {
	return store.Do(ctx, a.Engine.DB, func(tx *store.Tx) (string, error) {
		if admins, _ := store.Get[int](tx, adminsKey); *admins > 0 {
			return "", nil
		}
		return a.issue(tx, Link{Purpose: Setup, Role: Admin}, HandedLife), nil
	})
}

// Invite returns a link that creates an account, in place of any earlier invitation.
func (a *Accounts) Invite(ctx context.Context, typed string, role Role) (string, error) {
	return store.Do(ctx, a.Engine.DB, func(tx *store.Tx) (string, error) {
		email, err := vacant(tx, typed, role)
		if err != nil {
			return "", err
		}
		i := &Invitation{email, role, tx.Now.Add(InvitationLife), rand.Text()}
		store.Put(tx, invitationKey(email), i, store.Options{Expires: i.Expires, List: invitationList, Sort: email})
		return a.issue(tx, Link{Purpose: Invite, Email: email, Role: role, Stamp: i.Stamp}, InvitationLife), nil
	})
}

// Invitations lists those that are open, by address.
func (a *Accounts) Invitations(ctx context.Context) ([]Invitation, error) {
	return store.List[Invitation](ctx, a.Engine.DB, store.ListQuery{List: invitationList})
}

// Withdraw ends an invitation, or returns [store.ErrNotFound].
func (a *Accounts) Withdraw(ctx context.Context, email string) error {
	return a.Engine.DB.Update(ctx, func(tx *store.Tx) error {
		if _, found := store.Get[Invitation](tx, invitationKey(email)); !found {
			return fmt.Errorf("an invitation to that address: %w", store.ErrNotFound)
		}
		tx.Delete(invitationKey(email))
		return nil
	})
}

// Request makes the link that a visitor asked to have mailed, and returns its
// purpose too: someone who signs up twice gets a [Reset]. The link is empty when
// nothing is to be sent, which the visitor must not learn.
func (a *Accounts) Request(ctx context.Context, asked Link) (link string, purpose Purpose, err error) {
	err = a.Engine.DB.Update(ctx, func(tx *store.Tx) error {
		u, found := store.Get[User](tx, userKey(asked.Email))
		l := Link{Purpose: asked.Purpose, Email: asked.Email, Role: Ordinary, Stamp: u.Stamp, Next: asked.Next}
		if found && l.Purpose == Join {
			l.Purpose = Reset
		}
		link, purpose = "", l.Purpose
		// A new stamp voids the links that were sent, so it starts the count anew.
		if (found || purpose == Join) && !u.Disabled && take(tx, maxMailed, MailedLife, "mail", string(purpose), l.Email, u.Stamp) {
			link = a.issue(tx, l, MailedLife)
		}
		return nil
	})
	return link, purpose, err
}

func readLink(tx *store.Tx, purpose Purpose, token string) (*Link, error) {
	l, _ := store.Get[Link](tx, linkKey(token))
	if l.Purpose != purpose {
		return nil, ErrLink
	}
	var valid bool
	switch u, found := store.Get[User](tx, userKey(l.Email)); purpose {
	case Setup:
		admins, _ := store.Get[int](tx, adminsKey)
		valid = *admins == 0
	case Invite:
		i, _ := store.Get[Invitation](tx, invitationKey(l.Email))
		valid = i.Stamp == l.Stamp
	case Join:
		valid = !found
	default:
		valid = u.Stamp == l.Stamp
	}
	if !valid {
		return nil, ErrLink
	}
	return l, nil
}

// Inspect returns a link without using it up, or [ErrLink].
func (a *Accounts) Inspect(ctx context.Context, purpose Purpose, token string) (l *Link, err error) {
	err = a.Engine.DB.View(ctx, func(tx *store.Tx) (err error) {
		l, err = readLink(tx, purpose, token)
		return err
	})
	return l, err
}

// Redemption is the use of a link.
type Redemption struct {
	Purpose Purpose
	Token   string
	// Device is the browser that opened the link, which becomes known to the gate.
	Device string
	// Email is for [Setup], and Password for every purpose that sets one.
	Email    string
	Password Hash
	// Session is the id of the browser's session, for [Confirm].
	Session string
}

// Redeem does what a link is for. No link touches TOTP. The errors are [Refusal]s.
func (a *Accounts) Redeem(ctx context.Context, r Redemption) (*User, error) {
	return store.Do(ctx, a.Engine.DB, func(tx *store.Tx) (*User, error) {
		l, err := readLink(tx, r.Purpose, r.Token)
		if err != nil {
			return nil, err
		}
		u, _ := store.Get[User](tx, userKey(l.Email))
		switch r.Purpose {
		case Setup:
			u = &User{Email: r.Email, Role: l.Role, Password: r.Password}
			err = a.create(tx, u)
		case Invite, Join:
			u = &User{Email: l.Email, Role: l.Role, Password: r.Password}
			err = a.create(tx, u)
		case Reset:
			u.setPassword(r.Password, tx.Now, "")
			u.Devices, u.Exposed = nil, false
			a.forgetOthers(tx, u, r.Device)
		case Confirm:
			if s := u.session(r.Session); s != nil {
				s.Risky = false
				u.trust(s.Device)
			}
		}
		if err != nil {
			return nil, err
		}
		u.Verified = r.Purpose != Setup
		put(tx, u)
		tx.Delete(linkKey(r.Token))
		a.Engine.AdmitDevice(tx, a.Principal(u.Email), r.Device)
		return u, nil
	})
}
