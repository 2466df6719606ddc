package api

import (
	"errors"
	"net/http"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// attempt is an event with the fields of its decision beside its own.
type attempt struct {
	login.Event
	*login.Decision
	Resource string `json:"resource"`
}

func show(e login.Event) attempt {
	a := attempt{e, e.Decision, e.Resource()}
	a.Event.Decision = nil
	return a
}

func (s *Server) listAttempts(w http.ResponseWriter, r *http.Request) error {
	q := s.query(r)
	filter := store.AttemptQuery{
		Page: q.timedPage(), App: q.lower("app"), Resource: q.lower("resource"),
		Outcome: login.Outcome(q.oneOf("outcome", "success", "failure", "unknown_user", "denied", "unknown")),
	}
	if text := q.text("ip"); text != "" {
		network, err := login.ParseNetwork(text)
		client := login.Client(network.Addr())
		if err == nil && network.Bits() < client.Bits() {
			err = errors.New("give one address, or one IPv6 /64")
		}
		q.check("ip", err)
		filter.Client = login.FormatNetwork(client)
	}
	if err := q.err(); err != nil {
		return err
	}
	if app := callerOf(r).app; app != "" {
		if filter.App != "" && filter.App != app {
			return fail(http.StatusForbidden, "the token is tied to the app %q, and cannot read another", app)
		}
		filter.App = app
	}
	events, err := s.DB.Attempts(r.Context(), filter)
	if err != nil {
		return err
	}
	events, next := cut(events, filter.Page, store.AttemptCursor)
	attempts := make([]attempt, len(events))
	for i, e := range events {
		attempts[i] = show(e)
	}
	return writeJSON(w, http.StatusOK, struct {
		Attempts []attempt `json:"attempts"`
		Next     string    `json:"next"`
	}{attempts, next})
}
