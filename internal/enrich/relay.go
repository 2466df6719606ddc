package enrich

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

// relays holds the networks of Apple's iCloud Private Relay list, and the country
// of each one's users. The list has about 290,000 rows but few prefix lengths, so a
// look-up tries each length in a map, and loading needs no sort.
type relays struct {
	countries map[relayNetwork][2]byte
	lengths   []int // ascending
}

// relayNetwork is a [netip.Prefix] at half the size, with no pointer for the garbage collector to follow.
type relayNetwork struct {
	addr [16]byte
	bits uint8
}

func relayKey(p netip.Prefix) relayNetwork { return relayNetwork{p.Addr().As16(), uint8(p.Bits())} }

// add adds a row like "203.0.113.0/24,US,US-CA,Los Angeles,", and reports false for
// any other line. A spreadsheet may have saved it with semicolons, tabs or quotes.
// It takes four cells, so that a list of "address,country" is not mistaken for relays.
func (r *relays) add(line string) bool {
	end := strings.IndexAny(line, ",;\t")
	if end < 0 || strings.Count(line, line[end:end+1]) < 3 {
		return false
	}
	country, _, _ := strings.Cut(line[end+1:], line[end:end+1])
	country = countryCode(trimCell(country))
	if country == "" {
		return false
	}
	network, err := login.ParseNetwork(trimCell(line[:end]))
	if err != nil {
		return false
	}
	if r.countries == nil {
		r.countries = map[relayNetwork][2]byte{}
	}
	r.countries[relayKey(network)] = [2]byte{country[0], country[1]}
	if i, found := slices.BinarySearch(r.lengths, network.Bits()); !found {
		r.lengths = slices.Insert(r.lengths, i, network.Bits())
	}
	return true
}

func trimCell(cell string) string {
	return strings.TrimFunc(cell, func(r rune) bool { return r <= ' ' || r == '"' || r == '\u00A0' || r == '\uFEFF' })
}

// find returns the country of the smallest relay network that holds addr.
func (r *relays) find(addr netip.Addr) (country string, found bool) {
	for _, bits := range slices.Backward(r.lengths) {
		network, _ := addr.Prefix(bits) // invalid if bits is too many for IPv4
		if !network.IsValid() {
			continue
		}
		if code, ok := r.countries[relayKey(network)]; ok {
			return string(code[:]), true
		}
	}
	return "", false
}
