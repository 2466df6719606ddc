package admin

import (
	"context"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/audit"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/web/portal"
)

// request is one request to the dashboard.
type request struct {
	*Server
	w   http.ResponseWriter
	r   *http.Request
	ctx context.Context
	// visitor is set once the request has passed the access check.
	visitor *portal.Visitor
}

func (q *request) reads() bool { return q.r.Method == http.MethodGet || q.r.Method == http.MethodHead }

// fromScript reports whether the request came from a page's script.
func (q *request) fromScript() bool { return q.r.Header.Get("X-Requested-With") != "" }

// field returns a value of the form or the query.
func (q *request) field(name string) string { return login.Text(q.r.FormValue(name)) }

// frame is what every page has around its content.
type frame struct {
	Section string // the entry of the menu
	Email   string
	Admin   bool
	CSRF    string
	// Here is where the page's forms lead back to.
	Here  string
	Site  string
	Now   time.Time
	Flash flash
}

func (q *request) frame(section string) *frame {
	here := q.r.URL.RequestURI()
	if !q.reads() || q.fromScript() {
		here = q.back()
	}
	f := &frame{
		Section: section, Email: q.visitor.Email, Admin: q.visitor.Role == account.Admin, CSRF: q.visitor.CSRF,
		Here: here, Site: q.URL, Now: q.DB.Now(),
	}
	if !q.fromScript() {
		f.Flash = q.takeFlash()
	}
	return f
}

// With returns the page's own URL with one parameter changed and the cursor removed.
func (f *frame) With(name, value string) string {
	here, query, _ := strings.Cut(f.Here, "?")
	values, _ := url.ParseQuery(query) // what cannot be read is left out
	values.Del("cursor")
	values.Set(name, value)
	if value == "" {
		values.Del(name)
	}
	return strings.TrimSuffix(here+"?"+values.Encode(), "?")
}

// back returns the page that a form was on, and never one outside the dashboard.
func (q *request) back() string {
	to, err := url.Parse(q.r.FormValue("back"))
	if err != nil || !strings.HasPrefix(path.Clean(to.Path)+"/", "/admin/") {
		return "/admin"
	}
	return (&url.URL{Path: path.Clean(to.Path), RawQuery: to.Query().Encode()}).String()
}

func (q *request) show(name string, data any) error {
	q.pages.Render(q.w, http.StatusOK, name, data)
	return nil
}

// flash is a message for the page that follows a form.
type flash struct{ Tone, Text string }

const flashCookie = "knockwatch_flash"

// finish answers a form by redirecting back to its page, with a message.
func (q *request) finish(tone, text string) error {
	// The hash stops a sibling domain, which can set cookies, from putting its own text on the page.
	text = base64.RawURLEncoding.EncodeToString([]byte(login.Text(sentence(text))))
	q.setFlash(tone+"."+text+"."+login.Hash(q.visitor.CSRF, tone, text), 60)
	http.Redirect(q.w, q.r, q.back(), http.StatusSeeOther)
	return nil
}

func (q *request) setFlash(value string, seconds int) {
	http.SetCookie(q.w, &http.Cookie{
		Name: flashCookie, Value: value, Path: "/admin", MaxAge: seconds,
		HttpOnly: true, Secure: strings.HasPrefix(q.URL, "https:"), SameSite: http.SameSiteLaxMode,
	})
}

func (q *request) takeFlash() flash {
	cookie, err := q.r.Cookie(flashCookie)
	if err != nil {
		return flash{}
	}
	q.setFlash("", -1)
	parts := strings.Split(cookie.Value, ".")
	if len(parts) != 3 || parts[2] != login.Hash(q.visitor.CSRF, parts[0], parts[1]) {
		return flash{}
	}
	text, _ := base64.RawURLEncoding.DecodeString(parts[1]) // the hash has vouched for it
	return flash{parts[0], string(text)}
}

func (q *request) entry(action, target, detail string) audit.Entry {
	return audit.Entry{
		Actor: q.visitor.Email, Via: audit.Dashboard, IP: q.Portal.Client(q.r).String(),
		Action: action, Target: target, Detail: detail,
	}
}

// change runs fn in one transaction with its entry in the audit trail, and then shows done.
func (q *request) change(e audit.Entry, done string, fn func(*store.Tx) error) error {
	if err := q.DB.Update(q.ctx, func(tx *store.Tx) error {
		audit.Record(tx, e)
		return fn(tx)
	}); err != nil {
		return err
	}
	return q.finish("good", done)
}

// record adds a change that has been made to the audit trail. A failure to do so
// does not undo the change, so it goes to the log and not to the visitor.
func (q *request) record(action, target, detail string) {
	if err := audit.Write(q.ctx, q.DB, q.entry(action, target, detail)); err != nil {
		q.Log.Error("cannot write to the audit trail", "actor", q.visitor.Email, "action", action, "target", target, "error", err)
	}
}

// refuse turns an error into a 400 whose text is shown to the visitor.
func refuse(err error) error { return account.Refusal(err.Error()) }

func statusOf(err error) int {
	_, denied := errors.AsType[forbidden](err)
	_, wrong := errors.AsType[account.Refusal](err)
	_, refused := errors.AsType[*respond.RefusedError](err)
	switch {
	case errors.Is(err, errSignedOut):
		return http.StatusUnauthorized
	case denied:
		return http.StatusForbidden
	case wrong || refused:
		return http.StatusBadRequest
	case errors.Is(err, store.ErrNotFound):
		return http.StatusNotFound
	default:
		return http.StatusServiceUnavailable
	}
}

func (q *request) fail(err error) {
	status, text := statusOf(err), err.Error()
	switch status {
	case http.StatusNotFound:
		text = strings.TrimSuffix(text, ": "+store.ErrNotFound.Error())
		if strings.HasPrefix(text, "a ") || strings.HasPrefix(text, "an ") {
			text += " was not found"
		}
	case http.StatusServiceUnavailable:
		text = "the store is not available; try again"
		if q.ctx.Err() == nil {
			q.Log.Error("cannot answer a request", "route", q.r.Pattern, "error", err)
		}
	}
	switch {
	case q.fromScript():
		http.Error(q.w, text, status)
	case errors.Is(err, errReauthenticate):
		http.Redirect(q.w, q.r, "/account/reauth?next="+url.QueryEscape(q.back()), http.StatusSeeOther)
	case status == http.StatusUnauthorized:
		next := "/admin"
		if q.reads() {
			next = q.r.URL.RequestURI()
		}
		http.Redirect(q.w, q.r, "/login?next="+url.QueryEscape(next), http.StatusSeeOther)
	case q.visitor != nil && !q.reads():
		_ = q.finish("bad", text) // never fails
	default:
		q.pages.Render(q.w, status, "error", struct{ Title, Text string }{http.StatusText(status), sentence(text)})
	}
}
