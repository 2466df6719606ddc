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
	// Those of its logins that were on a desktop, and of those, the ones with another provider.
	desktopLogins, desktopsElsewhere int
	// alongside is the most logins that the account has had, since it first came here,
	// from one other address that it keeps coming back to.
	alongside  float64
	phonesOnly bool
	ipv6       bool
	anonymous  bool
	givenUp    bool // the same sort of device has since got a new address in its network
	left       bool // it is abroad, and the account has been in another country since it first came here
	moved      bool // it was in another network when the account used it
}

func stayAt(profile *Profile, e *login.Event, site *Site) stay {
	client := login.Client(e.IP)
	network := networkOf(client, e.ASN)
	s, country := stay{moved: true, ipv6: network.ipv6}, ""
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
	elsewhere, others, siblings := map[string]int{}, map[netip.Prefix]Use{}, map[netip.Prefix]Use{}
	note := func(byAddress map[netip.Prefix]Use, c *Context) {
		use := byAddress[c.Client]
		use.merge(c.Use)
		byAddress[c.Client] = use
	}
	for i := range profile.Contexts {
		c := &profile.Contexts[i]
		then := networkOf(c.Client, c.ASN)
		near := then.provider == network.provider
		if near {
			s.networkLogins += c.Count
		}
		if c.Form == desktop {
			if s.desktopLogins += c.Count; !near {
				s.desktopsElsewhere += c.Count
			}
		}
		if then == network && handheld(c.Form) == s.phonesOnly {
			note(siblings, c)
		}
		if sameLine := near && then.ipv6 != network.ipv6; c.Client != client && !c.Anonymous && !sameLine {
			note(others, c)
		}
		if c.Country != "" && country != "" && c.Country != country {
			elsewhere[c.Country] += c.Count
			s.left = s.left || c.Last.After(s.here.First)
		}
	}
	for _, use := range siblings {
		s.givenUp = s.givenUp || use.First.After(s.here.Last)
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

// evidence adds up the signs that whoever is at an address is its owner, and not
// a stranger in a carrier's or a VPN's pool. Where the account's browser of this kind is
// forgetful, an unknown device is what to expect of its owner, so less is asked.
//
// The weights are fitted to simulated traffic of five makers, on small sites and large,
// with 1% of attackers let in costing as much as 0.25% of owners asked. In a network that
// nothing is known of, the fit had to let an account's first address vouch, and not one
// later visit. The last four weights are set by judgement.
func (s stay) evidence(forgetful bool, otherUsers int, all Everyone) float64 {
	habit := all.Network.Others
	if s.phonesOnly {
		// Phones that share an address are as often a household's as a carrier's.
		habit, otherUsers = all.Network.Phones, 0
	}
	share := func(logins int) float64 { return float64(logins) / float64(s.allLogins) }
	mainNetwork := min(max(share(s.networkLogins)/0.3-1, 0), 1)
	settled, elsewhere := habit.settled(), float64(s.desktopsElsewhere)/float64(s.desktopLogins+1)
	usual, lenient := -2.5, 0.4
	for _, sign := range []struct{ strength, usual, lenient float64 }{
		{settled, 2.2, 2.1},
		// Home is where most logins come from, and its provider stays when its address changes.
		{share(s.here.Count), 1.6, 0.2},
		{mainNetwork, 1.1, 0.1},
		{min(math.Log(float64(s.networkLogins)), 3), 0, 2.2},
		{elsewhere, -4.3, -1.5},
		{min(s.alongside, 2), -1.6, -1.5},
		{when(s.givenUp), -3, -4.4},
		{float64(otherUsers), -1.1, -1.3},
		// Carriers have few desktops.
		{min(math.Log1p(float64(all.Network.Others.Logins)), 3), 1, 1.3},
		{when(all.Network.Others.Logins == 0), -1.4, -1.1},
		{when(s.phonesOnly), -1.5, -1},
		// However much the account uses a pool, it stays one.
		{max(-settled-2, 0) + max(-settled, 0)*elsewhere, 0, -2},
		{when(s.phonesOnly && all.carrier()), -8, -8},
		{when(s.ipv6) * mainNetwork, 3, 3}, // no carrier puts two customers in one /64
		{when(s.left), -8, -8},             // a VPN exit that no list names, or a hotel
	} {
		usual, lenient = usual+sign.strength*sign.usual, lenient+sign.strength*sign.lenient
	}
	if forgetful {
		return max(usual, lenient)
	}
	return usual
}

func when(so bool) float64 {
	if so {
		return 1
	}
	return 0
}

// carrier reports whether the network has next to nothing but phones, on a site
// that has desktops too.
func (all Everyone) carrier() bool {
	n := all.Network
	return n.Accounts >= 3 && n.Logins >= 10 && 10*n.Phones.Logins >= 9*n.Logins && 5*all.Site.Desktops >= all.Site.Logins
}
