package engine_test

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

var start = time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)

const (
	s, m, h, day = time.Second, time.Minute, time.Hour, 24 * time.Hour

	home, away, third = "192.0.2.1", "203.0.113.9", "203.0.113.77"
	office, proxy     = "198.51.100.5", "198.51.100.200"
)

type rig struct {
	*engine.Engine
	*engine.Parts
	t         *testing.T
	now       time.Time
	list      *block.List
	caseStore *casestore.Store
}

func newRig(t *testing.T, tune func(detect.Rules)) *rig {
	rules := detect.Builtin()
	if tune != nil {
		tune(rules)
	}
	allow, proxies := login.Networks{netip.MustParsePrefix("198.51.100.0/25")}, login.Networks{netip.MustParsePrefix(proxy + "/32")}
	r := &rig{t: t, now: start}
	queue := &respond.Queue{DB: store.New(memory.New(), func() time.Time { return r.now }), MaxAge: time.Hour}
	r.list = &block.List{Config: block.DefaultConfig(), Queue: queue, Allow: allow, Proxies: proxies}
	r.caseStore = &casestore.Store{DB: queue.DB, Setting: func() cases.Setting { return cases.Setting{} }, Allow: allow, Proxies: proxies}
	queue.Responders = r.list.Responders()
	r.Parts = &engine.Parts{
		DB:        queue.DB,
		Detector:  detect.New(rules, allow, proxies),
		Responses: queue, Blocks: r.list,
		Cases:  r.caseStore,
		Gate:   &risk.Gate{Config: risk.DefaultConfig(), Allow: allow, Proxies: proxies, Site: func() string { return "https://login.example.com" }},
		Enrich: func(*login.Event) {}, Retention: 90 * day, IncidentURL: func(id string) string { return id },
	}
	r.Engine = engine.New(r.Parts)
	return r
}

// replay is what scan does.
func (r *rig) replay(events []login.Event) engine.Counts {
	r.t.Helper()
	var sorted []*login.Event
	for _, e := range events {
		sorted = append(sorted, &e)
	}
	slices.SortFunc(sorted, engine.Compare)
	counts, err := r.Replay(r.t.Context(), slices.Values(sorted), time.Time{}, nil)
	if err != nil {
		r.t.Fatal(err)
	}
	return counts
}

// live gives each event a transaction of its own, in the order given. The clock
// moves forward with the events, because a live event cannot be later than it.
func (r *rig) live(events ...login.Event) {
	r.t.Helper()
	for _, e := range events {
		if e.Time.After(r.now) {
			r.now = e.Time
		}
		if _, err := r.Ingest(r.t.Context(), []login.Event{e}, nil); err != nil {
			r.t.Fatal(err)
		}
	}
	if err := r.Settle(r.t.Context(), r.now.Add(3*m)); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) incidents() []incident.Incident {
	r.t.Helper()
	all, err := r.DB.Incidents(r.t.Context(), store.IncidentQuery{Page: store.Page{Limit: math.MaxInt}})
	if err != nil {
		r.t.Fatal(err)
	}
	return all
}

// found returns "rule resource count" for each incident, of the named rules if any are.
func (r *rig) found(rules ...string) string {
	r.t.Helper()
	var lines []string
	for _, inc := range r.incidents() {
		if len(rules) == 0 || slices.Contains(rules, inc.Rule) {
			lines = append(lines, fmt.Sprint(inc.Rule, " ", inc.Resource, " ", inc.Count))
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, "; ")
}

type option func(*login.Event)

func event(kind login.Kind, who login.Principal, outcome login.Outcome, ip string, after time.Duration, options ...option) login.Event {
	e := login.Event{Kind: kind, Principal: who, Outcome: outcome, Time: start.Add(after)}
	e.IP, _ = login.ParseAddr(ip)
	for _, apply := range options {
		apply(&e)
	}
	return e
}

func iamUser(name string) login.Principal {
	return login.Principal{Type: login.IAMUser, App: "aws", Account: "111122223333", User: name}
}

func signIn(user, ip string, after time.Duration, options ...option) login.Event {
	return event(login.Console, iamUser(user), login.Success, ip, after, options...)
}

func wrong(user, ip string, after time.Duration, options ...option) login.Event {
	return event(login.Console, iamUser(user), login.Failure, ip, after, options...)
}

func app(name string) option {
	return func(e *login.Event) { e.Kind, e.Principal = login.Log, login.Principal{App: name, User: e.User} }
}

func native(e *login.Event) { app("shop")(e); e.Kind = login.Native }
func root(e *login.Event)   { e.Type, e.User = login.Root, "" }

func account(id string) option { return func(e *login.Event) { e.Account = id } }
func mfa(v login.MFA) option   { return func(e *login.Event) { e.MFA = v } }
func id(v string) option       { return func(e *login.Event) { e.ID = v } }

func browser(name string) option {
	return func(e *login.Event) { e.Agent = login.Agent{Browser: name, System: "linux"} }
}

func place(country string, latitude, longitude float64) option {
	return func(e *login.Event) { e.Country, e.Latitude, e.Longitude = country, latitude, longitude }
}

var seoul, busan, paris = place("KR", 37.57, 126.98), place("KR", 35.18, 129.08), place("FR", 48.86, 2.35)

// times makes n events, one every gap.
func times(n int, gap time.Duration, build func(i int, after time.Duration) login.Event) []login.Event {
	events := make([]login.Event, n)
	for i := range events {
		events[i] = build(i, time.Duration(i)*gap)
	}
	return events
}

// numbered gives an id to each event that has none.
func numbered(events []login.Event) []login.Event {
	events = slices.Clone(events)
	for i := range events {
		if events[i].ID == "" {
			events[i].ID = login.Hash(fmt.Sprint(i))
		}
	}
	return events
}
