package portal

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/honeypot"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/web/page"
)

const (
	maxForm = 32 << 10
	// liveHeader marks the requests by which the account page keeps itself fresh.
	liveHeader = "X-Knockwatch-Live"

	errForm account.Refusal = "this form had expired, or your browser blocks cookies; please try again"
)

// audience is who may use a route.
type audience int

const (
	anyone      audience = iota
	signedIn             // even with a new password due
	inGoodOrder          // signed in, with no new password due
)

// form is a page and what sending it does. When submit returns an
// [account.Refusal], the page is shown again with it.
type form struct{ show, submit func(*visit) error }

func show(name string) func(*visit) error {
	return func(v *visit) error { return v.render(name, nil) }
}

// visit is one request. Its exported fields are what every template sees.
type visit struct {
	*Portal
	ctx    context.Context
	w      http.ResponseWriter
	r      *http.Request
	status int
	client netip.Addr
	// deviceToken is the device's cookie, and device what is stored of it.
	deviceToken, device string

	User          *Visitor // nil for someone who is not signed in
	CSRF          string
	Next          string // a safe place to go on to, or empty
	Email         string // as it was typed
	Done          string // names the notice
	Error, Notice string
	Page          any // the page's own data
}

// notices are what ?done= can make a page say. It takes no text of the link's own.
var notices = map[string]string{
	linkNotKept:  "The link you opened is too long or unusual to keep while you sign in. Sign in, then open the link again.",
	formNotSent:  "You were signed out, so your form was not sent. Sign in, then send it again.",
	"signed-out": "You are signed out.",
	"expired":    "That sign-in has ended. Please start again.",
	"reset":      "Your new password is set. Sign in with it.",
	"admit":      "This browser can now sign in, even while the account is locked.",
	"confirm":    "Thank you. Your e-mail address is confirmed.",
	"mailed":     "We have sent you a link. Open it in this browser.",
	"password":   "Your password is changed, and every other browser is signed out.",
	"interval":   "Your choice is saved.",
	"totp-off":   "Two-step sign-in is off.",
	"session":    "That browser is signed out.",
	"device":     "That device is signed out and no longer trusted.",
}

func (p *Portal) visit(w http.ResponseWriter, r *http.Request) *visit {
	page.Secure(w)
	r.Body = http.MaxBytesReader(w, r.Body, maxForm)
	v := &visit{Portal: p, ctx: r.Context(), w: w, r: r, status: http.StatusOK, client: p.Client(r), deviceToken: p.readCookie(r, deviceCookie)}
	if len(v.deviceToken) < len(rand.Text()) {
		v.deviceToken = rand.Text()
		// Another site's form arrives without cookies, and must not replace this one.
		if p.origins.Check(r) == nil {
			p.setCookie(w, deviceCookie, v.deviceToken, deviceLife)
		}
	}
	v.device, v.CSRF = login.DeviceID(v.deviceToken), csrfToken(v.deviceToken)
	return v
}

func (p *Portal) handler(who audience, f form) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		v := p.visit(w, r)
		if err := v.serve(who, f); err != nil {
			v.fail(err)
		}
	})
}

func (v *visit) serve(who audience, f form) (err error) {
	if _, tooLarge := errors.AsType[*http.MaxBytesError](v.r.ParseForm()); tooLarge {
		v.status = http.StatusRequestEntityTooLarge
		return account.Refusal("the form is too large")
	}
	v.Email, v.Done = login.Text(v.field("email")), v.r.URL.Query().Get("done")
	if nextTooLong(v.r.Form.Get("next")) {
		v.Done = linkNotKept
	}
	v.Notice = notices[v.Done]
	v.setNext(v.r.Form.Get("next"))
	if v.User, err = v.resume(v.r); err != nil {
		return err
	}
	if who != anyone {
		if err := v.admit(who); err != nil || v.User == nil {
			return err
		}
	}
	if v.r.Method != http.MethodPost {
		return f.show(v)
	}
	if v.ownRequest(v.r, v.CSRF) {
		v.status = http.StatusUnprocessableEntity
		err = f.submit(v)
	} else {
		v.status, err = http.StatusForbidden, errForm
	}
	refusal, refused := errors.AsType[account.Refusal](err)
	if refusal == account.ErrThrottled || refusal == account.ErrTooManyCodes {
		v.status = http.StatusTooManyRequests
	}
	if !refused || f.show == nil || refusal == account.ErrStale {
		return err
	}
	v.Error, v.Notice = sentence(refusal), ""
	return f.show(v)
}

