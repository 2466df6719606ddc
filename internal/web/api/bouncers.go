package api

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/store"
)

// This file answers as CrowdSec's local API does, so that its bouncers work unchanged.
// Like that API, and unlike the other routes, it ignores unknown parameters.

const (
	bouncerKeyHeader = "X-Api-Key"
	banOrigin        = "knockwatch"
	// pullRetention is how long a bouncer can be away and still be told which bans ended.
	pullRetention = 30 * duration.Day
)

// bouncerRoutes also take their token in [bouncerKeyHeader], and refuse it in CrowdSec's way.
var bouncerRoutes = map[string]bool{"GET /v1/decisions": true, "GET /v1/decisions/stream": true, "POST /v1/usage-metrics": true}

// ban is what CrowdSec calls a decision. Bouncers need all seven fields.
type ban struct {
	ID       uint64 `json:"id"`
	Origin   string `json:"origin"`
	Type     string `json:"type"`
	Scope    string `json:"scope"`
	Value    string `json:"value"`
	Duration string `json:"duration"`
	Scenario string `json:"scenario"`
}

func newBan(e block.Entry, left time.Duration) ban {
	b := ban{Origin: banOrigin, Type: "ban", Scope: "Range", Value: e.Prefix.String(), Scenario: scenario(e.Block)}
	if e.Prefix.IsSingleIP() {
		b.Scope = "Ip"
		b.Value = e.Prefix.Addr().String()
	}
	b.Duration = left.Round(time.Second).String()
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(b.Value)) // never fails
	b.ID = hash.Sum64()>>18 + 1        // few enough digits for Lua to print
	return b
}

// scenario ends in "-gate" for a block from the login gate, so that a bouncer can filter those out.
func scenario(b *block.Block) string {
	name := "knockwatch/" + cmp.Or(b.Rule, "block")
	switch {
	case b.Manual:
		return "knockwatch/manual"
	case b.Gate:
		return name + "-gate"
	}
	return name
}

// banFilter holds the parameters with which a bouncer narrows what it gets.
type banFilter url.Values

func (f banFilter) list(name string) []string {
	return strings.FieldsFunc(strings.ToLower(url.Values(f).Get(name)), func(r rune) bool { return r == ',' })
}

func (f banFilter) allows(name, value string) bool {
	choices := f.list(name)
	return len(choices) == 0 || slices.Contains(choices, strings.ToLower(value))
}

func (f banFilter) keep(b *block.Block) bool {
	inScenario := func(word string) bool { return strings.Contains(scenario(b), word) }
	wanted := f.list("scenarios_containing")
	if len(wanted) > 0 && !slices.ContainsFunc(wanted, inScenario) {
		return false
	}
	return f.allows("origins", banOrigin) && f.allows("type", "ban") && !slices.ContainsFunc(f.list("scenarios_not_containing"), inScenario)
}

// bans converts the entries in the wanted scopes. It never returns nil.
func (f banFilter) bans(entries []block.Entry, left func(block.Entry) time.Duration) []ban {
	bans := make([]ban, 0, len(entries))
	for _, e := range entries {
		b := newBan(e, left(e))
		if f.allows("scopes", b.Scope) && f.allows("scope", b.Scope) && f.allows("value", b.Value) {
			bans = append(bans, b)
		}
	}
	return bans
}

// timeLeft is at least a second, because some bouncers take zero to mean forever.
func timeLeft(now time.Time) func(block.Entry) time.Duration {
	return func(e block.Entry) time.Duration { return max(e.Until.Sub(now), time.Second) }
}

// pull is how far a bouncer has read, and when it was last noted for the health page.
type pull struct {
	Cursor string    `json:"cursor"`
	At     time.Time `json:"at"`
}

// bouncer identifies the caller by its token, its IP address and its program.
func (s *Server) bouncer(r *http.Request, kind block.EnforcerKind) block.Enforcer {
	peer, _ := login.ParseAddr(r.RemoteAddr)
	addr := s.Blocks.Proxies.Forwarded(peer, strings.Join(r.Header.Values("X-Forwarded-For"), ","))
	program, _, _ := strings.Cut(r.UserAgent(), "/")
	e := block.Enforcer{Kind: kind, Token: callerOf(r).name}
	e.Name = fmt.Sprintf("%.60s at %s", cmp.Or(program, "a bouncer"), addr)
	filter := banFilter(r.URL.Query())
	e.IncludeGate = filter.keep(&block.Block{Origin: block.Origin{Gate: true}})
	if !filter.allows("origins", banOrigin) {
		e.Problem = "its origins setting leaves out " + banOrigin + ", so it gets no blocks"
	}
	return e
}

func pullKey(bouncer block.Enforcer) string { return "bouncer/" + bouncer.ID() }

