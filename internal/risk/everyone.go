package risk

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Everyone is what an application's other logins tell about one login. No part is nil.
//
// Many logins read each of these records, so few may write it: a [Site] and a
// [Network] are samples that slow down once they are large enough, and an
// [Address] changes only with news.
type Everyone struct {
	Site    *Site
	Network *Network
	Address *Address
}

// sample is how many verified logins a record has taken in.
type sample struct {
	Logins int       `json:"logins"`
	Last   time.Time `json:"last"`
}

// take reports whether a login goes into the sample: each one up to enough, and
// then one every pause.
func (s *sample) take(at time.Time, enough int, pause time.Duration) bool {
	if s.Logins >= enough && at.Sub(s.Last).Abs() < pause {
		return false
	}
	s.Logins, s.Last = s.Logins+1, at
	return true
}

// Site is a sample of an application's verified logins.
type Site struct {
	sample
	Desktops int `json:"desktops"`
	// Values counts the commonest values of each of the features.
	Values map[string]map[string]int `json:"values"`
}

const (
	siteEnough = 500
	// siteMemory is the size at which a sample is halved, so that it follows the times.
	siteMemory = 4000
	maxValues  = 24
)

// Learn takes in a verified login, and reports whether that changed anything.
func (s *Site) Learn(e *login.Event) bool {
	if !s.take(e.Time, siteEnough, time.Minute) {
		return false
	}
	if e.Form == desktop {
		s.Desktops++
	}
	if s.Values == nil {
		s.Values = map[string]map[string]int{}
	}
	traits := traitsOf(e)
	for _, f := range features {
		if value := f.value(&traits); value != "" {
			s.Values[f.name] = tally(s.Values[f.name], value)
		}
	}
	if s.Logins >= siteMemory {
		s.Logins, s.Desktops = s.Logins/2, s.Desktops/2
		for _, counts := range s.Values {
			for value := range counts {
				counts[value] /= 2
			}
		}
	}
	return true
}

// tally counts a value. In a full table the rarest gives way.
func tally(counts map[string]int, value string) map[string]int {
	if counts == nil {
		counts = map[string]int{}
	}
	if _, there := counts[value]; !there && len(counts) >= maxValues {
		rarer := func(a, b string) int { return cmp.Or(cmp.Compare(counts[a], counts[b]), cmp.Compare(a, b)) }
		delete(counts, slices.MinFunc(slices.Collect(maps.Keys(counts)), rarer))
	}
	counts[value]++
	return counts
}

// share estimates how likely a feature's value is for everyone. It is never 0 or 1.
func (s *Site) share(feature, value string) float64 {
	counts := s.Values[feature]
	return float64(counts[value]+1) / float64(s.Logins+len(counts)+2)
}

// The form of a [login.Agent] tells what kind of line an address may be.
const desktop = "desktop"

func handheld(form string) bool { return form == "mobile" || form == "tablet" }

// Network is a sample of the verified logins from one provider. It tells a
// provider of homes, where people keep their address, from a carrier or a VPN,
// even when no two accounts have met on one address.
type Network struct {
	sample
	Accounts int `json:"accounts"` // the logins that were their account's first from here
	// Phones are counted apart, since one provider may serve both their carrier and their home.
	Phones habit `json:"phones"`
	Others habit `json:"others"`
}

// habit counts logins, and among those of returning accounts, the ones from the
// same address as the last time and the ones from another.
type habit struct {
	Logins int `json:"logins"`
	Stays  int `json:"stays"`
	Moves  int `json:"moves"`
}

const (
	networkEnough = 100
	networkMemory = 1000
	// visitGap is longer than a phone commonly keeps a carrier's address.
	visitGap = 12 * time.Hour
)

// NetworkOf names the provider of a login: by its AS number or, with none known,
// by a block of the size that providers are given.
func NetworkOf(e *login.Event) string { return networkOf(login.Client(e.IP), e.ASN).String() }

// network is a provider's addresses of one kind. The kinds are kept apart, or a
// home that has both would seem to keep moving.
type network struct {
	provider
	ipv6 bool
}

type provider struct {
	asn   uint32
	block netip.Prefix
}

func networkOf(client netip.Prefix, asn uint32) network {
	n := network{provider{asn: asn}, client.Addr().Is6()}
	switch {
	case asn != 0:
	case n.ipv6:
		n.block = netip.PrefixFrom(client.Addr(), 32).Masked()
	default:
		n.block = netip.PrefixFrom(client.Addr(), 16).Masked()
	}
	return n
}

func (n network) String() string {
	if n.asn == 0 {
		return n.block.String()
	}
	name := "AS" + strconv.FormatUint(uint64(n.asn), 10)
	if n.ipv6 {
		name += "/6"
	}
	return name
}

// Learn takes in a verified login that the profile does not have yet, and reports
// whether that changed anything.
func (n *Network) Learn(profile *Profile, e *login.Event) bool {
	if !n.take(e.Time, networkEnough, 10*time.Minute) {
		return false
	}
	client := login.Client(e.IP)
	here := networkOf(client, e.ASN)
	var latest *Context
	for i := range profile.Contexts {
		c := &profile.Contexts[i]
		if networkOf(c.Client, c.ASN) == here && (latest == nil || c.Last.After(latest.Last)) {
			latest = c
		}
	}
	h := &n.Others
	if handheld(e.Form) {
		h = &n.Phones
	}
	switch h.Logins++; {
	case latest == nil:
		n.Accounts++
	case latest.Client != client:
		h.Moves++
	case e.Time.Sub(latest.Last) >= visitGap:
		h.Stays++
	}
	if n.Logins >= networkMemory {
		n.Logins, n.Phones, n.Others = n.Logins/2, n.Phones.halved(), n.Others.halved()
	}
	return true
}

func (h habit) halved() habit { return habit{h.Logins / 2, h.Stays / 2, h.Moves / 2} }

// settled gives the log odds, from -4 to 4, that the stays and moves are those of homes
// and not of a pool. Homes keep their address about nine times in ten; a pool may do anything.
func (h habit) settled() float64 {
	likelihood := func(stays, moves float64) float64 {
		return logBeta(stays+float64(h.Stays), moves+float64(h.Moves)) - logBeta(stays, moves)
	}
	return min(max(likelihood(9, 1)-likelihood(1.2, 1.2), -4), 4)
}

func logBeta(a, b float64) float64 {
	x, _ := math.Lgamma(a)
	y, _ := math.Lgamma(b)
	z, _ := math.Lgamma(a + b)
	return x + y - z
}