// admit lets a signed-in user on, or else redirects and leaves v.User nil.
func (v *visit) admit(who audience) error {
	switch {
	case v.User == nil:
		next := v.Next
		if v.r.Method == http.MethodGet && strings.HasPrefix(v.r.URL.Path, "/account/") {
			next = v.r.URL.RequestURI()
		}
		return v.redirect("/login", "next", next)
	case who == inGoodOrder && v.PasswordDue():
		v.User = nil
		return v.redirect("/account/password")
	}
	if v.CSRF = v.User.CSRF; v.r.Header.Get(liveHeader) != "" {
		return nil
	}
	return v.renew(v.ctx, v.User.Login)
}

// PasswordDue reports whether the user must choose a new password before anything else.
func (v *visit) PasswordDue() bool { return v.User.PasswordDue(v.now()) }

// Destination is the host of the application that signing in leads on to, if any.
func (v *visit) Destination() string {
	if next, err := url.Parse(v.Next); err == nil && next.Host != v.site.Host {
		return next.Host
	}
	return ""
}

func (v *visit) field(name string) string { return v.r.PostForm.Get(name) }

// setNext takes a return address if it is safe. Browsers hold all the redirects
// after a form to the policy, and an application may well redirect further.
func (v *visit) setNext(raw string) {
	if v.Next = v.safeNext(raw); v.Next != "" {
		v.w.Header().Set("Content-Security-Policy", strings.TrimSpace(page.Policy+" https: "+honeypot.Origin(v.Next)))
	}
}

func (v *visit) render(name string, data any) error {
	if v.Page = data; v.Error == "" {
		v.status = http.StatusOK
	}
	v.pages.Render(v.w, v.status, name, v)
	return nil
}

// message is a page that only tells something.
type message struct {
	Icon, Tone, Title, Text string
	Link, LinkText          string
}

// redirect leads to a path with those of the names and values whose value is not empty.
func (v *visit) redirect(path string, pairs ...string) error {
	query := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			query.Set(pairs[i], pairs[i+1])
		}
	}
	if len(query) > 0 {
		path += "?" + query.Encode()
	}
	// Not http.Redirect, which would clean the path of an application's page.
	v.w.Header().Set("Location", path)
	v.w.WriteHeader(http.StatusSeeOther)
	return nil
}

// onward leads someone who is signed in to where they were going.
func (v *visit) onward(u *account.User) error {
	if u.PasswordDue(v.now()) {
		return v.redirect("/account/password", "next", v.Next)
	}
	return v.redirect(cmp.Or(v.Next, "/account"))
}

func sentence(r account.Refusal) string {
	return strings.ToUpper(string(r[:1])) + strings.ReplaceAll(string(r[1:]), "; ", ": ") + "."
}

func (v *visit) fail(err error) {
	m := message{Icon: "alert", Tone: "warn", Title: "That didn't work", Link: "/account", LinkText: "Go back"}
	switch refusal, refused := errors.AsType[account.Refusal](err); {
	case refusal == account.ErrStale:
		_ = v.redirect("/login", "done", "expired", "next", v.Next)
		return
	case refused:
		v.status, m.Text = max(v.status, http.StatusBadRequest), sentence(refusal)
	case errors.Is(err, store.ErrNotFound):
		v.status, m.Text = http.StatusNotFound, "That is no longer there."
	default:
		v.status, m.Title, m.Text = http.StatusServiceUnavailable, "Please try again in a moment", "We are very busy, or something went wrong on our side."
		v.w.Header().Set("Retry-After", "5")
		if v.Next != "" {
			m.Link = "/login?next=" + url.QueryEscape(v.Next)
		}
		if v.ctx.Err() == nil && !errors.Is(err, account.ErrBusy) {
			v.Log.Error("cannot answer a request", "route", v.r.Pattern, "error", err)
		}
	}
	v.Page = m
	v.pages.Render(v.w, v.status, "message", v)
}
