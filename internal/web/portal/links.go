package portal

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
)

// ErrSignupOff is returned for an invitation while nobody may create an account.
const ErrSignupOff account.Refusal = "portal.signup is off, so nobody can be invited; knockwatch user add still creates an account"

// closed reports whether portal.signup forbids what a link is for.
func (p *Portal) closed(purpose account.Purpose) bool {
	return (purpose == account.Join && p.Signup != SignupOpen) || (purpose == account.Invite && p.Signup == SignupOff)
}

func (v *visit) showClosed() error {
	v.status, v.Error = http.StatusForbidden, "closed"
	return v.render("message", message{
		Icon: "lock", Tone: "info", Title: "Sign-up is closed", Text: "Ask whoever runs this site for an account.", Link: "/login", LinkText: "Sign in",
	})
}

// requestForm asks for an email address and mails it a link. The answer is the same for
// every address, and is given before the address is looked up.
func requestForm(purpose account.Purpose) form {
	show := func(v *visit) error {
		if v.closed(purpose) {
			return v.showClosed()
		}
		return v.render("request", purpose)
	}
	return form{show, func(v *visit) error {
		if v.closed(purpose) {
			return v.showClosed()
		}
		email, err := account.ParseEmail(v.Email)
		if err != nil {
			return err
		}
		overLimit, err := v.Accounts.CountRequest(v.ctx, login.Client(v.client))
		if err != nil {
			return err
		}
		// Sign-up mails addresses that have no account, so nothing else limits it.
		if overLimit && purpose == account.Join {
			return account.ErrThrottled
		}
		if err := v.mailLink(purpose, email, overLimit); err != nil {
			return err
		}
		return v.render("sent", purpose)
	}}
}

func (v *visit) mailLink(purpose account.Purpose, email string, overLimit bool) error {
	// A flood of requests can fill only half of the queue, so other people's links still go out.
	if overLimit && len(v.mailJobs) >= maxMailJobs/2 {
		return account.ErrBusy
	}
	p := v.Portal
	asked := account.Link{Purpose: purpose, Email: email, Next: v.Next}
	return p.enqueue(func(ctx context.Context) error {
		link, purpose, err := p.Accounts.Request(ctx, asked, overLimit)
		if link == "" || err != nil {
			return err
		}
		return p.send(ctx, email, linkLetter(purpose, link))
	})
}

// linkForm is the page behind a link. Only submitting it uses the link up, because
// mail filters open the links that they see.
func linkForm(purpose account.Purpose) form {
	with := func(use func(*visit, *account.Link) error) func(*visit) error {
		return func(v *visit) error {
			if v.closed(purpose) {
				return v.showClosed()
			}
			l, err := v.Accounts.Inspect(v.ctx, purpose, v.r.Form.Get("token"))
			if errors.Is(err, account.ErrLink) {
				v.status, v.Error = http.StatusGone, sentence(account.ErrLink)
				return v.render("expired", purpose)
			}
			if err != nil {
				return err
			}
			v.setNext(l.Next)
			return use(v, l)
		}
	}
	return form{with(func(v *visit, l *account.Link) error { return v.render("link", l) }), with((*visit).redeem)}
}

func (v *visit) redeem(l *account.Link) (err error) {
	r := account.Redemption{Purpose: l.Purpose, Token: v.r.Form.Get("token"), Email: l.Email}
	if l.Purpose == account.Setup {
		r.Email = v.Email
		v.Next = "/admin"
	}
	r.Device = v.devices.id(r.Email)
	if v.User != nil {
		r.Session = v.User.Session.ID
	}
	if l.Purpose != account.Admit && l.Purpose != account.Confirm {
		if r.Password, err = v.linkPassword(l, r.Email); err != nil {
			return err
		}
	}
	u, tokens, err := v.Accounts.Redeem(v.ctx, r)
	if err != nil {
		return err
	}
	v.setTokens(u.Email, tokens)
	switch l.Purpose {
	case account.Confirm:
		if r.Session == "" {
			break
		}
		if v.Next == "" || strings.HasPrefix(v.Next, "/account") {
			return v.redirect("/account", "done", "confirm")
		}
		return v.redirect(v.Next)
	case account.Setup, account.Invite, account.Join:
		// Sign in right away: this first login is what the gate compares later ones with.
		e, err := v.flow.Assess(v.ctx, &u.Person, risk.Request{Event: v.event(u.Email), Proof: risk.Unproven})
		if err != nil {
			return err
		}
		if e.Decision.Action != login.Deny {
			return v.accept(u, e.ID)
		}
	}
	return v.redirect("/login", "done", string(l.Purpose), "next", v.Next)
}

// linkPassword checks and hashes the password in a link's form.
func (v *visit) linkPassword(l *account.Link, email string) (account.Hash, error) {
	leave, err := v.joinHashQueue(email)
	if err != nil {
		return "", err
	}
	defer leave()
	var u *account.User
	if l.Purpose == account.Reset {
		if u, err = v.Accounts.Find(v.ctx, email); err != nil {
			return "", err
		}
	}
	return v.hashNewPassword(email, u)
}

// hashNewPassword refuses a password that is weak, or that u has had. u is nil for a new
// account. The caller holds a place in the hash queue.
func (v *visit) hashNewPassword(email string, u *account.User) (account.Hash, error) {
	password := v.field("password")
	err := v.Accounts.CheckPassword(password, email)
	if err == nil && u != nil {
		err = u.CheckReuse(v.ctx, v.Hasher, password)
	}
	if err != nil {
		return "", err
	}
	return v.Hasher.Hash(v.ctx, password)
}

// Invite mails an invitation. It also returns the link, for the admin to pass on.
func (p *Portal) Invite(ctx context.Context, email string, role account.Role) (string, error) {
	if p.closed(account.Invite) {
		return "", ErrSignupOff
	}
	link, err := p.Accounts.Invite(ctx, email, role)
	if err == nil {
		p.sendLater(account.Fold(email), linkLetter(account.Invite, link))
	}
	return link, err
}

// ForceReset is [account.Accounts.ForceReset], and mails the link too.
func (p *Portal) ForceReset(ctx context.Context, email string) (string, error) {
	link, err := p.Accounts.ForceReset(ctx, email)
	if err == nil {
		p.sendLater(account.Fold(email), forcedLetter(link))
	}
	return link, err
}
