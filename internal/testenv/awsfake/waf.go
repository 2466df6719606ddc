package awsfake

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"net/netip"
	"slices"
	"strconv"
	"time"
)

// WAF's fixed quotas; the rates are for an account and Region.
const (
	setRoom          = 10_000
	updatesPerSecond = 1
	getsPerSecond    = 5
)

// IPSet is a WAFv2 IP set of [Account].
type IPSet struct {
	Name, ARN   string
	ID          string   `json:"Id"`
	Description string   `json:",omitempty"`
	Version     string   `json:"IPAddressVersion"` // "IPV4" if empty, or "IPV6"
	Addresses   []string // CIDRs
	Scope       string   `json:"-"` // "REGIONAL" if empty, or "CLOUDFRONT"
	// Updates counts the UpdateIPSet calls that took effect.
	Updates int `json:"-"`

	token string
}

// AddIPSet creates a set and returns its NAME/ID.
func (s *Server) AddIPSet(set IPSet) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	set.ID, set.Version, set.Scope = cmp.Or(set.ID, "a1b2c3d4-5678-90ab-cdef-000000000000"), cmp.Or(set.Version, "IPV4"), cmp.Or(set.Scope, "REGIONAL")
	set.Addresses, set.token = append([]string{}, set.Addresses...), rand.Text()
	set.ARN = "arn:aws:wafv2:" + Region + ":" + Account + ":regional/ipset/" + set.Name + "/" + set.ID
	s.sets[set.Name] = &set
	return set.Name + "/" + set.ID
}

// IPSet returns a copy of the set of that name, which must exist.
func (s *Server) IPSet(name string) IPSet {
	s.mu.Lock()
	defer s.mu.Unlock()
	set := *s.sets[name]
	set.Addresses = slices.Clone(set.Addresses)
	return set
}

// EditIPSet is another writer: it changes a set and makes its lock token stale.
func (s *Server) EditIPSet(name string, edit func(*IPSet)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	edit(s.sets[name])
	s.sets[name].token = rand.Text()
}

// expandIPv6 returns IPv6 entries in full, as WAF may however they were written.
func (set IPSet) expandIPv6() IPSet {
	set.Addresses = slices.Clone(set.Addresses)
	for i, entry := range set.Addresses {
		p := netip.MustParsePrefix(entry)
		set.Addresses[i] = p.Addr().StringExpanded() + "/" + strconv.Itoa(p.Bits())
	}
	return set
}

// bucket admits a second's worth of calls at once, and refills evenly.
type bucket struct {
	spent float64
	at    time.Time
}

func (s *Server) admits(c Call, perSecond float64) bool {
	key, now := c.Account+c.Region+c.Action, time.Now()
	b := cmp.Or(s.rates[key], &bucket{at: now})
	s.rates[key] = b
	b.spent, b.at = max(0, b.spent-now.Sub(b.at).Seconds()*perSecond), now
	if b.spent+1 > perSecond {
		return false
	}
	b.spent++
	return true
}

func (s *Server) waf(c Call) (string, *Error) {
	var in struct {
		Name, ID, Scope, LockToken string
		Description                *string
		Addresses                  []string
	}
	if err := json.Unmarshal(c.Body, &in); err != nil {
		return "", invalid("SerializationException", "%v", err)
	}
	set, rate := s.sets[in.Name], map[string]float64{"GetIPSet": getsPerSecond, "UpdateIPSet": updatesPerSecond}[c.Action]
	switch {
	case rate == 0:
		return "", unknown(c)
	case !s.admits(c, rate):
		return "", Throttled
	case in.Scope == "CLOUDFRONT" && c.Region != "us-east-1":
		return "", invalid("WAFInvalidParameterException", "The scope is not valid., field: SCOPE_VALUE, parameter: CLOUDFRONT")
	case set == nil || set.ID != in.ID || set.Scope != in.Scope || c.Account != Account:
		return "", invalid("WAFNonexistentItemException", "AWS WAF couldn't perform the operation because your resource doesn't exist.")
	case c.Action == "GetIPSet":
		return `{"IPSet":` + encode(set.expandIPv6()) + `,"LockToken":"` + set.token + `"}`, nil
	case in.Addresses == nil || (in.Description != nil && *in.Description == ""):
		return "", invalid("ValidationException", "addresses must not be null, nor description empty")
	case in.LockToken != set.token:
		return "", invalid("WAFOptimisticLockException", "AWS WAF couldn't save your changes because someone changed the resource after you started to edit it.")
	case len(in.Addresses) > setRoom:
		return "", invalid("WAFLimitsExceededException", "AWS WAF couldn't perform the operation because you exceeded your resource limit.")
	}
	for _, entry := range in.Addresses {
		if p, err := netip.ParsePrefix(entry); err != nil || p.Bits() == 0 || p != p.Masked() || p.Addr().Is4() != (set.Version == "IPV4") {
			return "", invalid("WAFInvalidParameterException", "The parameter contains formatting that is not valid., field: IP_ADDRESS, parameter: %s", entry)
		}
	}
	set.Addresses, set.Description, set.token = in.Addresses, *cmp.Or(in.Description, new("")), rand.Text()
	set.Updates++
	return `{"NextLockToken":"` + set.token + `"}`, nil
}
