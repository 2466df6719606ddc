package risk

import (
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

// standing is how far an address vouches for an account.
type standing int

const (
	ownAddress    standing = iota // nobody but the owner's household can come from it
	sharedAddress                 // the account has used it, but so could a stranger
	newAddress
)

const (
	// forgetAddress is how long an unused address may still be the account's home.
	forgetAddress = 180 * duration.Day
	// strangers is how many other accounts on one address are no household.
	strangers = 4
	// homeEvidence is how much of [stay.evidence] makes an address the account's own.
	homeEvidence = 5
	// priorVisits is what everyone's habit is worth beside an account's own history.
	priorVisits = 3
)

// standing judges the address of e, and says why it is not the account's alone.
func (g *Gate) standing(profile *Profile, e *login.Event, all Everyone) (standing, string) {
	switch {
	case g.Allow.Contains(e.IP):
		return ownAddress, ""
	case !e.IP.IsGlobalUnicast() || e.IP.IsPrivate() || g.Proxies.Contains(e.IP):
		return newAddress, "a private or proxy address, which everyone behind it shares"
	}
	s := stayAt(profile, e, all.Site)
	users, guessing := all.Address.others(e)
	switch {
	case s.logins == 0 || e.Time.Sub(s.last) > forgetAddress:
		return newAddress, "an address that is new to the account"
	case guessing:
		return sharedAddress, "a known address, but it has failed on other accounts"
	case users >= strangers:
		return sharedAddress, "a known address, but other accounts share it"
	case !login.Public(e.IP) && (users > 0 || all.Network.Accounts <= strangers):
		// In 100.64.0.0/10 each line or device has an address of its own, but a proxy may
		// have one too. Many accounts in the network, and no other here, tell the two apart.
		return sharedAddress, "a known address, but it may be a proxy's"
	case s.anonymous || e.Anonymized():
		return sharedAddress, "a known address, but anyone can use it"
	case s.moved || s.evidence(users, all) < homeEvidence:
		return sharedAddress, "a known address, but not a steady one like a home's"
	case users > 0:
		return ownAddress, "the account's own address, which a few others use too"
	}
	return ownAddress, ""
}

// stay is what an account's history tells of one address.
type stay struct {
	// The account's logins: at the address, in its network, anywhere.
	logins, networkLogins, allLogins int
	first, last                      time.Time
	// rivals counts the account's visits from other addresses of the same network
	// since it first came from this one.
	rivals int
	// fleeting counts the network's other addresses that had one visit, by phone.
	fleeting int
	// Where the account has used a desktop: at the address, in its network, anywhere.
	desktopHere, desktopNear, desktopAnywhere bool
	phoneHere                                 bool
	anonymous                                 bool
	abroad                                    bool // not in the account's home country
	returned                                  bool // the account has been in another country since it first came from it
	moved                                     bool // it was in another network when the account used it
	forgetful                                 bool // the account's browser of this kind keeps no cookie
}

func stayAt(profile *Profile, e *login.Event, site *Site) stay {
	client := login.Client(e.IP)
	network := networkOf(client, e.ASN)
	s, country := stay{moved: true}, ""
	for i := range profile.Contexts {
		c := &profile.Contexts[i]
		if s.allLogins += c.Count; c.Client != client {
			continue
		}
		if s.logins == 0 || c.First.Before(s.first) {
			s.first = c.First
		}
		if c.Last.After(s.last) {
			s.last, country = c.Last, c.Country
		}
		s.logins += c.Count
		s.desktopHere = s.desktopHere || c.Form == desktop
		s.phoneHere = s.phoneHere || c.Form == phone || c.Form == tablet
		s.anonymous = s.anonymous || c.Anonymous
		s.moved = s.moved && c.ASN != e.ASN
	}
	if s.logins == 0 {
		return s
	}
	elsewhere, lasting := map[string]int{}, map[netip.Prefix]bool{}
	for i := range profile.Contexts {
		c := &profile.Contexts[i]
		near := networkOf(c.Client, c.ASN) == network
		if near {
			s.networkLogins += c.Count
		}
		if near && c.Client != client && c.Last.After(s.first) {
			s.rivals += visits(c.Count, c.Last.Sub(later(c.First, s.first)))
		}
		if near && c.Client != client {
			_, twice := lasting[c.Client]
			lasting[c.Client] = twice || c.Form != phone || c.Last.Sub(c.First) >= visitGap
		}
		if c.Form == desktop {
			s.desktopAnywhere, s.desktopNear = true, s.desktopNear || near
		}
		if c.Country != "" && country != "" && c.Country != country {
			elsewhere[c.Country] += c.Count
			s.returned = s.returned || c.Last.After(s.first)
		}
	}
	for _, lasted := range lasting {
		if !lasted {
			s.fleeting++
		}
	}
	s.abroad, s.forgetful = abroad(country, elsewhere, s.allLogins, site), profile.forgets(e.Agent)
	return s
}

// abroad reports whether a country is not the account's home, given its logins in
// the others. A short history may be mostly a VPN's, so between two countries that
// the account has had about as often, the site's usual one is taken for its home.
func abroad(country string, elsewhere map[string]int, logins int, site *Site) bool {
	claim := func(country string, n int) float64 { return float64(n) + priorVisits*site.share("country", country) }
	here, rival := logins, 0.0
	for other, n := range elsewhere {
		here, rival = here-n, max(rival, claim(other, n))
	}
	return 2*here < logins || rival > claim(country, here)
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// visits counts logins that were close together as one.
func visits(logins int, span time.Duration) int { return min(logins, 1+int(span/visitGap)) }

// evidence adds up, roughly as log odds, the signs that whoever is at an address
// is its owner at home, and not a stranger in a carrier's or a VPN's pool. The
// weights are rounded from a fit to simulated traffic of several makes.
func (s stay) evidence(otherUsers int, all Everyone) float64 {
	habit, phonesOnly := all.Network.Others, s.phoneHere && !s.desktopHere
	if phonesOnly {
		habit = all.Network.Phones
	}
	// The account's own steadiness starts from the network's.
	returns := float64(visits(s.logins, s.last.Sub(s.first)) - 1)
	steadiness := (returns + priorVisits*habit.steadiness()) / (returns + float64(s.rivals) + priorVisits)
	sum := min(max(18*(steadiness-0.5), -6), 4.5) + min(returns, 4)/2
	for _, sign := range []struct {
		seen   bool
		weight float64
	}{
		// Home is where most logins come from, and its provider stays when its address changes.
		{2*s.logins > s.allLogins, 2},
		{s.logins == s.allLogins, 3},
		{2*s.networkLogins > s.allLogins, 3},
		{3*s.networkLogins < s.allLogins, -2},
		{s.desktopHere, 1},
		{phonesOnly && s.desktopAnywhere && !s.desktopNear, -1},
		{phonesOnly && all.carrier(), -10},
		{phonesOnly && returns == 0, -2 * float64(min(s.fleeting, 2))},
		{s.abroad, -2},
		{s.abroad && s.returned, -6}, // a VPN exit that no list names, or a hotel that has been left
		{otherUsers > 0, -3 * float64(otherUsers)},
		{s.forgetful, 5},
	} {
		if sign.seen {
			sum += sign.weight
		}
	}
	return sum
}

// carrier reports whether the network has next to nothing but phones, on a site
// that has desktops too.
func (all Everyone) carrier() bool {
	n := all.Network
	return n.Accounts >= 3 && n.Logins >= 10 && 10*n.Phones.Logins >= 9*n.Logins && 5*all.Site.Desktops >= all.Site.Logins
}
