package login

import (
	"fmt"
	"net/netip"
	"strings"
)

// ParseAddr reads an address as logs write it: perhaps with a port, brackets or
// a zone, perhaps IPv4 mapped into IPv6. It reports false for anything else.
func ParseAddr(s string) (netip.Addr, bool) {
	s = strings.TrimSpace(s)
	addr, err := netip.ParseAddr(s)
	if err != nil && len(s) > 2 && s[0] == '[' && s[len(s)-1] == ']' {
		addr, err = netip.ParseAddr(s[1 : len(s)-1])
	}
	if err != nil {
		withPort, err := netip.ParseAddrPort(s)
		if err != nil {
			return netip.Addr{}, false
		}
		addr = withPort.Addr()
	}
	return addr.WithZone("").Unmap(), true
}

// Client returns the network that counts as one client: an IPv4 address by
// itself, or the /64 of an IPv6 address, since one subscriber holds all of it.
func Client(addr netip.Addr) netip.Prefix {
	if addr.Is4() {
		return netip.PrefixFrom(addr, 32)
	}
	return netip.PrefixFrom(addr, 64).Masked()
}

// Subnet returns the /24 of an IPv4 address, or the /48 of an IPv6 address. These are
// the smallest networks that are routed on the internet, so each has one operator.
func Subnet(addr netip.Addr) netip.Prefix {
	if addr.Is4() {
		return netip.PrefixFrom(addr, 24).Masked()
	}
	return netip.PrefixFrom(addr, 48).Masked()
}

// FormatNetwork returns "203.0.113.9" for one IPv4 address, and CIDR for the rest.
func FormatNetwork(p netip.Prefix) string {
	if p.Addr().Is4() && p.IsSingleIP() {
		return p.Addr().String()
	}
	return p.String()
}

// ParseNetwork reads a CIDR, or an address as the network of just that address.
func ParseNetwork(s string) (netip.Prefix, error) {
	if addr, ok := ParseAddr(s); ok {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	p, err := netip.ParsePrefix(strings.TrimSpace(s))
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("%q is not an IP address or CIDR; write it like 203.0.113.9 or 203.0.113.0/24", s)
	}
	if p.Addr().Is4In6() && p.Bits() >= 96 {
		p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
	}
	return p.Masked(), nil
}

// Networks is a short list of networks, such as a setting holds.
type Networks []netip.Prefix

// Contains reports whether one of the networks holds addr.
func (n Networks) Contains(addr netip.Addr) bool {
	return addr.IsValid() && n.Overlaps(netip.PrefixFrom(addr, addr.BitLen()))
}

// Overlaps reports whether one of the networks shares an address with p.
func (n Networks) Overlaps(p netip.Prefix) bool {
	for _, network := range n {
		if network.Overlaps(p) {
			return true
		}
	}
	return false
}

// Forwarded returns the client behind peer, where n lists the trusted proxies. It
// reads an X-Forwarded-For value from the right for as long as the hops are
// trusted, and stops at a hop that is not an IP address. Anything to the left of the
// last trusted proxy's entry was sent by the client and may be forged.
func (n Networks) Forwarded(peer netip.Addr, header string) netip.Addr {
	for header != "" && n.Contains(peer) {
		comma := strings.LastIndexByte(header, ',')
		hop, ok := ParseAddr(header[comma+1:])
		if !ok {
			break
		}
		peer = hop
		header = header[:max(comma, 0)]
	}
	return peer
}

// carrierNAT is RFC 6598's shared address space, which Tailscale uses too.
var carrierNAT = netip.MustParsePrefix("100.64.0.0/10")

// Public reports whether addr can belong to a client on the internet: not private,
// loopback, link-local, multicast or unspecified.
func Public(addr netip.Addr) bool {
	return addr.IsGlobalUnicast() && !addr.IsPrivate() && !carrierNAT.Contains(addr)
}
