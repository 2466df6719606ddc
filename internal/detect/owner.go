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

// This file keeps the address rules from blocking owners. A failure is the owner's if
// its account has signed in from the same client within [OwnerWindow].

// OwnerWindow is how long a sign-in protects its client from blocks.
const OwnerWindow = 30 * duration.Day

// ownerSince returns when the event's account first signed in from the event's client.
// It returns zero if it never has, or not within [OwnerWindow] before the event. For an
// event that is read late, the result can be later than the event.
func (o *Observation) ownerSince() micros {
	if o.cached.ownerKnown {
		return o.cached.ownerSince
	}
	o.cached.ownerKnown = true
	if !o.Event.Named() {
		return 0
	}
	history := Load[History](o, historyKey(o))
	c := history.client(login.Client(o.Event.IP))
	if c == nil && len(history.Clients) == maxValues && o.Event.Outcome.Guess() {
		o.cached.ownerSince = o.knownSince()
	}
	if c != nil && o.time-c.Last <= span(OwnerWindow) {
		o.cached.ownerSince = c.First
		if o.time-c.Earlier <= span(OwnerWindow) {
			o.cached.ownerSince = c.Earlier
		}
	}
	return o.cached.ownerSince
}

// knownSince is ownerSince for a client that may have dropped out of a full [History], as an
// operator's does when CI runners sign in to the same account.
func (o *Observation) knownSince() micros {
	for _, ep := range Load[Known](o, o.knownKeyOf(o.Account)).Successes {
		if o.time-ep.Last <= span(OwnerWindow) {
			return ep.First
		}
	}
	return 0
}

// byOwner reports whether the event is on an account that has signed in from the same client.
func (o *Observation) byOwner() bool { return o.ownerSince().before(o.time) }

// before reports whether m is set, and earlier than t.
func (m micros) before(t micros) bool { return m != 0 && m < t }

// earliest returns the earlier of two times, of which the first may be unset.
func earliest(stored, t micros) micros { return min(cmp.Or(stored, t), t) }

// A phone with an old password fails every 20 seconds for days, and a household has several
// devices. No owner fails 150 times on one account within two slots. A client that only
// offers SSH keys guesses nothing, and deploy tools do it in bulk, so it counts a tenth.
const (
	ownerSlot      = 5 * time.Minute
	passwordWeight = 10
	keysWeight     = 1
	ownerLimit     = 150 * passwordWeight
	// officeLimit is for all owners at one address together.
	officeLimit = 10 * ownerLimit
)

// ownerFailures weighs owners' failures at one address, in the latest two slots.
type ownerFailures struct {
	Slot     micros `json:"slot"` // the start of the latest slot
	Latest   int    `json:"latest"`
	Previous int    `json:"previous,omitempty"`
}

// add counts a failure, and returns the weight of both slots.
func (f *ownerFailures) add(t micros, weight int) (total int) {
	slot := t - t%span(ownerSlot)
	if slot == f.Slot+span(ownerSlot) {
		*f = ownerFailures{Slot: slot, Previous: f.Latest}
	} else if slot > f.Slot {
		*f = ownerFailures{Slot: slot}
	}
	switch slot {
	case f.Slot:
		f.Latest += weight
	case f.Slot - span(ownerSlot):
		f.Previous += weight
	default:
		return 0 // read too late to tell
	}
	return f.Latest + f.Previous
}

// addOwnerFailure counts a failure by an owner, and reports whether there are far too many.
func (a *Address) addOwnerFailure(o *Observation) (excessive bool) {
	if a.OwnerFailures == nil {
		a.OwnerFailures = map[string]ownerFailures{}
	}
	weight := passwordWeight
	if o.Event.OnlyOfferedKeys() {
		weight = keysWeight
	}
	account := o.Account[:16]
	failures, found := a.OwnerFailures[account]
	if !found && len(a.OwnerFailures) >= maxValues {
		dropOldest(a.OwnerFailures, func(f ownerFailures) micros { return f.Slot })
	}
	onAccount := failures.add(o.time, weight)
	a.OwnerFailures[account] = failures
	onAll := a.AllOwnerFailures.add(o.time, weight)
	return onAccount > ownerLimit || onAll > officeLimit
}

// Owners is the record of the clients in one subnet that any account has signed in from.
type Owners struct {
	// Clients are in no order. Each one's Last is rounded up to the end of its day, so
	// that most sign-ins need not write the record.
	Clients []usedClient `json:"clients"`
}

// maxOwners is the size of an IPv4 subnet. An IPv6 subnet can have more, and is then never blocked.
const maxOwners = 256

func ownersKey(o *Observation) Key { return Key{"owners/" + o.subnet(), OwnerWindow + duration.Day} }

// subnet returns the event's [login.Subnet] as it is written in keys: "203.0.113" or "2001:db8:7::/48".
func (o *Observation) subnet() string {
	if o.Event.IP.Is4() {
		return o.Client[:strings.LastIndexByte(o.Client, '.')]
	}
	if o.cached.subnet == "" {
		o.cached.subnet = login.Subnet(o.Event.IP).String()
	}
	return o.cached.subnet
}

func (o *Observation) owners() *Owners {
	if o.cached.owners == nil {
		o.cached.owners = Load[Owners](o, ownersKey(o))
	}
	return o.cached.owners
}

func endOfDay(t micros) micros { return t - t%span(duration.Day) + span(duration.Day) }

// noteOwner handles a verified success, before the account's history has it.
func (o *Observation) noteOwner(history *History) {
	since := o.ownerSince()
	o.cached.firstSignIn = since == 0 || o.time < since
	if o.cached.firstSignIn || endOfDay(history.client(login.Client(o.Event.IP)).Last) < endOfDay(o.time) {
		o.addOwner()
	}
}

// AddOwner records a verified success that was stored by a release that kept no [Owners].
func (ob *Observer) AddOwner(e *login.Event) { ob.begin(Input{Event: e}).addOwner() }

func (o *Observation) addOwner() {
	owners := o.owners()
	Save(o, ownersKey(o), owners)
	owners.Clients = slices.DeleteFunc(owners.Clients, func(c usedClient) bool { return o.time-c.Last > span(OwnerWindow+Lateness) })
	client := login.Client(o.Event.IP)
	used := interval{o.time, endOfDay(o.time)}
	if c := findClient(owners.Clients, client); c != nil {
		c.interval = c.union(used)
		return
	}
	owners.Clients = append(owners.Clients, usedClient{Client: client, interval: used})
	if len(owners.Clients) > maxOwners {
		slices.SortStableFunc(owners.Clients, func(a, b usedClient) int { return cmp.Compare(b.Last, a.Last) })
		owners.Clients = owners.Clients[:maxOwners]
	}
}

// since is [Observation.ownerSince] for any account.
func (w *Owners) since(client netip.Prefix, t micros) micros {
	c := findClient(w.Clients, client)
	if c == nil || t-c.Last > span(OwnerWindow) {
		return 0
	}
	return c.First
}

// at returns the clients that have signed in within [OwnerWindow] before t, or since.
func (w *Owners) at(t micros) []netip.Prefix {
	var clients []netip.Prefix
	for _, c := range w.Clients {
		if t-c.Last <= span(OwnerWindow) {
			clients = append(clients, c.Client)
		}
	}
	return clients
}
