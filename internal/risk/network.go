package risk

import (
	"net/netip"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Network is a sample of the verified logins from one provider. It shows whether the
// provider's customers keep their IP addresses, as on fixed lines, or draw them from a
// pool, as on a carrier or a VPN. That works even if no two accounts ever share an address.
type Network struct {
	sampler
	Accounts int `json:"accounts"` // logins that were their account's first in this network
	// Phones are counted separately, because one provider can sell both mobile and fixed lines.
	Phones usage `json:"phones"`
	Others usage `json:"others"`
}

// usage counts the logins of one kind of device in a network.
type usage struct {
	Logins int `json:"logins"`
	// Stays counts the times that an account came back on the address that it had last
	// time, at least visitGap later. Moves counts the times that it had another. Going back to
	// an address that no other account uses, as from a workplace to a home, is neither.
	Stays int `json:"stays"`
	Moves int `json:"moves"`
}

const (
	networkEnough  = 100
	networkHalveAt = 1000
	// visitGap is longer than a phone usually keeps a carrier's address.
	visitGap = 12 * time.Hour
	// enoughStays is how many stays on desktops show that a network has fixed lines.
	enoughStays = 5
)

// isSteady reports whether accounts come back on the same address five times in six.
func (u usage) isSteady() bool { return u.Stays >= 5*u.Moves }

// isPool reports whether accounts come back on another address more than one time in
// three. A single move shows nothing, because a home's address can change too.
func (u usage) isPool() bool { return u.Moves >= 2 && 2*u.Moves > u.Stays }

func (u usage) halved() usage { return usage{u.Logins / 2, u.Stays / 2, u.Moves / 2} }

func (n *Network) usage(phones bool) *usage {
	if phones {
		return &n.Phones
	}
	return &n.Others
}

func (n *Network) total() usage {
	return usage{n.Logins, n.Phones.Stays + n.Others.Stays, n.Phones.Moves + n.Others.Moves}
}

// desktop is a [login.Agent]'s form.
const desktop = "desktop"

func isPhone(form string) bool { return form == "mobile" || form == "tablet" }

// Learn samples a verified login, and reports whether the record changed. Call it
// before the profile learns the login.
func (n *Network) Learn(profile *Profile, address *Address, e *login.Event) bool {
	if !n.take(e.Time, networkEnough, 10*time.Minute) {
		return false
	}
	client := login.Client(e.IP)
	here := networkOf(client, e.ASN)
	var latest *Context
	usedBefore := false
	for i := range profile.Contexts {
		c := &profile.Contexts[i]
		usedBefore = usedBefore || c.Client == client
		if networkOf(c.Client, c.ASN) == here && (latest == nil || c.Last.After(latest.Last)) {
			latest = c
		}
	}
	u := n.usage(isPhone(e.Form))
	u.Logins++
	switch {
	case latest == nil:
		n.Accounts++
	case latest.Client == client:
		if e.Time.Sub(latest.Last) >= visitGap {
			u.Stays++
		}
	case !usedBefore || address.hasOtherUsers(e):
		u.Moves++
	}
	if n.Logins >= networkHalveAt {
		n.Logins /= 2
		n.Phones = n.Phones.halved()
		n.Others = n.Others.halved()
	}
	return true
}

// NetworkOf names the network of a login: its AS number or, if that is unknown, its
// IPv4 /16 or IPv6 /32.
func NetworkOf(e *login.Event) string { return networkOf(login.Client(e.IP), e.ASN).String() }

// network is a provider's IPv4 or IPv6 addresses. The two are kept apart, or a home
// that has both would seem to keep changing its address.
type network struct {
	provider
	ipv6 bool
}

// provider is an AS number or, if that is unknown, a block of addresses.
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
