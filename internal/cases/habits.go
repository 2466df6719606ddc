package cases

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

// micros is a time in Unix microseconds, which is smaller to store than a [time.Time].
type micros int64

func microsOf(t time.Time) micros           { return micros(t.UnixMicro()) }
func (m micros) add(d time.Duration) micros { return m + micros(d.Microseconds()) }
func (m micros) time() time.Time            { return time.UnixMicro(int64(m)).UTC() }

// Habits is what the successful sign-ins of an account, or of a person, have used.
type Habits struct {
	Since     micros    `json:"since,omitempty"` // the first sign-in
	Addresses habitList `json:"addresses,omitempty"`
	Networks  habitList `json:"networks,omitempty"`
	Countries habitList `json:"countries,omitempty"`
	Devices   habitList `json:"devices,omitempty"`  // ids from a cookie
	Browsers  habitList `json:"browsers,omitempty"` // as in [login.Agent.Summary]
	Keys      habitList `json:"keys,omitempty"`
}

type habit struct {
	Value string `json:"value"`
	Name  string `json:"name,omitempty"` // for people, where the value is not
	First micros `json:"first"`
	Last  micros `json:"last"` // to within a day
}

type habitList []habit

const (
	maxHabits = 32
	// An IP address is forgotten sooner than the other habits, since it may have a new owner.
	keepAddress = 90 * duration.Day
	// KeepHabits outlasts a yearly sign-in.
	KeepHabits = 400 * duration.Day
)

// knows reports whether the value had been used before t.
func (l habitList) knows(value string, t micros) bool {
	first, found := l.first(value)
	return found && first < t
}

// knowsAddress is like [habitList.knows], but an IP address that has long been unused is new again.
func (h *Habits) knowsAddress(client string, t micros) bool {
	return slices.ContainsFunc(h.Addresses, func(a habit) bool { return a.Value == client && a.First < t && t <= a.Last.add(keepAddress) })
}

func (l habitList) first(value string) (micros, bool) {
	for i := range l {
		if l[i].Value == value {
			return l[i].First, true
		}
	}
	return 0, false
}

// learn notes a use of the value, and reports whether that changed the list.
func (l *habitList) learn(value, name string, t micros, keep time.Duration) bool {
	if value == "" {
		return false
	}
	i := slices.IndexFunc(*l, func(h habit) bool { return h.Value == value })
	if i < 0 {
		l.makeRoom()
		*l = append(*l, habit{value, name, t, t})
		return true
	}
	switch h := &(*l)[i]; {
	case t < h.First:
		h.First = t
	case t > h.Last.add(keep):
		h.First, h.Last = t, t
	case t > h.Last.add(duration.Day):
		h.Last = t
	default:
		return false
	}
	return true
}

// makeRoom drops one habit from a full list. What has been used on several days
// gets a month's head start, so that a phone's passing addresses cannot push out a home.
func (l *habitList) makeRoom() {
	if len(*l) < maxHabits {
		return
	}
	worth := func(h habit) micros {
		if h.Last > h.First.add(duration.Day) {
			return h.Last.add(30 * duration.Day)
		}
		return h.Last
	}
	least := slices.MinFunc(*l, func(a, b habit) int { return cmp.Compare(worth(a), worth(b)) })
	*l = slices.DeleteFunc(*l, func(h habit) bool { return h.Value == least.Value })
}

// before names up to three values that were in use before t, the latest used first.
func (l habitList) before(t micros) []string {
	var names []string
	for _, h := range slices.SortedFunc(slices.Values(l), func(a, b habit) int { return cmp.Compare(b.Last, a.Last) }) {
		name := cmp.Or(h.Name, h.Value)
		if h.First < t && len(names) < 3 && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// Learn adds a successful sign-in, and reports whether that changed anything.
func (h *Habits) Learn(e *login.Event) bool {
	t := microsOf(e.Time)
	changed := h.Since == 0 || t < h.Since
	if changed {
		h.Since = t
	}
	changed = h.Addresses.learn(ClientOf(e.IP), "", t, keepAddress) || changed
	changed = h.Networks.learn(networkOf(e.IP, e.Place), e.Network, t, KeepHabits) || changed
	changed = h.Countries.learn(e.Country, "", t, KeepHabits) || changed
	changed = h.Devices.learn(e.Device, "", t, KeepHabits) || changed
	changed = h.Browsers.learn(e.Summary(), "", t, KeepHabits) || changed
	return h.Keys.learn(e.Credential, "", t, KeepHabits) || changed
}

// Unlearn drops the habits that a sign-in began, once its owner has disowned it.
func (h *Habits) Unlearn(at time.Time) { h.forget(microsOf(at)) }

// forget drops the habits that the sign-in at t began.
func (h *Habits) forget(t micros) {
	for _, list := range []*habitList{&h.Addresses, &h.Networks, &h.Countries, &h.Devices, &h.Browsers, &h.Keys} {
		*list = slices.DeleteFunc(*list, func(old habit) bool { return old.First == t })
	}
}

// Usual describes an account's habits as they were before a sign-in.
type Usual struct {
	Since     time.Time `json:"since,omitzero"` // zero with no history
	Addresses []string  `json:"addresses,omitempty"`
	Networks  []string  `json:"networks,omitempty"`
	Countries []string  `json:"countries,omitempty"`
	Browsers  []string  `json:"browsers,omitempty"`
	Keys      []string  `json:"keys,omitempty"`
}

func (h *Habits) usualAt(t micros) Usual {
	if h.Since == 0 || h.Since >= t {
		return Usual{}
	}
	return Usual{
		Since: h.Since.time(), Addresses: h.Addresses.before(t), Networks: h.Networks.before(t),
		Countries: h.Countries.before(t), Browsers: h.Browsers.before(t), Keys: h.Keys.before(t),
	}
}

// ClientOf names the client at an IP address, or is empty without one.
func ClientOf(ip netip.Addr) string {
	if !ip.IsValid() {
		return ""
	}
	return login.FormatNetwork(login.Client(ip))
}

// networkOf names a provider: by its AS number or, with none known, by a block of
// the size that providers are given. All relays count as one network.
func networkOf(ip netip.Addr, place login.Place) string {
	switch {
	case !ip.IsValid():
		return ""
	case place.Relay:
		return "a relay"
	case place.ASN != 0:
		return "AS" + strconv.FormatUint(uint64(place.ASN), 10)
	case ip.Is4():
		return netip.PrefixFrom(ip, 16).Masked().String()
	default:
		return netip.PrefixFrom(ip, 32).Masked().String()
	}
}
