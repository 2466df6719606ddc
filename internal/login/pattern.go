package login

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Pattern matches resource names, such as "sshd/alice". In a pattern, * stands for
// any text, slashes included. "ip/" and a CIDR matches every client in that network.
type Pattern string

// UnmarshalText reads a pattern in any case. It refuses one that could never match.
func (p *Pattern) UnmarshalText(text []byte) error {
	pattern := strings.ToLower(strings.TrimSpace(string(text)))
	_, notNetwork := ParseNetwork(pattern)
	kind, name, _ := strings.Cut(pattern, "/")
	switch {
	case notNetwork == nil:
		return fmt.Errorf("%q is not a resource; write it as ip/%s", text, pattern)
	case kind == "ip" && !strings.Contains(name, "*"):
		network, err := ParseNetwork(name)
		if err != nil {
			return err
		}
		pattern = "ip/" + network.String()
	case (kind == "" || name == "") && !strings.Contains(pattern, "*"):
		return fmt.Errorf("%q is not a resource; write it like sshd/alice, iamuser/ci-* or ip/203.0.113.0/24", text)
	}
	*p = Pattern(pattern)
	return nil
}

// Match reports whether the pattern matches the whole resource name.
func (p Pattern) Match(resource string) bool {
	cidr, isAddress := strings.CutPrefix(string(p), "ip/")
	if !isAddress || strings.Contains(cidr, "*") {
		return matchWildcards(string(p), resource)
	}
	address, isAddress := strings.CutPrefix(resource, "ip/")
	if !isAddress {
		return false
	}
	network, _ := netip.ParsePrefix(cidr)
	client, _ := ParseNetwork(address)
	return network.Overlaps(client) // false if either is invalid
}

func matchWildcards(pattern, s string) bool {
	parts := strings.Split(pattern, "*")
	rest, ok := strings.CutPrefix(s, parts[0])
	if !ok || len(parts) == 1 {
		return ok && rest == ""
	}
	for _, part := range parts[1 : len(parts)-1] {
		if _, rest, ok = strings.Cut(rest, part); !ok {
			return false
		}
	}
	return strings.HasSuffix(rest, parts[len(parts)-1])
}

// Patterns is a list of patterns, such as a setting holds.
type Patterns []Pattern

// Match reports whether any of the patterns matches. None matches an empty name.
func (ps Patterns) Match(resource string) bool {
	return resource != "" && slices.ContainsFunc(ps, func(p Pattern) bool { return p.Match(resource) })
}
