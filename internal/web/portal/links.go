package portal

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
)

// maxRequests is how many links one client may ask for in an hour.
const maxRequests = 30

// ErrSignupOff is returned for an invitation while nobody may create an account.
const ErrSignupOff account.Refusal = "portal.signup is off, so nobody can be invited; knockwatch user add still makes an account"

// closed reports whether portal.signup forbids what a link is for.
func (p *Portal) closed(purpose account.Purpose) bool {
	return purpose == account.Join && p.Signup != SignupOpen || purpose == account.Invite && p.Signup == SignupOff
}

func (v *visit) sayClosed() error {
	v.status, v.Error = http.StatusForbidden, "closed"
	return v.render("message", message{
		Icon: "lock", Tone: "info", Title: "Sign-up is closed", Text: "Ask whoever runs this site for an account.", Link: "/login", LinkText: "Sign in",
	})
}

// requestForm asks for an address and mails it a link. The answer is the same for
// every address, and is given before the address is looked up.
func requestForm(purpose account.Purpose) form {
	show := func(v *visit) error {
		if v.closed(purpose) {
			return v.sayClosed()
		}
		return v.render("request", purpose)
	}
	return form{show, func(v *visit) error {
		if v.closed(purpose) {
			return v.sayClosed()
		}
		email, err := account.ParseEmail(v.Email)
		if err == nil {
			err = v.Accounts.Throttle(v.ctx, maxRequests, time.Hour, "request", login.Client(v.client).String())
		}
		if err == nil {
			err = v.mailLink(purpose, email)
		}
		if err != nil {
			return err
		}
		return v.render("sent", purpose)
	}}
}

func (v *visit) mailLink(purpose account.Purpose, email string) error {
	p, asked := v.Portal, account.Link{Purpose: purpose, Email: email, Next: v.Next}
	return p.later(func(ctx context.Context) error {
		link, purpose, err := p.Accounts.Request(ctx, asked)
		if link == "" || err != nil {
			return err
		}
		return p.send(ctx, email, linkLetter(purpose, link))
	})
}

// linkForm is the page behind a link. Only sending it uses the link up, because
// mail filters open the links that they see.
func linkForm(purpose account.Purpose) form {
	with := func(use func(*visit, *account.Link) error) func(*visit) error {
		return func(v *visit) error {
			if v.closed(purpose) {
				return v.sayClosed()
			}
			l, err := v.Accounts.Inspect(v.ctx, purpose, v.r.Form.Get("token"))
			if errors.Is(err, account.ErrLink) {
				v.status, v.Error = http.StatusGone, sentence(account.ErrLink)
				return v.render("expired", purpose)
			} else if err != nil {
				return err
			}
			v.setNext(l.Next)
			return use(v, l)
		}
	}
	return form{with(func(v *visit, l *account.Link) error { return v.render("link", l) }), with((*visit).redeem)}
}

func (v *visit) redeem(l *account.Link) (err error) {
	r := account.Redemption{Purpose: l.Purpose, Token: v.r.Form.Get("token"), Device: v.device, Email: l.Email}
	if l.Purpose == account.Setup {
		r.Email, v.Next = v.Email, "/admin"
	}
	if v.User != nil {
		r.Session = v.User.Session.ID
	}
	if l.Purpose != account.Admit && l.Purpose != account.Confirm {
		if r.Password, err = v.newPassword(r.Email); err != nil {
			return err
		}
	}
	u, err := v.Accounts.Redeem(v.ctx, r)
	if err != nil {
		return err
	}
	switch l.Purpose {
	case account.Confirm:
		if r.Session != "" {
			return v.redirect("/account", "done", "confirm")
		}
	case account.Reset:
		v.notify(u.Email, passwordLetter)
	case account.Setup, account.Invite, account.Join:
		// This first login is what later ones are compared with. With none, a thief's would score 0.
		e, err := v.Accounts.Engine.Assess(v.ctx, risk.Request{Event: v.event(u.Email), Proof: risk.Unproven})
		if err != nil {
			return err
		}
		if e.Decision.Action != login.Deny {
			return v.proceed(u, e.ID)
		}
	}
	return v.redirect("/login", "done", string(l.Purpose), "next", v.Next)
}

// newPassword checks and hashes the password that the form proposes.
func (v *visit) newPassword(email string) (account.Hash, error) {
	if err := account.CheckPassword(v.field("password"), email); err != nil {
		return "", err
	}
	leave, err := v.joinHashQueue(email)
	if err != nil {
		return "", err
	}
	defer leave()
	return v.Hasher.Hash(v.ctx, v.field("password"))
}

// Invite invites an address. The link is mailed, and returned to be handed over too.
func (p *Portal) Invite(ctx context.Context, email string, role account.Role) (string, error) {
	if p.closed(account.Invite) {
		return "", ErrSignupOff
	}
	link, err := p.Accounts.Invite(ctx, email, role)
	if err == nil {
		p.notify(account.Fold(email), linkLetter(account.Invite, link))
	}
	return link, err
}

// ForceReset is [account.Accounts.ForceReset], and mails the link too.
func (p *Portal) ForceReset(ctx context.Context, email string) (string, error) {
	link, err := p.Accounts.ForceReset(ctx, email)
	if err == nil {
		p.notify(account.Fold(email), forcedLetter(link))
	}
	return link, err
}
