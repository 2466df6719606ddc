// Package server is the service: [Serve] wires the pipeline to its sources, its
// responders, the API and the pages.
package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/feed"
	"github.com/knockwatch/knockwatch/internal/health"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/metrics"
	"github.com/knockwatch/knockwatch/internal/people"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/source/file"
	"github.com/knockwatch/knockwatch/internal/web/answer"
	"github.com/knockwatch/knockwatch/internal/web/api"
	"github.com/knockwatch/knockwatch/internal/web/portal"
)

const (
	pruneInterval = 10 * time.Minute
	// drainTime is how long requests in progress get to finish at shutdown.
	drainTime = 10 * time.Second
)

// Welcome is what to tell whoever started the server.
type Welcome struct {
	// SetupLink creates the first admin. It is empty once there is one.
	SetupLink string
}

type server struct {
	*app.App
	mux      *http.ServeMux
	api      *api.Server
	reader   *source.Reader
	follower *file.Follower
	accounts *account.Accounts
	portal   *portal.Portal
	health   health.Board
	parts    sync.WaitGroup
}

// Serve follows the configured paths, answers on listener and carries out
// responses, until ctx ends. It calls ready once it is about to answer.
func Serve(ctx context.Context, a *app.App, listener net.Listener, ready func(Welcome)) (err error) {
	a.Config.URL = cmp.Or(a.Config.URL, LocalURL(a, listener.Addr().String()))
	s := &server{App: a, mux: http.NewServeMux(), reader: a.Reader(0, func(note string) { a.Log.Warn(note) })}
	worker, err := a.Worker()
	if err != nil {
		return err
	}
	if err := a.ChooseNotices(ctx); err != nil {
		return err
	}
	logged, err := feed.Head(ctx, a.DB)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer s.parts.Wait()
	defer stop()

	if listener, err = s.secure(ctx, listener); err != nil {
		return err
	}
	counted := metrics.New(&s.health, a.Cases)
	a.Engine.SetWatcher(counted)
	s.api = &api.Server{
		DB: a.DB, Engine: a.Engine, Blocks: a.Blocks, Locks: a.Locks, Reader: s.reader, Log: a.Log, Stopping: ctx, Metrics: counted,
		Cases: a.Cases, Stats: a.Stats, Token: a.Config.API.Token, PortalApp: a.Config.Portal.App,
	}
	s.api.Register(s.mux)
	welcome, err := s.pages(ctx)
	if err != nil {
		return err
	}
	if err := answer.Register(s.mux, people.Questions{Cases: a.Cases}, a.Credits(), a.Log); err != nil {
		return err
	}
	if err := s.sources(ctx); err != nil {
		return err
	}
	if err := s.dashboard(ctx); err != nil {
		return err
	}
	s.parts.Go(func() { worker.Run(ctx) })
	s.parts.Go(func() { s.watchTimestamps(ctx) })
	s.every(ctx, pruneInterval, "prune the store", func() error { return a.Prune(ctx) })
	s.every(ctx, time.Minute, "send the digest and watch for silent sources", func() error { return a.SendReports(ctx) })
	s.every(ctx, time.Second, "log incidents", func() error {
		return feed.Follow(ctx, a.DB, &logged, func(u incident.Update) error {
			a.LogUpdate(ctx, u)
			counted.Published(u)
			return nil
		})
	})
	ready(welcome)
	return s.listen(ctx, listener, s.mux)
}

// LocalURL is where a server that listens at address is reached from its own machine.
func LocalURL(a *app.App, address string) string {
	if host, port, _ := net.SplitHostPort(address); host == "" || net.ParseIP(host).IsUnspecified() {
		address = "127.0.0.1:" + port
	}
	return a.Config.TLS.Scheme() + "://" + address
}

// every calls fn in the background, at once and then after each pause, until ctx
// ends. It reports to the health board, and logs a lasting failure only once.
func (s *server) every(ctx context.Context, pause time.Duration, what string, fn func() error) {
	s.parts.Go(func() {
		for ctx.Err() == nil {
			err := fn()
			if ctx.Err() == nil && s.health.Report(what, s.DB.Now(), err) {
				s.Log.Error("cannot "+what, "error", err)
			}
			select {
			case <-time.After(pause):
			case <-ctx.Done():
			}
		}
	})
}

func (s *server) listen(ctx context.Context, listener net.Listener, handler http.Handler) error {
	// The server forgets a connection once it is a WebSocket, so handlers are counted here.
	var handlers sync.RWMutex
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			handlers.RLock()
			defer handlers.RUnlock()
			s.portal.WarnOfProxy(r)
			handler.ServeHTTP(w, r)
		}),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: time.Minute, WriteTimeout: 5 * time.Minute, IdleTimeout: 2 * time.Minute,
		MaxHeaderBytes: 64 << 10, ErrorLog: slog.NewLogLogger(s.Log.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	s.Log.Info("shutting down")
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTime)
	defer cancel()
	err := server.Shutdown(drain)
	if errors.Is(err, context.DeadlineExceeded) {
		err = server.Close()
	}
	handlers.Lock()
	defer handlers.Unlock()
	return err
}
