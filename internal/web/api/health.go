package api

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

type health struct {
	Status string `json:"status"`
}

func (s *Server) healthz(w http.ResponseWriter, _ *http.Request) error {
	return writeJSON(w, http.StatusOK, health{"ok"})
}

func (s *Server) metrics(w http.ResponseWriter, r *http.Request) error {
	s.Metrics.ServeHTTP(w, r)
	return nil
}

// readiness is the result of the last test write to the store. It is cached for a
// second, because /readyz needs no token.
type readiness struct {
	mu  sync.Mutex
	at  time.Time
	err error
}

func (s *Server) readyz(w http.ResponseWriter, r *http.Request) error {
	if s.Stopping.Err() != nil {
		return fail(http.StatusServiceUnavailable, "shutting down")
	}
	if err := s.probe(r.Context()); err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, health{"ready"})
}

func (s *Server) probe(ctx context.Context) error {
	last := &s.readiness
	last.mu.Lock()
	defer last.mu.Unlock()
	if now := s.DB.Now(); now.Sub(last.at).Abs() >= time.Second {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		last.err = s.DB.Update(ctx, func(tx *store.Tx) error {
			store.Put(tx, "probe", &tx.Now, store.Options{Expires: tx.Now.Add(time.Hour)})
			return nil
		})
		last.at = s.DB.Now()
	}
	return last.err
}
