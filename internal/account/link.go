package account

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// How long links work.
const (
	MailedLife       = time.Hour    // a link that a visitor asked for
	OperatorLinkLife = duration.Day // a link that an operator passes on
	InvitationLife   = 7 * duration.Day
)

const (
	invitationList = "invitations"
	siteKey        = "users/site"
	// At most maxMailed links of one purpose go to an email address within [MailedLife].
	// So if a stranger uses them up, the owner holds one that still works.
	maxMailed = 3
	// maxRequests is how many links one client may request in an hour.
	maxRequests = 30
)

// ErrLink is returned for a link that does not work, whatever the cause.
const ErrLink Refusal = "this link has expired or has been used already"

// Purpose is what a link does. The link leads to /auth/PURPOSE?token=….
type Purpose string

// The purposes.
const (
	Setup   Purpose = "setup"   // creates the first admin
	Invite  Purpose = "invite"  // creates an account by invitation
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
	// Version must still match that of the user or the invitation.
	Version string `json:"stamp,omitempty"`
	// Next is the page to continue to afterwards.
	Next string `json:"next,omitempty"`
	// Issued is zero in links from earlier versions.
	Issued time.Time `json:"issued,omitzero"`
}

// Invitation is an email address that may create an account.
type Invitation struct {
	Email   string    `json:"email"`
	Role    Role      `json:"role"`
	Expires time.Time `json:"expires"`
	Version string    `json:"stamp"`
}

func linkKey(token string) string       { return "link/" + login.Hash("link", token) }
func invitationKey(email string) string { return "invitation/" + userHash(email) }

func (a *Accounts) issue(tx *store.Tx, l Link, life time.Duration) string {
	token := rand.Text()
	l.Issued = tx.Now
	store.Put(tx, linkKey(token), &l, store.Options{Expires: tx.Now.Add(life)})
	return a.URL + "/auth/" + string(l.Purpose) + "?token=" + token
}

// SaveSite stores the server's URL, for [Site].
func (a *Accounts) SaveSite(ctx context.Context) error {
	return a.DB.Update(ctx, func(tx *store.Tx) error {
		store.Put(tx, siteKey, &a.URL, store.Options{})
		return nil
	})
}

// Site returns the URL of the server that started last, or "". A command in another
// shell needs it, because it has neither that server's flags nor its environment.
func Site(ctx context.Context, db *store.DB) (string, error) {
	site, _, err := store.Read[string](ctx, db, siteKey)
	if err != nil {
		return "", err
	}
	return *site, nil
}

// SetupLink returns a link that creates the first admin, or "" if there is an admin.
func (a *Accounts) SetupLink(ctx context.Context) (string, error) {
	return store.Do(ctx, a.DB, func(tx *store.Tx) (string, error) {
		if admins, _ := store.Get[int](tx, adminsKey); *admins > 0 {
			return "", nil
		}
		return a.issue(tx, Link{Purpose: Setup, Role: Admin}, OperatorLinkLife), nil
	})
}

// Invite returns a link that creates an account, and cancels any earlier invitation.
func (a *Accounts) Invite(ctx context.Context, typed string, role Role) (string, error) {
	return store.Do(ctx, a.DB, func(tx *store.Tx) (string, error) {
		email, err := checkNewUser(tx, typed, role)
		if err != nil {
			return "", err
		}
		i := &Invitation{email, role, tx.Now.Add(InvitationLife), rand.Text()}
		store.Put(tx, invitationKey(email), i, store.Options{Expires: i.Expires, List: invitationList, Sort: email})
		return a.issue(tx, Link{Purpose: Invite, Email: email, Role: role, Version: i.Version}, InvitationLife), nil
	})
}

// Invitations lists the open invitations, by email address.
func (a *Accounts) Invitations(ctx context.Context) ([]Invitation, error) {
	return store.List[Invitation](ctx, a.DB, store.ListQuery{List: invitationList})
}

// Withdraw cancels an invitation, or returns [store.ErrNotFound].
func (a *Accounts) Withdraw(ctx context.Context, email string) error {
	return a.DB.Update(ctx, func(tx *store.Tx) error {
		if _, found := store.Get[Invitation](tx, invitationKey(email)); !found {
			return fmt.Errorf("an invitation to that address: %w", store.ErrNotFound)
		}
		tx.Delete(invitationKey(email))
		return nil
	})
}

