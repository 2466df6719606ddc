package api

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/store"
)

// maxWait is below the idle timeout of common proxies.
const maxWait = 25 * time.Second

func (s *Server) blocklistChanges(w http.ResponseWriter, r *http.Request) error {
	q := s.query(r)
	cursor := q.text("cursor")
	includeGate := q.oneOf("include_gate", "true", "false") == "true"
	var wait time.Duration
	if text := q.text("wait"); text != "" {
		var err error
		wait, err = duration.Parse(text)
		q.check("wait", err)
	}
	if err := q.err(); err != nil {
		return err
	}
	// A waiting request must not hold up a shutdown.
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(s.Stopping, cancel)()
	changes, err := s.Blocks.Changes(ctx, cursor, includeGate, min(wait, maxWait))
	if errors.Is(err, context.Canceled) && s.Stopping.Err() != nil {
		return fail(http.StatusServiceUnavailable, "the server is shutting down")
	}
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, changes)
}

func (s *Server) reportFirewall(w http.ResponseWriter, r *http.Request) error {
	report, err := readJSON[block.Report](w, r)
	if err != nil {
		return err
	}
	if strings.TrimSpace(report.Name) == "" {
		return fail(http.StatusBadRequest, "give the host's name")
	}
	e := block.Enforcer{Report: report, Kind: block.HostFirewall, Token: callerOf(r).name}
	return change(s, w, r, http.StatusOK, func(tx *store.Tx) (struct{}, error) { return struct{}{}, block.SaveReport(tx, e) })
}
