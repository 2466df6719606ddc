package api

import (
	"net/http"
	"strings"

	"github.com/knockwatch/knockwatch/internal/audit"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/token"
)

// perAppRoutes are the routes whose handlers confine a token to its app. A token
// that is tied to an app is refused on every other route.
var perAppRoutes = map[string]bool{
	"POST /v1/events":                   true,
	"POST /v1/assess":                   true,
	"POST /v1/attempts/{id}/outcome":    true,
	"POST /v1/challenges":               true,
	"POST /v1/devices":                  true,
	"GET /v1/attempts":                  true,
	"GET /v1/cases":                     true,
	"GET /v1/cases/{id}":                true,
	"PATCH /v1/cases/{id}":              true,
	"GET /v1/incidents":                 true,
	"GET /v1/incidents/{id}":            true,
	"GET /v1/incidents/{id}/accounts":   true,
	"PATCH /v1/incidents/{id}":          true,
	"POST /v1/locks":                    true,
	"DELETE /v1/locks/{account}/{user}": true,
}

// caller is who made a request.
type caller struct {
	name  string // for the audit trail
	app   string // the app that the token is tied to, or empty
	admin bool
}

type callerKey struct{}

func callerOf(r *http.Request) caller {
	c, _ := r.Context().Value(callerKey{}).(caller)
	return c
}

// authorize checks the request's bearer token against the scope that its route needs.
func (s *Server) authorize(r *http.Request, scope token.Scope) (caller, error) {
	if scope == "" {
		return caller{}, nil
	}
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if key := r.Header.Get(bouncerKeyHeader); key != "" && bouncerRoutes[r.Pattern] {
		scheme, secret = "Bearer", key
	}
	secret = strings.TrimSpace(secret)
	if !strings.EqualFold(scheme, "Bearer") || secret == "" {
		return caller{}, fail(http.StatusUnauthorized, "send a token as Authorization: Bearer TOKEN; knockwatch token create makes one")
	}
	if token.Equal(secret, s.Token) {
		return caller{name: "api.token", admin: true}, nil
	}
	t, err := token.Find(r.Context(), s.DB, secret)
	switch {
	case err != nil:
		return caller{}, err
	case t == nil:
		return caller{}, fail(http.StatusUnauthorized, "the token is unknown or has been revoked")
	case !t.HasScope(scope):
		return caller{}, fail(http.StatusForbidden, "the token lacks the %s scope", scope)
	case t.App != "" && !perAppRoutes[r.Pattern]:
		return caller{}, fail(http.StatusForbidden, "the token is tied to the app %q, and this route covers all apps", t.App)
	}
	return caller{name: strings.TrimSpace("token " + t.ID + " " + t.Name), app: t.App, admin: t.HasScope(token.Admin)}, nil
}

// checkApp refuses a caller who may not act on an app. Pass the name as it will be
// stored, after parsing, so that no other spelling gets past the check.
func (s *Server) checkApp(r *http.Request, app string) error {
	c := callerOf(r)
	if c.app != "" && c.app != app {
		return fail(http.StatusForbidden, "the token is tied to the app %q, and the request is for another; set app in each request", c.app)
	}
	// The user "b" of the app "portal/a" would have the resource name of the portal's user "a/b".
	if !c.admin && strings.HasPrefix(app+"/", s.PortalApp+"/") {
		return fail(http.StatusForbidden, "the app %q is the portal's, and only a token that also has the admin scope may act on it", s.PortalApp)
	}
	return nil
}

// checkAttempt is [Server.checkApp] for the app of a stored attempt, if there is one.
func (s *Server) checkAttempt(r *http.Request, id string) error {
	if c := callerOf(r); c.admin && c.app == "" {
		return nil
	}
	return s.DB.View(r.Context(), func(tx *store.Tx) error {
		if e := tx.Attempt(id); e != nil {
			return s.checkApp(r, e.App)
		}
		return nil
	})
}

// checkLock is [Server.checkApp] for a lock, which is on an app's account or else on an IAM user.
func (s *Server) checkLock(r *http.Request, ofApp bool, app string) error {
	if !ofApp {
		app = "aws"
	}
	return s.checkApp(r, app)
}

// canSee reports whether the caller may read an incident. A token that is tied to
// an app sees those about the app's accounts. It does not see those about an IP
// address (resource "ip/…"), whose evidence can come from any app.
func (c caller) canSee(inc *incident.Incident) bool {
	return c.app == "" || (inc.Source == c.app && strings.HasPrefix(inc.Resource, c.app+"/") && c.app != "ip")
}

func entry(r *http.Request, action, target, detail string) audit.Entry {
	return audit.Entry{Actor: callerOf(r).name, Via: audit.API, Action: action, Target: target, Detail: detail}
}

// audited is [change] with an entry in the audit trail.
func audited[T any](s *Server, w http.ResponseWriter, r *http.Request, status int, e audit.Entry, fn func(*store.Tx) (T, error)) error {
	return change(s, w, r, status, func(tx *store.Tx) (T, error) {
		audit.Record(tx, e)
		return fn(tx)
	})
}

// audit records a change that is already committed, so a failure is only logged.
func (s *Server) audit(r *http.Request, e audit.Entry) {
	if err := audit.Write(r.Context(), s.DB, e); err != nil {
		s.Log.Error("cannot add to the audit trail", "action", e.Action, "target", e.Target, "error", err)
	}
}