// CountRequest counts a client's request for a link, and reports whether it is over the limit.
func (a *Accounts) CountRequest(ctx context.Context, client netip.Prefix) (overLimit bool, err error) {
	err = a.Throttle(ctx, maxRequests, time.Hour, "request", client.String())
	if errors.Is(err, ErrThrottled) {
		return true, nil
	}
	return false, err
}

// Request creates a link that a visitor asked to have mailed. It also returns the purpose,
// because someone who signs up twice gets a [Reset]. The link is empty if nothing should
// be sent, which the visitor must not find out.
//
// A client that is over its limit may share its IP address with the owner. So it still
// gets a link sent, but only if the account has had none of that kind within [MailedLife].
func (a *Accounts) Request(ctx context.Context, asked Link, overLimit bool) (link string, purpose Purpose, err error) {
	limit := maxMailed
	if overLimit {
		limit = 1
	}
	err = a.DB.Update(ctx, func(tx *store.Tx) error {
		u, found := store.Get[User](tx, userKey(asked.Email))
		link, purpose = "", asked.Purpose
		if found && purpose == Join {
			purpose = Reset
		}
		// A new version cancels the links that were sent, so it restarts the count.
		if (found || purpose == Join) && !u.Disabled && take(tx, limit, MailedLife, "mail", string(purpose), asked.Email, u.Version) {
			link = a.issue(tx, Link{Purpose: purpose, Email: asked.Email, Role: Ordinary, Version: u.Version, Next: asked.Next}, MailedLife)
		}
		return nil
	})
	return link, purpose, err
}

func readLink(tx *store.Tx, purpose Purpose, token string) (*Link, error) {
	l, _ := store.Get[Link](tx, linkKey(token))
	clockSetBack := l.Issued.After(tx.Now.Add(clockSkew))
	if l.Purpose != purpose || clockSetBack {
		return nil, ErrLink
	}
	var valid bool
	u, found := store.Get[User](tx, userKey(l.Email))
	switch purpose {
	case Setup:
		admins, _ := store.Get[int](tx, adminsKey)
		valid = *admins == 0
	case Invite:
		i, _ := store.Get[Invitation](tx, invitationKey(l.Email))
		valid = i.Version == l.Version
	case Join:
		valid = !found
	default:
		valid = u.Version == l.Version
	}
	if !valid {
		return nil, ErrLink
	}
	return l, nil
}

// Inspect returns a link without using it up, or [ErrLink].
func (a *Accounts) Inspect(ctx context.Context, purpose Purpose, token string) (l *Link, err error) {
	err = a.DB.View(ctx, func(tx *store.Tx) (err error) {
		l, err = readLink(tx, purpose, token)
		return err
	})
	return l, err
}

// Redemption is the use of a link.
type Redemption struct {
	Purpose Purpose
	Token   string
	// Device is the browser that opened the link, which becomes known to the gate under a new id.
	Device string
	// Email is for [Setup], and Password for every purpose that sets one.
	Email    string
	Password Hash
	// Session is the id of the browser's session, if it has one. [Confirm] confirms it, unless that takes TOTP.
	Session string
}

// Redeem does what a link is for, and uses it up. No link removes or replaces TOTP.
func (a *Accounts) Redeem(ctx context.Context, r Redemption) (u *User, tokens Tokens, err error) {
	err = a.DB.Update(ctx, func(tx *store.Tx) error {
		l, err := readLink(tx, r.Purpose, r.Token)
		if err != nil {
			return err
		}
		tokens = Tokens{}
		u, _ = store.Get[User](tx, userKey(l.Email))
		switch r.Purpose {
		case Setup, Invite, Join:
			u = &User{Person: Person{Email: cmp.Or(l.Email, r.Email)}, Role: l.Role, Password: r.Password}
			if err := a.create(tx, u); err != nil {
				return err
			}
		case Reset:
			a.setPassword(tx, u, r.Password, true, Session{})
		}
		s := u.session(r.Session)
		inSession := s != nil && r.Purpose == Confirm
		confirmed := inSession && !u.HasTOTP()
		if confirmed {
			s.Risky = false
			tokens = s.newToken(u)
		}
		if !inSession || !s.Temporary {
			var device string
			tokens.Device, device = a.renameDevice(tx, u, r.Device)
			a.Gate.AdmitDevice(tx, a.Principal(u.Email), device)
			if s != nil {
				s.Device = device
			}
			if confirmed {
				u.trust(device, tx.Now)
			}
		}
		u.Verified = r.Purpose != Setup
		put(tx, u)
		tx.Delete(linkKey(r.Token))
		return nil
	})
	return u, tokens, err
}
