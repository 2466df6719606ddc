// Package admin is the operator's dashboard under /admin. [Routes] lists all
// its routes, and each goes through the same access check: a viewer may
// GET, and only an admin may POST.
package admin

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/enrich"
	"github.com/knockwatch/knockwatch/internal/health"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
	"github.com/knockwatch/knockwatch/internal/source/file"
	"github.com/knockwatch/knockwatch/internal/stats"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/web/page"
	"github.com/knockwatch/knockwatch/internal/web/portal"
)

//go:embed templates/*.html assets
var files embed.FS

// maxForm is the size limit of a request's body.
const maxForm = 64 << 10

// Server holds what the pages need.
type Server struct {
	DB       *store.DB
	Engine   *engine.Engine
	Cases    *casestore.Store
	Owners   *notice.Owners
	Queue    *respond.Queue
	Blocks   *block.List
	Locks    *lock.Locks
	Stats    stats.Keeper
	Portal   *portal.Portal
	Accounts *account.Accounts
	Log      *slog.Logger
	Rules    detect.Rules
	// GateLockDuration is how long the gate locks an account by default.
	GateLockDuration time.Duration
	// URL is where people reach this server.
	URL     string
	Credits []enrich.Credit
	// Files and Parts return the status of this process's followed paths and background tasks.
	Files func() []file.Status
	Parts func() []health.Part
	// CanMail is true if an SMTP server is set up.
	CanMail bool
	// WebhookMissesCases is true if the only channel is a webhook that gets no cases.
	WebhookMissesCases bool
	// Stopping ends when the process begins to shut down.
	Stopping context.Context

	pages   *page.Set
	origins http.CrossOriginProtection
}

// Route is one method and path.
type Route struct {
	Method, Path string
	handle       func(*request) error
}

// Routes lists the dashboard.
func Routes() []Route {
	const get, post = http.MethodGet, http.MethodPost
	return []Route{
		{get, "/admin", (*request).overview},
		{get, "/admin/{$}", (*request).overview},
		{get, "/admin/search", (*request).search},
		{get, "/admin/live", (*request).live},
		{get, "/admin/live/feed", (*request).feed},
		{get, "/admin/live/export.csv", (*request).export},
		{get, "/admin/attempts/{id}", (*request).attempt},
		{get, "/admin/account", (*request).account},
		{get, "/admin/address", (*request).address},
		{get, "/admin/cases", (*request).caseList},
		{post, "/admin/cases", (*request).reviewCases},
		{post, "/admin/cases/close", (*request).closeAllCases},
		{get, "/admin/cases/{id}", (*request).casePage},
		{post, "/admin/cases/{id}/answer", (*request).recordAnswer},
		{post, "/admin/cases/{id}/ask", (*request).askOwners},
		{get, "/admin/incidents", (*request).incidents},
		{post, "/admin/incidents", (*request).reviewIncidents},
		{post, "/admin/incidents/close", (*request).closeAllIncidents},
		{get, "/admin/incidents/{id}", (*request).incident},
		{post, "/admin/incidents/{id}/retry", (*request).retry},
		{get, "/admin/incidents/{id}/accounts.csv", (*request).exportCampaign},
		{post, "/admin/incidents/{id}/reset", (*request).resetCampaign},
		{get, "/admin/blocks", (*request).blocks},
		{post, "/admin/blocks", (*request).block},
		{post, "/admin/blocks/lift", (*request).unblock},
		{post, "/admin/allowances", (*request).allow},
		{post, "/admin/allowances/withdraw", (*request).disallow},
		{post, "/admin/locks", (*request).lock},
		{post, "/admin/locks/lift", (*request).unlock},
		{get, "/admin/users", (*request).users},
		{post, "/admin/users", (*request).changeUser},
		{post, "/admin/users/reset", (*request).resetUser},
		{post, "/admin/invitations", (*request).invite},
		{post, "/admin/invitations/withdraw", (*request).withdrawInvitation},
		{get, "/admin/tokens", (*request).tokens},
		{post, "/admin/tokens", (*request).createToken},
		{post, "/admin/tokens/revoke", (*request).revokeToken},
		{get, "/admin/health", (*request).health},
		{post, "/admin/health/check", (*request).checkResponders},
		{post, "/admin/health/forget", (*request).forgetEnforcer},
		{get, "/admin/audit", (*request).auditTrail},
	}
}

