package block

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const maxPortRanges = 32

// Ports lists TCP and UDP ports, written like "22,8000-8100". Empty means all traffic.
type Ports []PortRange

// PortRange includes both of its ends.
type PortRange struct{ First, Last uint16 }

// Covers reports whether the port is among them.
func (p Ports) Covers(port uint16) bool {
	return len(p) == 0 || slices.ContainsFunc(p, func(r PortRange) bool { return r.First <= port && port <= r.Last })
}

func (p Ports) String() string {
	parts := make([]string, len(p))
	for i, r := range p {
		parts[i] = strconv.Itoa(int(r.First))
		if r.Last != r.First {
			parts[i] += "-" + strconv.Itoa(int(r.Last))
		}
	}
	return strings.Join(parts, ",")
}

// MarshalText implements [encoding.TextMarshaler].
func (p Ports) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (p *Ports) UnmarshalText(text []byte) error {
	*p = nil
	if len(text) == 0 {
		return nil
	}
	for part := range strings.SplitSeq(string(text), ",") {
		from, to, isRange := strings.Cut(strings.TrimSpace(part), "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.ParseUint(from, 10, 16)
		last, lastErr := strconv.ParseUint(to, 10, 16)
		if firstErr != nil || lastErr != nil || first == 0 || last < first {
			return fmt.Errorf("%q is not a port from 1 to 65535, or a range such as 8000-8100", part)
		}
		*p = append(*p, PortRange{uint16(first), uint16(last)})
	}
	if len(*p) > maxPortRanges {
		return fmt.Errorf("there are more than %d ports; use ranges such as 8000-8100", maxPortRanges)
	}
	return nil
}