// savePull also lists the bouncer on the health page, unless the request is not a bouncer's.
func (s *Server) savePull(r *http.Request, bouncer block.Enforcer, p pull) error {
	return s.DB.Update(r.Context(), func(tx *store.Tx) error {
		store.Put(tx, pullKey(bouncer), &p, store.Options{Expires: tx.Now.Add(pullRetention)})
		if r.Header.Get(bouncerKeyHeader) == "" {
			return nil
		}
		err := block.SaveReport(tx, bouncer)
		if _, pageIsFull := errors.AsType[*respond.RefusedError](err); pageIsFull {
			return nil
		}
		return err
	})
}

func (s *Server) banStream(w http.ResponseWriter, r *http.Request) error {
	filter := banFilter(r.URL.Query())
	bouncer := s.bouncer(r, block.StreamBouncer)
	last, _, err := store.Read[pull](r.Context(), s.DB, pullKey(bouncer))
	if err != nil {
		return err
	}
	q := block.DeltaQuery{Cursor: last.Cursor, Keep: filter.keep, EndedSince: last.At}
	if r.URL.Query().Get("startup") == "true" {
		q.Cursor = ""
	}
	d, err := s.Blocks.Delta(r.Context(), q)
	if err != nil {
		return err
	}
	moved := d.Full || d.Cursor != last.Cursor || len(d.Ended) > 0
	if r.Method != http.MethodHead && (moved || d.At.Sub(last.At).Abs() >= block.ReportInterval) {
		if err := s.savePull(r, bouncer, pull{d.Cursor, d.At}); err != nil {
			return err
		}
	}
	return writeBans(w, struct {
		New     []ban `json:"new"`
		Deleted []ban `json:"deleted"`
	}{filter.bans(d.Active, timeLeft(d.At)), filter.bans(d.Ended, func(block.Entry) time.Duration { return 0 })})
}

func (s *Server) listBans(w http.ResponseWriter, r *http.Request) error {
	filter := banFilter(r.URL.Query())
	entries, err := s.findBans(r, filter)
	if err != nil {
		return err
	}
	now := s.DB.Now()
	if r.Method != http.MethodHead && r.Header.Get(bouncerKeyHeader) != "" {
		s.noteLiveBouncer(r, now)
	}
	bans := filter.bans(entries, timeLeft(now))
	if len(bans) == 0 {
		bans = nil // the nginx bouncer needs null
	}
	return writeBans(w, bans)
}

// findBans returns the entries that contain the request's ip or range, or else all.
func (s *Server) findBans(r *http.Request, filter banFilter) (entries []block.Entry, err error) {
	target := cmp.Or(r.URL.Query().Get("ip"), r.URL.Query().Get("range"))
	if target == "" {
		d, err := s.Blocks.Delta(r.Context(), block.DeltaQuery{Keep: filter.keep})
		return d.Active, err
	}
	var network netip.Prefix
	if addr, ok := login.ParseAddr(target); ok {
		network = netip.PrefixFrom(addr, addr.BitLen())
	} else if network, err = login.ParseNetwork(target); err != nil {
		return nil, fail(http.StatusBadRequest, "%v", err)
	}
	err = s.DB.View(r.Context(), func(tx *store.Tx) error {
		entries = slices.DeleteFunc(s.Blocks.Lookup(tx, network), func(e block.Entry) bool { return !filter.keep(e.Block) })
		return nil
	})
	return entries, err
}

// noteLiveBouncer only logs a failure, because a visitor is waiting for the answer.
func (s *Server) noteLiveBouncer(r *http.Request, now time.Time) {
	bouncer := s.bouncer(r, block.LiveBouncer)
	last, _, err := store.Read[pull](r.Context(), s.DB, pullKey(bouncer))
	if err == nil && now.Sub(last.At).Abs() >= block.ReportInterval {
		err = s.savePull(r, bouncer, pull{At: now})
	}
	if err != nil && r.Context().Err() == nil {
		s.Log.Warn("cannot note a bouncer for the health page", "error", err)
	}
}

// discardMetrics accepts a bouncer's usage figures, because it would log an error otherwise.
func discardMetrics(w http.ResponseWriter, r *http.Request) error {
	_, _ = io.Copy(io.Discard, io.LimitReader(r.Body, maxSmallBody)) // fails only when the client has gone
	w.WriteHeader(http.StatusCreated)
	return nil
}

// writeBans is [writeJSON] without the final newline, which breaks the nginx bouncer.
func writeBans[T any](w http.ResponseWriter, body T) error {
	encoded, err := json.Marshal(body)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(encoded) // fails only when the client has gone
	return nil
}

// refuseBouncer answers a refused token as CrowdSec does. It returns any other error.
func (s *Server) refuseBouncer(w http.ResponseWriter, err error) error {
	if _, refused := errors.AsType[*statusError](err); !refused {
		return err
	}
	s.Metrics.Refused(http.StatusForbidden)
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusForbidden)
	_, _ = io.WriteString(w, `{"message":"access forbidden"}`) // fails only when the client has gone
	return nil
}
