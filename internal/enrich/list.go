package enrich

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/knockwatch/knockwatch/internal/login"
)

// maxListFaults keeps a file that is no list at all from filling the screen.
const maxListFaults = 5

// list is a set of addresses and AS numbers. Call index after the last read.
type list struct {
	spans []span
	asns  []uint32
}

// span is the addresses from first to last, both included.
type span struct{ first, last netip.Addr }

func (l *list) readFile(path string) []error {
	f, err := os.Open(path)
	if err != nil {
		return []error{err}
	}
	defer f.Close()
	return l.read(path, f)
}

func (l *list) read(name string, r io.Reader) (faults []error) {
	lines := bufio.NewScanner(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
	lines.Split(splitLines)
	number, bad := 0, 0
	for lines.Scan() {
		number++
		entry := lines.Text()
		for _, comment := range []string{"#", ";", "//"} {
			entry, _, _ = strings.Cut(entry, comment)
		}
		if entry = strings.Trim(entry, " \t\r\",\uFEFF"); entry == "" || l.add(entry) {
			continue
		}
		if bad++; bad <= maxListFaults {
			faults = append(faults, fmt.Errorf("%s:%d: %.60q is no address, CIDR, range or AS number; write one a line, "+
				"like 203.0.113.0/24, 203.0.113.5-203.0.113.9 or AS64500", name, number, entry))
		}
	}
	if bad > maxListFaults {
		faults = append(faults, fmt.Errorf("%s: %d more such lines", name, bad-maxListFaults))
	}
	if err := lines.Err(); err != nil {
		faults = append(faults, fmt.Errorf("%s:%d: cannot be read as lines of text: %w", name, number+1, err))
	}
	return faults
}

// splitLines is [bufio.ScanLines], but also ends a line at a bare CR. Otherwise a
// list that has those would be one long comment.
func splitLines(data []byte, atEOF bool) (int, []byte, error) {
	if i := bytes.IndexAny(data, "\r\n"); i >= 0 && i+1 < len(data) && data[i] == '\r' && data[i+1] != '\n' {
		return i + 1, data[:i], nil
	}
	return bufio.ScanLines(data, atEOF)
}

// add reports whether entry could be read.
func (l *list) add(entry string) bool {
	if !strings.ContainsAny(entry, ".:") {
		asn, err := strconv.ParseUint(strings.TrimSpace(strings.TrimPrefix(strings.ToUpper(entry), "AS")), 10, 32)
		if err == nil && asn != 0 { // 0 is an address with no known ASN
			l.asns = append(l.asns, uint32(asn))
		}
		return err == nil
	}
	var s span
	if from, to, isRange := strings.Cut(entry, "-"); isRange {
		s.first, _ = login.ParseAddr(from)
		s.last, _ = login.ParseAddr(to)
	} else if network, err := login.ParseNetwork(entry); err == nil {
		s = span{network.Addr(), lastOf(network)}
	}
	if !s.first.IsValid() || s.first.BitLen() != s.last.BitLen() || s.last.Less(s.first) {
		return false
	}
	l.spans = append(l.spans, s)
	return true
}

func lastOf(network netip.Prefix) netip.Addr {
	b := network.Addr().AsSlice()
	for bit := network.Bits(); bit < 8*len(b); bit++ {
		b[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(b)
	return last
}

// index sorts the list and joins the spans that overlap.
func (l *list) index() {
	slices.Sort(l.asns)
	slices.SortFunc(l.spans, func(a, b span) int { return a.first.Compare(b.first) })
	joined := l.spans[:0]
	for _, s := range l.spans {
		if n := len(joined); n == 0 || joined[n-1].last.Less(s.first) {
			joined = append(joined, s)
		} else if joined[n-1].last.Less(s.last) {
			joined[n-1].last = s.last
		}
	}
	l.spans = joined
}

func (l *list) has(addr netip.Addr, asn uint32) bool {
	if _, found := slices.BinarySearch(l.asns, asn); found {
		return true
	}
	i, _ := slices.BinarySearchFunc(l.spans, addr, func(s span, addr netip.Addr) int { return s.last.Compare(addr) })
	return i < len(l.spans) && !addr.Less(l.spans[i].first)
}
