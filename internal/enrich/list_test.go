package enrich

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/knockwatch/knockwatch/internal/login"
)

const sampleList = "192.0.2.7\r\n# exits\r\n\r\n198.51.100.0/25 ; hosting\r\n198.51.100.16/28\r\n203.0.113.5 - 203.0.113.9\r\n" +
	"203.0.113.8-203.0.113.12\r\n\"2001:db8:1::/48\",\r\n::ffff:192.0.2.64/126\r\nas64500 # Example, Inc.\r\n64501 // bare\r\nAS0"

func TestLists(t *testing.T) {
	utf16 := func(order unicode.Endianness) string {
		s, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(sampleList)
		if err != nil {
			t.Fatal(err)
		}
		return s
	}
	for name, content := range map[string]string{
		"plain": sampleList, "BOM": "\uFEFF" + sampleList, "UTF-16LE": utf16(unicode.LittleEndian), "UTF-16BE": utf16(unicode.BigEndian),
		"CR": strings.NewReplacer("\r\n", "\r", "\n", "\r").Replace(sampleList),
	} {
		en := open(t, Config{AnonymousLists: []string{write(t, "list", []byte(content))}})
		for ip, want := range map[string]bool{
			"192.0.2.6": false, "192.0.2.7": true, "::ffff:192.0.2.7": true, "192.0.2.8": false, "192.0.2.67": true, "192.0.2.68": false,
			"198.51.100.0": true, "198.51.100.127": true, "198.51.100.128": false,
			"203.0.113.4": false, "203.0.113.5": true, "203.0.113.12": true, "203.0.113.13": false,
			"2001:db8:1:ffff::1": true, "2001:db8:2::": false, "none": false,
		} {
			if got := placeOf(en, ip, login.Place{}).Anonymized(); got != want {
				t.Errorf("%s: %s is listed: %v", name, ip, got)
			}
		}
		for asn, want := range map[uint32]bool{64500: true, 64501: true, 64502: false} {
			if got := placeOf(en, "192.0.2.1", login.Place{ASN: asn}).Anonymized(); got != want {
				t.Errorf("%s: AS%d is listed: %v", name, asn, got)
			}
		}
		if placeOf(en, "192.0.2.7", login.Place{Anonymous: new(false)}).Anonymized() {
			t.Errorf("%s: the list overrides the event's own field", name)
		}
	}
}

func TestListedASNIsLookedUp(t *testing.T) {
	en := open(t, Config{
		Databases:      []string{write(t, "asn.mmdb", mmdb(t, "test", exampleASN))},
		AnonymousLists: []string{write(t, "list", []byte("AS64500"))},
	})
	if got := placeOf(en, "203.0.113.200", login.Place{}); !got.Anonymized() {
		t.Errorf("got %s", describe(got))
	}
}

// FuzzList compares the index with a search of every entry.
func FuzzList(f *testing.F) {
	for _, seed := range []string{sampleList, "\xff\xfe1\x00\n", "0.0.0.0/0\n::/0", "192.0.2.9-\n-\n/\nAS"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var l list
		if errs := l.read("list", bytes.NewReader(data)); len(errs) > maxListErrors+2 {
			t.Errorf("%d errors", len(errs))
		}
		entries := slices.Clone(l.ranges)
		l.index()
		for _, entry := range entries {
			for _, addr := range []netip.Addr{entry.first.Prev(), entry.first, entry.last, entry.last.Next()} {
				want := slices.ContainsFunc(entries, func(s addrRange) bool { return s.first.Compare(addr) <= 0 && addr.Compare(s.last) <= 0 })
				if l.has(addr, 0) != want {
					t.Errorf("%s is listed: %v", addr, !want)
				}
			}
		}
	})
}
