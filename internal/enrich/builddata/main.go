// Builddata writes the built-in address data from its sources, and checks its countries
// against a second source. build.sh, next to this file, downloads the sources and runs
// it. The tests of package enrich check the AS numbers and the hosting list.
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sort"

	"github.com/knockwatch/knockwatch/internal/enrich/geodata"
)

// minAgreement is far below what two sound sources reach, and far above a broken one.
const minAgreement = 0.8

func main() {
	sources := flag.String("sources", "", "the folder that build.sh downloaded into")
	out := flag.String("out", "internal/enrich/builtin.geodata", "the file to write")
	sample := flag.String("sample", "", "a log whose IPv4 addresses are also compared")
	flag.Parse()
	if err := build(*sources, *out, *sample); err != nil {
		log.Fatal(err)
	}
}

func build(sources, out, sampleLog string) error {
	in := func(pattern string) string { return filepath.Join(sources, pattern) }
	countries, err1 := readCountries(in("tor/usr/share/tor/geoip*"))
	asns, names, err2 := readASNs(in("asn/asn-ipv?.csv"))
	otherCountries, err3 := readCountries(in("dbip-country/dbip-country-ipv?.csv"))
	sample, err4 := readSample(sampleLog)
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return err
	}

	networks := map[uint32]geodata.Network{}
	hosting := 0
	for asn, name := range names {
		networks[asn] = geodata.Network{Name: name, Hosting: isHosting(asn, name)}
		if networks[asn].Hosting {
			hosting++
		}
	}
	file := geodata.Encode(countries, asns, networks)
	db, err := geodata.Open(file)
	if err != nil {
		return err
	}
	fmt.Printf("%d bytes: %d country ranges, %d AS ranges, %d networks, %d of them hosting\n",
		len(file), len(countries), len(asns), len(networks), hosting)

	// The even spread stands for users, who are where the addresses are. In IPv6,
	// which is mostly empty, each routed range counts once.
	var ipv4, ipv6 []netip.Addr
	for n := range 1 << 20 {
		ipv4 = append(ipv4, netip.AddrFrom4([4]byte{byte(n >> 12), byte(n >> 4), byte(n<<4 | n%13), 1}))
	}
	for _, r := range asns {
		if r.First.Is6() {
			ipv6 = append(ipv6, r.First)
		}
	}
	err = errors.Join(
		compare("country, IPv4", ipv4, db.Country, otherCountries),
		compare("country, IPv6", ipv6, db.Country, otherCountries),
	)
	if len(sample) > 0 {
		err = errors.Join(err, compare("country, sample", sample, db.Country, otherCountries))
	}
	if err != nil {
		return err
	}
	return os.WriteFile(out, file, 0o644)
}

// compare prints how often lookup agrees with a second source, on the addresses that both know.
func compare(what string, addrs []netip.Addr, lookup func(netip.Addr) string, other []geodata.Range[string]) error {
	var known, agreed, missing int
	for _, addr := range addrs {
		i := sort.Search(len(other), func(i int) bool { return addr.Less(other[i].First) }) - 1
		if i < 0 || other[i].Last.Less(addr) {
			continue
		}
		got := lookup(addr)
		if got == "" {
			missing++
			continue
		}
		known++
		if got == other[i].Value {
			agreed++
		}
	}
	share := float64(agreed) / float64(max(known, 1))
	fmt.Printf("%-16s %d of %d agree (%.1f%%); only the second source knows %d more\n", what, agreed, known, 100*share, missing)
	if share < minAgreement || missing > known/4 {
		return fmt.Errorf("%s: the sources differ too much, so nothing was written", what)
	}
	return nil
}

// readSample returns the distinct IPv4 addresses in a text file.
func readSample(path string) ([]netip.Addr, error) {
	if path == "" {
		return nil, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var addrs []netip.Addr
	for _, found := range regexp.MustCompile(`\d+\.\d+\.\d+\.\d+`).FindAll(text, -1) {
		if addr, err := netip.ParseAddr(string(found)); err == nil {
			addrs = append(addrs, addr)
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs), nil
}
