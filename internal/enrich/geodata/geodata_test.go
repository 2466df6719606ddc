package geodata

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

func TestLookupMatchesALinearSearch(t *testing.T) {
	ipv4 := func(n int) netip.Addr { return netip.AddrFrom4([4]byte{203, byte(n >> 16), byte(n >> 8), byte(n)}) }
	ipv6 := func(n int) netip.Addr {
		var b [16]byte
		binary.BigEndian.PutUint64(b[:], 0x20010db8<<32|uint64(n))
		return netip.AddrFrom16(b)
	}
	rng := rand.New(rand.NewPCG(1, 1))
	var countries []Range[string]
	var asns []Range[uint32]
	var probes []netip.Addr
	for _, addr := range []func(int) netip.Addr{ipv4, ipv6} {
		for first := 5; first < 2000; first += rng.IntN(12) { // gaps, neighbours and overlaps
			last := first + rng.IntN(8)
			countries = append(countries, Range[string]{addr(first), addr(last), []string{"KR", "DE"}[rng.IntN(2)]})
			asns = append(asns, Range[uint32]{addr(first), addr(last), 1 + rng.Uint32N(1<<31)})
		}
		for n := range 2020 {
			probes = append(probes, addr(n))
		}
	}
	db, err := Open(Encode(countries, asns, nil))
	if err != nil {
		t.Fatal(err)
	}
	for _, addr := range append(probes, netip.Addr{}, netip.MustParseAddr("0:0:cb00:5::")) {
		country, asn := "", uint32(0)
		i := slices.IndexFunc(asns, func(r Range[uint32]) bool { return !addr.Less(r.First) && !r.Last.Less(addr) })
		if i >= 0 {
			country, asn = countries[i].Value, asns[i].Value
		}
		if db.Country(addr) != country || db.ASN(addr) != asn {
			t.Fatalf("%s: got %q AS%d, want %q AS%d", addr, db.Country(addr), db.ASN(addr), country, asn)
		}
	}
}

func TestNetworks(t *testing.T) {
	file := Encode(nil, nil, map[uint32]Network{64500: {"Example", true}, 64501: {"Example", false}, 64503: {"Other", false}})
	db, err := Open(file)
	if err != nil {
		t.Fatal(err)
	}
	for asn, want := range map[uint32]string{
		0: " false", 64500: "Example true", 64501: "Example false", 64502: " false", 64503: "Other false", 64504: " false",
	} {
		if got := fmt.Sprint(db.Name(asn), " ", db.Hosting(asn)); got != want {
			t.Errorf("AS%d: got %q, want %q", asn, got, want)
		}
	}
	if _, err := Open(file[:len(file)-1]); err == nil {
		t.Error("a truncated file was opened")
	}
}
