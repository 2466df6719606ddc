package risk

import (
	"math"
	"net/netip"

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
	case s.here.Count == 0 || e.Time.Sub(s.here.Last) > forgetAddress:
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
	case s.moved || s.evidence(profile.forgets(e.Agent), users, all) < 0:
		return sharedAddress, "a known address, but not a steady one like a home's"
	case users > 0:
		return ownAddress, "the account's own address, which a few others use too"
	}
	return ownAddress, ""
}

// stay is what an account's history tells of one address.
type stay struct {
	here Use
	// The account's logins in the address's network, and anywhere.
	networkLogins, allLogins int
	// alongside is the most logins that the account has had, since it first came here,
	// from one other address that it keeps coming back to.
	alongside  float64
	phonesOnly bool
	anonymous  bool
	left       bool // it is abroad, and the account has been in another country since it first came here
	moved      bool // it was in another network when the account used it
}

func stayAt(profile *Profile, e *login.Event, site *Site) stay {
	client := login.Client(e.IP)
	s, country := stay{moved: true}, ""
	var phoneHere, desktopHere bool
	for i := range profile.Contexts {
		c := &profile.Contexts[i]
		if s.allLogins += c.Count; c.Client != client {
			continue
		}
		if c.Last.After(s.here.Last) {
			country = c.Country
		}
		s.here.merge(c.Use)
		phoneHere, desktopHere = phoneHere || handheld(c.Form), desktopHere || c.Form == desktop
		s.anonymous, s.moved = s.anonymous || c.Anonymous, s.moved && c.ASN != e.ASN
	}
	if s.phonesOnly = phoneHere && !desktopHere; s.here.Count == 0 {
		return s
	}
	network, elsewhere, others := networkOf(client, e.ASN), map[string]int{}, map[netip.Prefix]Use{}
	for i := range profile.Contexts {
		c := &profile.Contexts[i]
		if networkOf(c.Client, c.ASN) == network {
			s.networkLogins += c.Count
		}
		if c.Client != client && !c.Anonymous {
			use := others[c.Client]
			use.merge(c.Use)
			others[c.Client] = use
		}
		if c.Country != "" && country != "" && c.Country != country {
			elsewhere[c.Country] += c.Count
			s.left = s.left || c.Last.After(s.here.First)
		}
	}
	for _, use := range others {
		if span := use.Last.Sub(use.First); span >= visitGap && use.Last.After(s.here.First) {
			// Its logins are taken to be evenly spread.
			s.alongside = max(s.alongside, 1+float64(use.Count-1)*min(use.Last.Sub(s.here.First).Seconds()/span.Seconds(), 1))
		}
	}
	s.left = s.left && abroad(country, elsewhere, s.allLogins, site)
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

// evidence adds up, as log odds, the signs that whoever is at an address is its
// owner, and not a stranger in a carrier's or a VPN's pool. The weights are rounded
// from a logistic fit to simulated traffic of three makers, on sites of 20 and 1,000
// accounts. Those for a carrier, a stay abroad and other users are set by judgement.
//
// forgetful tells that the account's browser of this kind keeps no cookie. Its
// owner is then what to expect, so all the other signs matter less.
func (s stay) evidence(forgetful bool, otherUsers int, all Everyone) float64 {
	habit := all.Network.Others
	if s.phonesOnly {
		habit = all.Network.Phones
	}
	alongside := min(s.alongside, 2)
	sum := -2.5 + 1.2*habit.settled() - 1.6*alongside
	if forgetful {
		sum = -0.25 + 0.75*habit.settled() - 0.45*alongside // never less
	}
	// Home is where most logins come from, and its provider stays when its address changes.
	sum += 3.75 * float64(s.here.Count) / float64(s.allLogins)
	sum += 5 * min(max(float64(s.networkLogins)/float64(s.allLogins)-0.3, 0), 0.3)
	sum += 0.4 * min(math.Log1p(float64(all.Network.Others.Logins)), 3)
	sum -= 0.5 * float64(otherUsers)
	for _, sign := range []struct {
		seen   bool
		weight float64
	}{
		{s.phonesOnly, -0.75},
		{all.Network.Others.Logins == 0, -1.1},
		{s.phonesOnly && all.carrier(), -6},
		{s.left, -6}, // a VPN exit that no list names, or a hotel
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
