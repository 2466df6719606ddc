package portal

import (
	"cmp"
	"context"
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
	// liveHeader marks the account page's automatic refreshes, which do not renew the session.
	liveHeader = "X-Knockwatch-Live"

	reauthPath = "/account/reauth"

	errForm account.Refusal = "this form had expired, or your browser blocks cookies; please try again"
)

// access is the set of conditions that a route requires.
type access int

const (
	signedIn        access = 1 << iota
	passwordCurrent        // no password change is due
	confirmed              // the session is not risky
	recentProof            // the user signed in or reauthenticated a short while ago

	anyone access = 0
	reader        = signedIn | passwordCurrent
	writer        = reader | confirmed
)

// form is a page and its POST handler. When submit returns an
// [account.Refusal], the page is shown again with that error.
type form struct{ show, submit func(*visit) error }

func show(name string) func(*visit) error {
	return func(v *visit) error { return v.render(name, nil) }
}

// visit is one request. Its exported fields are what every template sees.
type visit struct {
	*Portal
	ctx     context.Context
	w       http.ResponseWriter
	r       *http.Request
	status  int
	client  netip.Addr
	devices deviceJar

	User          *Visitor // nil for someone who is not signed in
	CSRF          string
	Next          string // a safe URL to continue to, or empty
	Email         string // as it was typed
	Done          string // the key of the notice
	Error, Notice string
	Page          any // the page's own data
}

// notices are the messages that ?done= selects. A link cannot supply text of its own.
var notices = map[string]string{
	linkNotKept:  "The link you opened is too long or unusual to keep while you sign in. Sign in, then open the link again.",
	formNotSent:  "You were signed out, so your form was not sent. Sign in, then send it again.",
	"signed-out": "You are signed out.",
	"expired":    "That sign-in has ended. Please start again.",
	"reset":      "Your new password is set. Sign in with it.",
	"admit":      "This browser can now sign in, even while the account is locked.",
	"confirm":    "Thank you. Your email address is confirmed.",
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
	devices, found := parseDeviceCookie(p.readCookie(r, deviceCookie))
	// Another site's form arrives without cookies, and must not replace the real one.
	if !found && p.origins.Check(r) == nil {
		p.setCookie(w, deviceCookie, devices.String(), deviceLife)
	}
	return &visit{
		Portal: p, ctx: r.Context(), w: w, r: r, status: http.StatusOK, client: p.Client(r),
		devices: devices, CSRF: csrfToken(devices.browser),
	}
}

func (p *Portal) handler(need access, f form) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		v := p.visit(w, r)
		if err := v.serve(need, f); err != nil {
			v.fail(err)
		}
	})
}

func (v *visit) serve(need access, f form) (err error) {
	if _, tooLarge := errors.AsType[*http.MaxBytesError](v.r.ParseForm()); tooLarge {
		v.status = http.StatusRequestEntityTooLarge
		return account.Refusal("the form is too large")
	}
	v.Email = login.Text(v.field("email"))
	v.Done = v.r.URL.Query().Get("done")
	if nextTooLong(v.r.Form.Get("next")) {
		v.Done = linkNotKept
	}
	v.Notice = notices[v.Done]
	v.setNext(v.r.Form.Get("next"))
	if v.User, err = v.resume(v.r); err != nil {
		return err
	}
	if need != anyone {
		if path, next := v.detour(need); path != "" {
			return v.redirect(path, "next", next)
		}
		v.CSRF = v.User.CSRF
		if v.r.Header.Get(liveHeader) == "" {
			if err := v.renew(v.ctx, v.User.Login); err != nil {
				return err
			}
		}
	}
	if v.r.Method != http.MethodPost {
		return f.show(v)
	}
	if v.ownRequest(v.r, v.CSRF) {
		v.status = http.StatusUnprocessableEntity
		err = f.submit(v)
	} else {
		v.status = http.StatusForbidden
		err = errForm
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

// detour returns the page that the visitor must pass before the route opens, if any,
// and where to continue afterwards.
func (v *visit) detour(need access) (path, next string) {
	next = v.Next
	if v.r.Method == http.MethodGet && strings.HasPrefix(v.r.URL.Path, "/account/") {
		next = v.r.URL.RequestURI()
	}
	switch {
	case v.User == nil:
		return "/login", next
	case need&passwordCurrent != 0 && v.PasswordDue():
		return "/account/password", ""
	case need&confirmed != 0 && v.User.Session.Risky, need&recentProof != 0 && !v.User.Session.RecentlyProved(v.now()):
		return reauthPath, next
	default:
		return "", ""
	}
}

// PasswordDue reports whether the user must choose a new password before anything else.
func (v *visit) PasswordDue() bool { return v.User.PasswordDue(v.now()) }

// Destination is the host of the application that the login continues to, if any.
func (v *visit) Destination() string {
	if next, err := url.Parse(v.Next); err == nil && next.Host != v.site.Host {
		return next.Host
	}
	return ""
}

func (v *visit) field(name string) string { return v.r.PostForm.Get(name) }

// setNext accepts a return URL if it is safe. It also widens form-action, because browsers
// apply that to every redirect after a form, and an application may redirect further.
func (v *visit) setNext(raw string) {
	v.Next = v.safeNext(raw)
	if v.Next != "" {
		v.w.Header().Set("Content-Security-Policy", strings.TrimSpace(page.Policy+" https: "+honeypot.Origin(v.Next)))
	}
}

func (v *visit) render(name string, data any) error {
	v.Page = data
	if v.Error == "" {
		v.status = http.StatusOK
	}
	v.pages.Render(v.w, v.status, name, v)
	return nil
}

// message is a page with only a text and a link.
type message struct {
	Icon, Tone, Title, Text string
	Link, LinkText          string
}

// redirect answers with a 303. pairs are query names and values; empty values are left out.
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

// continueToNext redirects a signed-in user to where they were going.
func (v *visit) continueToNext(u *account.User) error {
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
	refusal, refused := errors.AsType[account.Refusal](err)
	switch {
	case refusal == account.ErrStale:
		_ = v.redirect("/login", "done", "expired", "next", v.Next)
		return
	case refused:
		v.status, m.Text = max(v.status, http.StatusBadRequest), sentence(refusal)
	case errors.Is(err, store.ErrNotFound):
		v.status, m.Text = http.StatusNotFound, "That is no longer there."
	default:
		v.status = http.StatusServiceUnavailable
		m.Title, m.Text = "Please try again in a moment", "We are very busy, or something went wrong on our side."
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