// Register adds the routes to mux, and the assets, which hold no data and are open to all.
func (s *Server) Register(mux *http.ServeMux) (err error) {
	s.pages, err = page.New(page.Options{Files: files, Prefix: "/admin/assets/", Funcs: funcs, Credits: s.Credits, Log: s.Log})
	if err != nil {
		return err
	}
	site, err := url.Parse(s.URL)
	if err == nil {
		err = s.origins.AddTrustedOrigin(site.Scheme + "://" + site.Host)
	}
	if err != nil {
		return fmt.Errorf("the url setting: %w", err)
	}
	s.pages.Register(mux)
	mux.HandleFunc("GET /{$}", s.home)
	for _, route := range Routes() {
		mux.Handle(route.Method+" "+route.Path, s.withAccessCheck(route.handle))
	}
	mux.Handle("/admin/", s.withAccessCheck(func(*request) error { return fmt.Errorf("a page at that address: %w", store.ErrNotFound) }))
	return nil
}

// home leads operators to the dashboard, and everyone else to their account.
func (s *Server) home(w http.ResponseWriter, r *http.Request) {
	to := "/admin"
	if visitor, err := s.Portal.Identify(r); err == nil && visitor == nil {
		to = "/login?next=%2F"
	} else if err == nil && !visitor.Role.Includes(account.Viewer) {
		to = "/account"
	}
	page.Secure(w)
	http.Redirect(w, r, to, http.StatusSeeOther)
}

func (s *Server) withAccessCheck(handle func(*request) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		page.Secure(w)
		r.Body = http.MaxBytesReader(w, r.Body, maxForm)
		q := &request{Server: s, w: w, r: r, ctx: r.Context()}
		err := q.admit()
		if err == nil {
			err = handle(q)
		}
		if err != nil {
			q.fail(err)
		}
	})
}

var errSignedOut = errors.New("sign in first")

// forbidden is an error that is answered with 403.
type forbidden string

func (f forbidden) Error() string { return string(f) }

func (q *request) admit() (err error) {
	if q.crossOrigin() {
		return forbidden("the request came from another site")
	}
	// A page that refreshes itself must not keep an abandoned session alive.
	identify := q.Portal.Visitor
	if q.fromScript() {
		identify = q.Portal.Identify
	}
	visitor, err := identify(q.r)
	switch {
	case err != nil:
		return err
	case visitor == nil:
		return errSignedOut
	case !visitor.Role.Includes(account.Viewer):
		return forbidden("the dashboard is for operators, and your account is not one")
	case q.reads():
	case visitor.Role != account.Admin:
		return forbidden("your role is read-only, so nothing was changed")
	case q.r.ParseForm() != nil:
		return account.Refusal("the form is too large or cannot be read")
	case !q.Portal.CheckCSRF(q.r, visitor):
		return forbidden("the form is out of date; load the page again")
	case visitor.Session.Risky, changesAccess(q.r.URL.Path) && !visitor.Session.RecentlyProved(q.DB.Now()):
		return errReauthenticate
	}
	q.visitor = visitor
	return nil
}

// crossOrigin reports whether another origin made the request, other than by a link
// that opens a page, as those in alerts do.
func (q *request) crossOrigin() bool {
	if q.reads() && q.r.Header.Get("Sec-Fetch-Dest") == "document" {
		return false
	}
	// The check lets every GET pass, but here reads are checked like writes.
	return q.origins.Check(&http.Request{Method: http.MethodPost, Header: q.r.Header, Host: q.r.Host, URL: q.r.URL}) != nil
}
