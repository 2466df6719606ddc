package risk_test

import (
	"net/netip"
	"strconv"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
)

const day = 24 * time.Hour

// site keeps the gate's records as the engine does.
type site struct {
	risk.Gate
	now      time.Time
	logins   int
	everyone risk.Site
	profiles map[string]*risk.Profile
	budgets  map[string]*risk.Budget
	networks map[string]*risk.Network
	clients  map[string]*risk.Address
}

func newSite() *site {
	return &site{
		Gate: risk.Gate{Config: risk.DefaultConfig(), Site: func() string { return "https://login.example.com" }},
		now:  time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC), profiles: map[string]*risk.Profile{}, budgets: map[string]*risk.Budget{},
		networks: map[string]*risk.Network{}, clients: map[string]*risk.Address{},
	}
}

func record[T any](records map[string]*T, key string) *T {
	if records[key] == nil {
		records[key] = new(T)
	}
	return records[key]
}

func (s *site) all(e *login.Event) risk.Everyone {
	return risk.Everyone{Site: &s.everyone, Network: record(s.networks, risk.NetworkOf(e)), Address: record(s.clients, login.Client(e.IP).String())}
}

type change func(*login.Event)

// event is alice on her laptop at home, with the changes applied.
func (s *site) event(changes ...change) *login.Event {
	s.logins++
	e := &login.Event{
		ID: strconv.Itoa(s.logins), Time: s.now, Kind: login.Native, Principal: login.Principal{App: "shop", User: "alice"},
		IP: netip.MustParseAddr("192.0.2.1"), Device: "laptop", AcceptLanguage: "ko-KR,ko;q=0.9",
		Place: login.Place{Country: "KR", City: "Seoul", ASN: 64500}, Agent: login.Agent{Browser: "chrome", Version: "140", System: "windows", Form: "desktop"},
	}
	for _, apply := range changes {
		apply(e)
	}
	return e
}

func user(name string) change { return func(e *login.Event) { e.User = name } }
func device(id string) change { return func(e *login.Event) { e.Device = id } }

func from(address string, asn uint32) change {
	return func(e *login.Event) { e.IP, e.ASN = netip.MustParseAddr(address), asn }
}

func stranger(e *login.Event) { e.Device = "new" + e.ID }
func hidden(e *login.Event)   { e.Anonymous = new(true) }
func phone(e *login.Event)    { e.Device, e.System, e.Form = "phone", "android", "mobile" }
func abroad(e *login.Event)   { from("203.0.113.200", 64999)(e); e.Country, e.City = "FR", "Paris" }
func nextDoor(e *login.Event) { from("192.0.2.2", 64500)(e) }
func firefox(e *login.Event)  { e.Browser, e.System = "firefox", "linux" }
func french(e *login.Event)   { e.AcceptLanguage = "fr" }

// ask takes a place in the account's budget.
func (s *site) ask(r risk.Request) risk.Result {
	e := r.Event
	v := s.Decide(record(s.profiles, e.User), record(s.budgets, e.User), s.all(e), r)
	e.Decision = &v.Decision
	return v
}

// preview decides without changing any record.
func (s *site) preview(r risk.Request) risk.Result {
	return s.Decide(record(s.profiles, r.Event.User), &risk.Budget{}, s.all(r.Event), r)
}

// try is a whole login, in which a second factor is passed.
func (s *site) try(outcome login.Outcome, changes ...change) login.Action {
	e := s.event(changes...)
	v := s.ask(risk.Request{Event: e})
	e.Outcome = outcome
	if outcome == login.Success {
		e.MFA = login.MFAPassed
	} else {
		s.all(e).Address.Fail(e, time.Hour)
	}
	profile := record(s.profiles, e.User)
	all := s.all(e)
	if s.Conclude(profile, record(s.budgets, e.User), e) {
		all.Site.Learn(e)
		all.Network.Learn(profile, all.Address, e)
		all.Address.Learn(e)
		profile.Learn(e)
	}
	return v.Action
}

// daily signs in once a day.
func (s *site) daily(days int, changes ...change) *site {
	for range days {
		s.try(login.Success, changes...)
		s.now = s.now.Add(day)
	}
	return s
}

func (s *site) expect(t *testing.T, what string, want login.Action, changes ...change) {
	t.Helper()
	if got := s.preview(risk.Request{Event: s.event(changes...)}); got.Action != want {
		t.Errorf("%s: %+v, want %s", what, got.Decision, want)
	}
}
