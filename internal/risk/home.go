package risk

import (
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

// This file decides whether an IP address vouches for an account. It does when it is a
// fixed line, such as a home or a small workplace, that strangers cannot connect from.
// The hard part is telling that from a carrier's NAT or a VPN exit that no list names.
// docs/risk.md states the same rules, with the figures that they give.

// addressClass is what an IP address is to an account.
type addressClass int

const (
	ownAddress    addressClass = iota // only the owner and the people around them can use it
	sharedAddress                     // the account has used it, but a stranger could too
	newAddress
)

const (
	// forgetAddress is how long after its last use an address counts as new again.
	forgetAddress = 180 * duration.Day
	// crowd is the number of other accounts on one address that is too many for a household.
	crowd = 4
)

// classifyAddress classifies the IP address of e. Unless only the account uses the
// address, it also returns the reason to show.
func (g *Gate) classifyAddress(profile *Profile, e *login.Event, all Everyone) (addressClass, string) {
	if g.Allow.Contains(e.IP) {
		return ownAddress, ""
	}
	if !e.IP.IsGlobalUnicast() || e.IP.IsPrivate() || g.Proxies.Contains(e.IP) {
		return newAddress, "a private or proxy address, which everyone behind it shares"
	}
	h := profile.historyAt(e)
	if h.Count == 0 || e.Time.Sub(h.Last) > forgetAddress {
		return newAddress, "an address that is new to the account"
	}
	otherUsers, guessing := all.Address.others(e)
	why := h.whyShared(e, otherUsers, guessing, all)
	switch {
	case why != "":
		return sharedAddress, why
	case !h.isFixedLine(otherUsers, all.Network):
		return sharedAddress, "a known address, but nothing shows yet that it is a fixed line"
	case otherUsers > 0:
		return ownAddress, "the account's own address, which a few others use too"
	}
	return ownAddress, ""
}

// whyShared returns the first sign that a stranger could have the address, or "".
func (h *addressHistory) whyShared(e *login.Event, otherUsers int, guessing bool, all Everyone) string {
	switch {
	case guessing:
		return "a known address, but it has failed on other accounts"
	case otherUsers >= crowd:
		return "a known address, but other accounts share it"
	case !login.Public(e.IP) && (otherUsers > 0 || all.Network.Accounts <= crowd):
		// In 100.64.0.0/10 each line or device has its own address, but so may a proxy. It is
		// a line's if many accounts use the network and no other account uses this address.
		return "a known address, but it may be a proxy's"
	case h.anonymous || e.Anonymized() || e.Relay:
		return "a known address, but anyone can use it"
	case h.changedNetwork || h.replaced:
		return "a known address, but it may have passed to someone else"
	case h.phonesOnly && all.isMobileCarrier():
		return "a known address, but it belongs to a mobile carrier"
	case all.Network.usage(h.phonesOnly).isPool():
		return "a known address, but its network keeps giving people new ones"
	case h.leftCountry && !h.inHomeCountry(all.Site):
		return "a known address, but in a country that the account only visited"
	}
	return ""
}

// isFixedLine reports whether there is a positive sign of a fixed line. One is enough.
func (h *addressHistory) isFixedLine(otherUsers int, network *Network) bool {
	// People in this network keep their addresses, and desktops are among them.
	if network.Others.Stays >= enoughStays && network.usage(h.phonesOnly).isSteady() {
		return true
	}
	// It is in the account's main network. A home's address changes, but its provider does not.
	if 2*h.networkLogins > h.allLogins || (2*h.networkLogins == h.allLogins && h.firstNetwork) {
		return true
	}
	// It is a second line, such as a workplace: only this account uses it, and comes back on a desktop.
	cameBack := h.desktopLogins >= 2 && h.Last.Sub(h.First) >= visitGap
	return cameBack && otherUsers == 0 && network.total().isSteady()
}

// inHomeCountry reports whether the address's country has more than two thirds of the
// account's logins, or more than half of the site's.
func (h *addressHistory) inHomeCountry(site *Site) bool {
	return 3*h.countryLogins > 2*h.allLogins || site.share("country", h.country) > 0.5
}

// addressHistory is what an account's verified logins show about one IP address.
type addressHistory struct {
	Use
	country       string
	desktopLogins int
	phonesOnly    bool // phones or tablets have used it, and desktops have not
	anonymous     bool // it was on a list of anonymizers when the account used it

	// The account's logins in the address's network, in its country, and anywhere.
	networkLogins, countryLogins, allLogins int

	firstNetwork   bool // the account's first login came from the address's network
	changedNetwork bool // the address was in another network when the account used it
	replaced       bool // the same kind of device has since been given another address in the network
	leftCountry    bool // the account has been in another country since it first used the address
}

// historyAt sums up the profile for the IP address of e. Count is 0 for a new address.
func (p *Profile) historyAt(e *login.Event) addressHistory {
	client := login.Client(e.IP)
	h := addressHistory{changedNetwork: true}
	usedByPhone := false
	for i := range p.Contexts {
		c := &p.Contexts[i]
		if c.Client != client {
			continue
		}
		if c.Last.After(h.Last) {
			h.country = c.Country
		}
		h.merge(c.Use)
		if c.Form == desktop {
			h.desktopLogins += c.Count
		}
		usedByPhone = usedByPhone || isPhone(c.Form)
		h.anonymous = h.anonymous || c.Anonymous
		if c.ASN == e.ASN || c.ASN == 0 || e.ASN == 0 {
			h.changedNetwork = false
		}
	}
	h.phonesOnly = usedByPhone && h.desktopLogins == 0
	if h.Count > 0 {
		h.compareWithOtherAddresses(p, client, networkOf(client, e.ASN))
	}
	return h
}

// compareWithOtherAddresses fills in the fields that depend on the account's other logins.
func (h *addressHistory) compareWithOtherAddresses(p *Profile, client netip.Prefix, here network) {
	for i := range p.Contexts {
		c := &p.Contexts[i]
		there := networkOf(c.Client, c.ASN)
		h.allLogins += c.Count
		if c.Client == client || there.provider == here.provider {
			h.networkLogins += c.Count
			h.firstNetwork = h.firstNetwork || i == 0
		}
		if c.Country == h.country || c.Country == "" || h.country == "" {
			h.countryLogins += c.Count
		} else if !c.Anonymous && c.Last.After(h.First) {
			h.leftCountry = true
		}
		if !h.replaced && c.First.After(h.Last) && isPhone(c.Form) == h.phonesOnly && there == here {
			h.replaced = !p.usedBefore(c.Client, h.Last)
		}
	}
}

// usedBefore reports whether the account had a login from the client before a time.
func (p *Profile) usedBefore(client netip.Prefix, before time.Time) bool {
	for i := range p.Contexts {
		if p.Contexts[i].Client == client && p.Contexts[i].First.Before(before) {
			return true
		}
	}
	return false
}
