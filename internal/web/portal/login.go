package portal

import (
	"context"
	"errors"
	"html/template"
	"net/http"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/honeypot"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
)

const (
	// errLogin answers a wrong password, an unknown name, a lock, a block and a trap alike.
	errLogin account.Refusal = "we couldn't sign you in with that e-mail address and password"
	// hashWait is well within the minute for which an attempt holds its place in the
	// failure budget, so a slow server cannot be made to check more than the budget.
	hashWait = 40 * time.Second
)

func (v *visit) browser() honeypot.Browser {
	return honeypot.Browser{App: v.Accounts.App, Device: v.device}
}

func (v *visit) showLogin() error {
	if v.User != nil && v.Error == "" {
		return v.onward(v.User.User)
	}
	// Under another name, such as localhost, the origin is not known for sure.
	origin := ""
	if v.r.Host == v.site.Host {
		origin = v.site.String()
	}
	return v.render("login", struct {
		Honeypot template.HTML
		From     string
		Failed   bool
	}{v.Honeypot.Issue(v.browser(), origin).Markup, v.referer(), v.status == http.StatusUnauthorized})
}

// referer gives the outside site that led to the form, which the form carries along.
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
		Time: v.now().UTC(), Principal: v.Accounts.Principal(email), IP: v.client, Device: v.device,
		UserAgent: login.Text(v.r.UserAgent()), Referer: v.referer(), AcceptLanguage: login.Text(v.r.Header.Get("Accept-Language")),
	}
}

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
	e, err := v.Accounts.Engine.Assess(v.ctx, risk.Request{Event: v.event(v.Email), Proof: proof, RequireMFA: u != nil && u.NeedsTOTP(v.device)})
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
		if err := v.mailLink(account.Reset, u.Email); err != nil {
			return err
		}
		return v.refuse(&e, login.Denied, "this password has to be replaced; we have e-mailed you a link to choose a new one")
	case v.Hasher.Outdated(u.Password):
		hash, err := v.Hasher.Hash(v.ctx, v.field("password"))
		if err == nil {
			err = v.Accounts.Rehash(v.ctx, u, hash)
		}
		if err != nil {
			return err
		}
	}
	return v.proceed(u, e.ID)
}

// checkPassword does the same work for every name. A login that the gate denied
// never meets the real hash, or a lock would not stop guessing.
func (v *visit) checkPassword(u *account.User, e *login.Event) (login.Outcome, error) {
	var hash account.Hash
	wrong := login.Failure
	switch denied := e.Decision.Action == login.Deny; {
	case denied && slices.ContainsFunc(e.Decision.Reasons, func(r login.Reason) bool { return r.Factor == risk.BlockedFactor }):
		return login.Denied, nil // tells nothing of the name, and a flood must not keep the hasher from others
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
	if _, err := v.conclude(e.ID, outcome, ""); err != nil {
		return err
	}
	return why
}

// conclude records an outcome even if the client has hung up to avoid just that.
func (v *visit) conclude(attempt string, outcome login.Outcome, mfa login.MFA) (login.Event, error) {
	return v.Accounts.Engine.Conclude(context.WithoutCancel(v.ctx), attempt, outcome, mfa)
}

// proceed takes a right password on to a session or to the second factor.
func (v *visit) proceed(u *account.User, attempt string) error {
	e, err := v.conclude(attempt, login.Success, "")
	if err != nil {
		return err
	}
	if e.Verified() {
		return v.open(u, &e)
	}
	token, code, err := v.Accounts.Await(v.ctx, u, &e)
	if err != nil {
		return err
	}
	if code != "" {
		if err := v.send(v.ctx, u.Email, codeLetter(code, &e)); err != nil {
			v.Log.Error("cannot mail a sign-in code", "error", err)
			return account.Refusal("we need to e-mail you a code, but could not; try again later, or tell whoever runs this site")
		}
	}
	v.setCookie(v.w, pendingCookie, token, account.PendingLife)
	return v.redirect("/auth/code", "next", v.Next)
}

// open signs the browser in under a new cookie, in place of any that it had.
func (v *visit) open(u *account.User, e *login.Event) error {
	token, err := v.Accounts.Open(v.ctx, u, e)
	if err == nil && v.User != nil {
		err = v.close()
	}
	if err != nil {
		return err
	}
	v.setCookie(v.w, sessionCookie, token, v.Accounts.Lifetime)
	v.setCookie(v.w, deviceCookie, v.deviceToken, deviceLife)
	return v.onward(u)
}

// close ends the browser's session, if it has one.
func (v *visit) close() error {
	if v.User == nil {
		return nil
	}
	err := v.Accounts.EndSession(v.ctx, v.User.Login, v.User.Session.ID)
	if v.User = nil; errors.Is(err, account.ErrStale) {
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
	p, err := v.Accounts.Pending(v.ctx, v.readCookie(v.r, pendingCookie), v.device)
	if err != nil {
		return err
	}
	return v.render("code", p)
}

func (v *visit) answerCode() error {
	token := v.readCookie(v.r, pendingCookie)
	p, err := v.Accounts.Pending(v.ctx, token, v.device)
	if err != nil {
		return err
	}
	u, err := v.Accounts.Answer(v.ctx, token, v.device, v.field("code"))
	if errors.Is(err, account.ErrCode) {
		if _, err := v.conclude(p.Attempt, login.Success, login.MFAFailed); err != nil && !errors.Is(err, engine.ErrConcluded) {
			return err
		}
	}
	if err != nil {
		return err
	}
	e, err := v.conclude(p.Attempt, login.Success, login.MFAPassed)
	if err != nil {
		return err
	}
	v.setCookie(v.w, pendingCookie, "", 0)
	return v.open(u, &e)
}

// checkProof judges the honeypot, and ends the session of a bot.
func (v *visit) checkProof() (risk.Proof, error) {
	proof, err := v.Honeypot.Check(v.ctx, v.browser(), v.r.PostForm)
	if proof == risk.Trapped && err == nil {
		err = v.close()
	}
	return proof, err
}

// trap hears from the honeypot's script, since a bot may never send the form. The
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
		err = p.Accounts.Engine.Trap(context.WithoutCancel(v.ctx), *v.event(""))
	}
	if err != nil {
		v.fail(err)
		return
	}
	w.WriteHeader(http.StatusNoContent)
}
