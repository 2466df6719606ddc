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

// maxListErrors keeps a file that is not a list at all from filling the screen.
const maxListErrors = 5

// list holds the anonymous addresses and AS numbers, and the relays, of all list files.
// Call index after the last read.
type list struct {
	ranges []addrRange
	asns   []uint32
	relays relays
}

// addrRange is the addresses from first to last, both included.
type addrRange struct{ first, last netip.Addr }

func (l *list) readFile(path string) []error {
	f, err := os.Open(path)
	if err != nil {
		return []error{err}
	}
	defer f.Close()
	return l.read(path, f)
}

func (l *list) read(name string, r io.Reader) (errs []error) {
	lines := bufio.NewScanner(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
	lines.Split(splitLines)
	number, bad := 0, 0
	for lines.Scan() {
		number++
		line := lines.Text()
		if l.relays.add(line) {
			continue
		}
		entry := stripComment(line)
		if entry == "" || l.add(entry) {
			continue
		}
		bad++
		if bad <= maxListErrors {
			errs = append(errs, fmt.Errorf("%s:%d: %.60q is not an IP address, CIDR, range, AS number or relay row; write one per line, like "+
				"203.0.113.0/24, 203.0.113.5-203.0.113.9, AS64500 or 203.0.113.0/24,US,US-CA,Los Angeles", name, number, entry))
		}
	}
	if bad > maxListErrors {
		errs = append(errs, fmt.Errorf("%s: %d more such lines", name, bad-maxListErrors))
	}
	if err := lines.Err(); err != nil {
		errs = append(errs, fmt.Errorf("%s:%d: cannot be read as lines of text: %w", name, number+1, err))
	}
	return errs
}

// stripComment also trims the quotes and empty cells that a spreadsheet adds.
func stripComment(line string) string {
	for _, comment := range []string{"#", ";", "//"} {
		line, _, _ = strings.Cut(line, comment)
	}
	return strings.Trim(line, " \t\r\",\u00A0\uFEFF")
}

// splitLines is [bufio.ScanLines], but also ends a line at a bare CR. Otherwise a
// list that has those would be one long comment.
func splitLines(data []byte, atEOF bool) (int, []byte, error) {
	if i := bytes.IndexAny(data, "\r\n"); i >= 0 && i+1 < len(data) && data[i] == '\r' && data[i+1] != '\n' {
		return i + 1, data[:i], nil
	}
	return bufio.ScanLines(data, atEOF)
}

// add adds an anonymous entry, and reports whether it is valid.
func (l *list) add(entry string) bool {
	if !strings.ContainsAny(entry, ".:") {
		asn, err := strconv.ParseUint(strings.TrimSpace(strings.TrimPrefix(strings.ToUpper(entry), "AS")), 10, 32)
		if err == nil && asn != 0 { // 0 is an address with no known ASN
			l.asns = append(l.asns, uint32(asn))
		}
		return err == nil
	}
	var s addrRange
	if from, to, isRange := strings.Cut(entry, "-"); isRange {
		s.first, _ = login.ParseAddr(from)
		s.last, _ = login.ParseAddr(to)
	} else if network, err := login.ParseNetwork(entry); err == nil {
		s = addrRange{network.Addr(), lastOf(network)}
	}
	if !s.first.IsValid() || s.first.BitLen() != s.last.BitLen() || s.last.Less(s.first) {
		return false
	}
	l.ranges = append(l.ranges, s)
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

// index sorts the list and merges the ranges that overlap.
func (l *list) index() {
	slices.Sort(l.asns)
	slices.SortFunc(l.ranges, func(a, b addrRange) int { return a.first.Compare(b.first) })
	merged := l.ranges[:0]
	for _, s := range l.ranges {
		if n := len(merged); n == 0 || merged[n-1].last.Less(s.first) {
			merged = append(merged, s)
		} else if merged[n-1].last.Less(s.last) {
			merged[n-1].last = s.last
		}
	}
	l.ranges = merged
}

func (l *list) has(addr netip.Addr, asn uint32) bool {
	if _, found := slices.BinarySearch(l.asns, asn); found {
		return true
	}
	i, _ := slices.BinarySearchFunc(l.ranges, addr, func(s addrRange, addr netip.Addr) int { return s.last.Compare(addr) })
	return i < len(l.ranges) && !addr.Less(l.ranges[i].first)
}
