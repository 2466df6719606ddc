package portal

import (
	"cmp"
	"context"
	"errors"
	"html/template"
	"net/http"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/honeypot"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
)

const (
	// errLogin is the one answer to a wrong password, an unknown name, a lock, a block and a trap.
	errLogin account.Refusal = "we couldn't sign you in with that email address and password"
	// hashWait is well within the minute for which an attempt holds its place in the
	// failure budget, so a slow server cannot be made to check more than the budget.
	hashWait = 40 * time.Second
)

func (v *visit) browser() honeypot.Browser {
	return honeypot.Browser{App: v.Accounts.App, Device: v.devices.browserID()}
}

func (v *visit) showLogin() error {
	if v.User != nil && v.Error == "" {
		return v.continueToNext(v.User.User)
	}
	// Under another host name, such as localhost, the origin is uncertain.
	origin := ""
	if v.r.Host == v.site.Host {
		origin = v.site.String()
	}
	return v.render("login", struct {
		Honeypot template.HTML
		From     string
		Failed   bool
		Forget   bool
	}{v.Honeypot.Issue(v.browser(), origin).Markup, v.referer(), v.status == http.StatusUnauthorized, v.forget()})
}

// referer returns the outside site that linked to the form. The form passes it on in "from".
func (v *visit) referer() string {
	origin := honeypot.Origin(v.r.Referer())
	if v.r.PostForm.Has("from") {
		origin = honeypot.Origin(v.field("from"))
	}
	if v.ownOrigin(origin) || origin == honeypot.Origin(v.site.Scheme+"://"+v.r.Host) {
		return ""
	}
	return login.Text(origin)
}

func (v *visit) event(email string) *login.Event {
	return &login.Event{
		Time: v.now().UTC(), Principal: v.Accounts.Principal(email), IP: v.client, Device: v.devices.id(email),
		UserAgent: login.Text(v.r.UserAgent()), Referer: v.referer(), AcceptLanguage: login.Text(v.r.Header.Get("Accept-Language")),
	}
}

// forget reports whether "do not remember this browser" is checked.
func (v *visit) forget() bool { return v.field("forget") != "" }

func (v *visit) logIn() error {
	leave, err := v.joinHashQueue(v.Email)
	if err != nil {
		return err
	}
	defer leave()
	proof, err := v.checkProof()
	if err != nil {
		return err
	}
	u, err := v.Accounts.Find(v.ctx, v.Email)
	if err != nil {
		return err
	}
	var person *account.Person
	if u != nil {
		person = &u.Person
	}
	e, err := v.flow.Assess(v.ctx, person, risk.Request{Event: v.event(v.Email), Proof: proof})
	if err != nil {
		return err
	}
	outcome, err := v.checkPassword(u, &e)
	if err != nil {
		return err
	}
	if outcome != login.Success {
		v.status = http.StatusUnauthorized
		return v.refuse(&e, outcome, errLogin)
	}
	switch {
	case u.Disabled:
		return v.refuse(&e, login.Denied, "this account is disabled; ask whoever runs this site")
	case u.MustReset:
		if err := v.mailLink(account.Reset, u.Email, false); err != nil {
			return err
		}
		return v.refuse(&e, login.Denied, "this password has to be replaced; we have emailed you a link to choose a new one")
	case v.Hasher.Outdated(u.Password):
		hash, err := v.Hasher.Hash(v.ctx, v.field("password"))
		if err == nil {
			err = v.Accounts.Rehash(v.ctx, u, hash)
		}
		if err != nil {
			return err
		}
	}
	return v.accept(u, e.ID)
}

