// Package api serves /v1 and the health checks. [Server.Routes] lists
// everything that it answers, and openapi.yaml describes the same.
package api

import (
	"context"
	_ "embed"
	"log/slog"
	"net/http"
	"strings"

	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/metrics"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/stats"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/token"
)

//go:embed openapi.yaml
var openAPI []byte

// Server holds what the handlers need.
type Server struct {
	DB     *store.DB
	Engine *engine.Engine
	Cases  *casestore.Store
	Blocks *block.List
	Locks  *lock.Locks
	Stats  stats.Keeper
	Reader *source.Reader
	Log    *slog.Logger
	// Token is the configured token with every scope, if there is one.
	Token string
	// PortalApp is the portal's app, which only admin tokens may act on.
	PortalApp string
	// Stopping ends when the process begins to shut down.
	Stopping context.Context
	Gate
	Metrics *metrics.Metrics

	readiness readiness
	load      load
}

// Route is one method and path. It needs no token when Scope is empty.
type Route struct {
	Method, Path string
	Scope        token.Scope
	handle       func(http.ResponseWriter, *http.Request) error
}

// Routes lists the API.
func (s *Server) Routes() []Route {
	return []Route{
		{http.MethodGet, "/healthz", "", s.healthz},
		{http.MethodGet, "/readyz", "", s.readyz},
		{http.MethodGet, "/metrics", token.Read, s.metrics},
		{http.MethodGet, "/openapi.yaml", "", serveOpenAPI},
		{http.MethodPost, "/v1/events", token.Ingest, s.postEvents},
		{http.MethodPost, "/v1/assess", token.Ingest, s.assess},
		{http.MethodPost, "/v1/attempts/{id}/outcome", token.Ingest, s.conclude},
		{http.MethodPost, "/v1/challenges", token.Ingest, s.challenge},
		{http.MethodPost, "/v1/devices", token.Ingest, s.admitDevice},
		{http.MethodGet, "/v1/attempts", token.Read, s.listAttempts},
		{http.MethodGet, "/v1/cases", token.Read, s.listCases},
		{http.MethodGet, "/v1/cases/{id}", token.Read, s.getCase},
		{http.MethodPatch, "/v1/cases/{id}", token.Admin, s.patchCase},
		{http.MethodGet, "/v1/incidents", token.Read, s.listIncidents},
		{http.MethodGet, "/v1/incidents/{id}", token.Read, s.getIncident},
		{http.MethodPatch, "/v1/incidents/{id}", token.Admin, s.patchIncident},
		{http.MethodGet, "/v1/incidents/{id}/accounts", token.Read, s.campaignAccounts},
		{http.MethodGet, "/v1/stats", token.Read, s.stats},
		{http.MethodGet, "/v1/stream", token.Read, s.stream},
		{http.MethodGet, "/v1/blocklist", token.Read, s.blocklist},
		{http.MethodGet, "/v1/blocklist/changes", token.Read, s.blocklistChanges},
		{http.MethodPost, "/v1/firewalls", token.Read, s.reportFirewall},
		{http.MethodGet, "/v1/decisions", token.Read, s.listBans},
		{http.MethodGet, "/v1/decisions/stream", token.Read, s.banStream},
		{http.MethodPost, "/v1/usage-metrics", token.Read, discardMetrics},
		{http.MethodGet, "/v1/blocks", token.Read, s.listBlocks},
		{http.MethodPost, "/v1/blocks", token.Admin, s.addBlock},
		{http.MethodDelete, "/v1/blocks/{cidr...}", token.Admin, s.liftBlock},
		{http.MethodGet, "/v1/locks", token.Read, s.listLocks},
		{http.MethodPost, "/v1/locks", token.Admin, s.addLock},
		{http.MethodDelete, "/v1/locks/{account}/{user}", token.Admin, s.liftLock},
	}
}

// Register adds the routes to mux, with answers in JSON for a wrong method or path.
func (s *Server) Register(mux *http.ServeMux) {
	s.load.bulk = make(chan struct{}, maxBulk)
	methods := map[string][]string{}
	for _, route := range s.Routes() {
		mux.Handle(route.Method+" "+route.Path, s.handler(route))
		methods[route.Path] = append(methods[route.Path], route.Method)
	}
	for path, allowed := range methods {
		mux.Handle(path, s.handler(Route{handle: func(w http.ResponseWriter, _ *http.Request) error {
			w.Header().Set("Allow", strings.Join(allowed, ", "))
			return fail(http.StatusMethodNotAllowed, "this route takes %s", strings.Join(allowed, " or "))
		}}))
	}
	mux.Handle("/v1/", s.handler(Route{handle: func(http.ResponseWriter, *http.Request) error {
		return fail(http.StatusNotFound, "no such route; /openapi.yaml lists them")
	}}))
}

func (s *Server) handler(route Route) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		if err := s.serve(w, r, route); err != nil {
			refuse(w, r, func() { s.writeError(w, r, err) })
		}
	})
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request, route Route) error {
	who, err := s.authorize(r, route.Scope)
	if err != nil && bouncerRoutes[r.Pattern] {
		return s.refuseBouncer(w, err)
	}
	if err != nil {
		return err
	}
	r = r.WithContext(context.WithValue(r.Context(), callerKey{}, who))
	// Only writes are limited, so that an overloaded server can still be inspected.
	if route.Scope != "" && route.Method != http.MethodGet {
		defer s.load.requests.Add(-1)
		if s.load.requests.Add(1) > maxRequests {
			return errBusy
		}
	}
	return route.handle(w, r)
}

func serveOpenAPI(w http.ResponseWriter, _ *http.Request) error {
	w.Header().Set("Content-Type", "application/yaml")
	_, _ = w.Write(openAPI) // fails only when the client has gone
	return nil
}
