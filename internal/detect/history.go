package detect

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

// History is the record of an account's successful sign-ins. Several rules share it.
type History struct {
	Clients    []usedClient `json:"clients,omitempty"` // most recently used first
	Devices    seenValues   `json:"devices,omitzero"`
	Countries  seenValues   `json:"countries,omitzero"`
	Visits     []visit      `json:"visits,omitempty"`
	Travel     Episodes     `json:"travel,omitempty"`
	WithoutMFA Episodes     `json:"without_mfa,omitempty"`
}

type usedClient struct {
	Client netip.Prefix `json:"client"`
	interval
	// Earlier is the start of the first episode, if a later one has replaced it.
	Earlier micros `json:"earlier,omitempty"`
}

// keepHistory is long enough for an account that signs in once a year.
const keepHistory = 400 * duration.Day

// HistoryKey returns the key of an account's [History].
func HistoryKey(p *login.Principal) string { return "history/" + p.Key() }

func historyKey(o *Observation) Key {
	return Key{"history/" + o.Account, max(keepHistory, o.RuleByID(NewCountry).Window, o.RuleByID(NewDevice).Window)}
}

func (h *History) client(client netip.Prefix) *usedClient { return findClient(h.Clients, client) }

func findClient(clients []usedClient, client netip.Prefix) *usedClient {
	for i := range clients {
		if clients[i].Client == client {
			return &clients[i]
		}
	}
	return nil
}

// addClient records an episode of successes from a client, unless a later one is recorded already.
func (h *History) addClient(client netip.Prefix, successes interval, window micros) {
	i := slices.IndexFunc(h.Clients, func(c usedClient) bool { return c.Client == client })
	if i < 0 {
		h.Clients = append(h.Clients, usedClient{Client: client, interval: successes})
	} else if successes.Last+window >= h.Clients[i].First {
		if successes.First > h.Clients[i].Last {
			h.Clients[i].Earlier = cmp.Or(h.Clients[i].Earlier, h.Clients[i].First)
		}
		h.Clients[i].interval = successes
	}
	slices.SortStableFunc(h.Clients, func(a, b usedClient) int { return cmp.Compare(b.Last, a.Last) })
	h.Clients = h.Clients[:min(len(h.Clients), maxValues)]
}

// KnownAt returns the clients that were known just before a time, most recently used first.
func (h *History) KnownAt(when time.Time, knownFor time.Duration) []netip.Prefix {
	t := at(when)
	var clients []netip.Prefix
	for _, c := range h.Clients {
		if c.First < t && t <= c.Last+span(knownFor) {
			clients = append(clients, c.Client)
		}
	}
	return clients
}

// seenValues is when an account has used each value of something, such as a country.
type seenValues struct {
	Earliest micros     `json:"earliest"` // the time of the account's first sign-in with any value
	Values   episodesBy `json:"values"`
}

// reportIfNew reports a value that the account has not used within the window. The
// account's very first value is not new. A late event can become the first, and so
// make another value new, which is why all of them are checked again. A familiar
// value is recorded without being reported.
func (o *Observation) reportIfNew(seen *seenValues, value string, familiar bool, summary func(value string) string) {
	if seen.Values == nil || o.time < seen.Earliest {
		seen.Earliest = o.time
	}
	current := o.addBy(&seen.Values, value)
	current.Familiar = current.Familiar || familiar
	for _, value := range seen.Values.values() {
		for _, ep := range seen.Values[value] {
			isNew := ep.First > seen.Earliest && !ep.Familiar
			switch {
			case isNew && (ep.Incident == "" || ep.FirstEvent == o.Event.ID):
				o.reportFirst(ep, summary(value))
			case !isNew && ep.Incident != "":
				o.Withdraw(ep.Incident, "a sign-in that was read late showed that it was not new")
				ep.Incident = ""
			}
		}
	}
}

// SignInsBefore recreates what the history knows of the sign-ins before a time. Each
// event has only its time and one of an IP address, a country and a browser.
func (h *History) SignInsBefore(when time.Time) []login.Event {
	var events []login.Event
	add := func(used interval, e login.Event) {
		for _, t := range []micros{used.First, used.Last} {
			if t < at(when) {
				e.Time = t.time()
				events = append(events, e)
			}
		}
	}
	for _, c := range h.Clients {
		add(c.interval, login.Event{IP: c.Client.Addr()})
	}
	for country, episodes := range h.Countries.Values {
		add(episodes[0].interval, login.Event{Place: login.Place{Country: country}})
	}
	for device, episodes := range h.Devices.Values {
		system, browser, _ := strings.Cut(device, "|")
		add(episodes[0].interval, login.Event{Agent: login.Agent{System: system, Browser: browser}})
	}
	return events
}