// checkPassword does the same work for every name. A login that the gate denied
// never meets the real hash, or a lock would not stop guessing.
func (v *visit) checkPassword(u *account.User, e *login.Event) (login.Outcome, error) {
	var hash account.Hash
	wrong := login.Failure
	denied := e.Decision.Action == login.Deny
	switch {
	case denied && slices.ContainsFunc(e.Decision.Reasons, func(r login.Reason) bool { return r.Factor == risk.BlockedFactor }):
		return login.Denied, nil // reveals nothing about the name, and keeps a flood away from the hasher
	case denied:
		wrong = login.Denied
	case u == nil:
		wrong = login.UnknownUser
	default:
		hash = u.Password
	}
	ctx, cancel := context.WithTimeout(v.ctx, hashWait)
	defer cancel()
	right, err := v.Hasher.Verify(ctx, hash, v.field("password"))
	if errors.Is(err, context.DeadlineExceeded) {
		err = account.ErrBusy
	}
	if right {
		return login.Success, nil
	}
	return wrong, err
}

func (v *visit) refuse(e *login.Event, outcome login.Outcome, why account.Refusal) error {
	if err := v.flow.Reject(v.ctx, e.ID, outcome); err != nil {
		return err
	}
	return why
}

// accept continues from a right password to a session, or to the second factor.
func (v *visit) accept(u *account.User, attempt string) error {
	tokens, err := v.flow.Accept(v.ctx, &u.Person, attempt, v.devices.browserID(), v.forget())
	if err != nil {
		return err
	}
	if tokens.Pending != "" {
		v.setTokens(u.Email, tokens)
		return v.redirect("/auth/code", "next", v.Next)
	}
	return v.signIn(u, tokens)
}

// signIn replaces the browser's session, if it has one, with a new one.
func (v *visit) signIn(u *account.User, tokens account.Tokens) error {
	if err := v.close(); err != nil {
		return err
	}
	v.setTokens(u.Email, tokens)
	return v.continueToNext(u)
}

// close ends the browser's session, if it has one.
func (v *visit) close() error {
	if v.User == nil {
		return nil
	}
	err := v.Accounts.EndSession(v.ctx, v.User.Login, v.User.Session.ID)
	v.User = nil
	if errors.Is(err, account.ErrStale) {
		return nil
	}
	return err
}

func (v *visit) logOut() error {
	if err := v.close(); err != nil {
		return err
	}
	v.setCookie(v.w, sessionCookie, "", 0)
	return v.redirect("/login", "done", "signed-out", "next", v.Next)
}

func (v *visit) showCode() error {
	pending, err := v.flow.Pending(v.ctx, v.readCookie(v.r, pendingCookie), v.devices.browserID())
	if err != nil {
		return err
	}
	pending.Forget = pending.Forget || v.forget()
	return v.render("code", pending)
}

func (v *visit) answerCode() error {
	token := v.readCookie(v.r, pendingCookie)
	pending, err := v.flow.Pending(v.ctx, token, v.devices.browserID())
	if err != nil {
		return err
	}
	u, err := v.Accounts.Find(v.ctx, pending.Name)
	if err != nil || u == nil {
		return cmp.Or[error](err, account.ErrStale)
	}
	tokens, err := v.flow.Answer(v.ctx, token, v.devices.browserID(), v.field("code"), v.forget())
	if err != nil {
		return err
	}
	v.setCookie(v.w, pendingCookie, "", 0)
	return v.signIn(u, tokens)
}

// checkProof checks the honeypot's proof, and ends the session of a bot.
func (v *visit) checkProof() (risk.Proof, error) {
	proof, err := v.Honeypot.Check(v.ctx, v.browser(), v.r.PostForm)
	if proof == risk.Trapped && err == nil {
		err = v.close()
	}
	return proof, err
}

// trap receives the honeypot script's report, since a bot may never submit the form. The
// proof is tied to the device's cookie, so it is its own CSRF token.
func (p *Portal) trap(w http.ResponseWriter, r *http.Request) {
	v := p.visit(w, r)
	var proof risk.Proof
	var err error
	if p.origins.Check(r) == nil && r.ParseForm() == nil {
		if v.User, err = p.resume(r); err == nil {
			proof, err = v.checkProof()
		}
	}
	if proof == risk.Trapped && err == nil {
		err = p.Gate.Trap(context.WithoutCancel(v.ctx), *v.event(""))
	}
	if err != nil {
		v.fail(err)
		return
	}
	w.WriteHeader(http.StatusNoContent)
}
