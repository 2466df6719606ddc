package waf_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/waf"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
)

const (
	a, b, c = "192.0.2.1/32", "192.0.2.2/32", "192.0.2.3/32"
	six     = "2001:db8:1::/64"
	update  = "wafv2:UpdateIPSet"
)

// rig is a client, its sets and its claims.
type rig struct {
	t *testing.T
	*awsfake.Server
	settings waf.Config
	client   *waf.Client
	claims   map[string]map[netip.Prefix]bool
}

func newRig(t *testing.T, sets ...awsfake.IPSet) *rig {
	t.Parallel()
	r := &rig{t: t, Server: awsfake.Start(t), claims: map[string]map[netip.Prefix]bool{}, settings: waf.Config{Mode: respond.Enforce, Scope: "REGIONAL"}}
	for _, set := range sets {
		list := &r.settings.IPv4Sets
		if set.Version == "IPV6" {
			list = &r.settings.IPv6Sets
		}
		id := r.AddIPSet(set)
		*list, r.claims[id] = append(*list, id), map[netip.Prefix]bool{}
	}
	r.client = waf.New(r.Config(), r.settings)
	return r
}

func (r *rig) Owned(_ context.Context, set string) ([]netip.Prefix, error) {
	return slices.Collect(maps.Keys(r.claims[set])), nil
}

func (r *rig) Claim(_ context.Context, set string, entries []netip.Prefix) error {
	for _, p := range entries {
		r.claims[set][p] = true
	}
	return nil
}

func (r *rig) Release(_ context.Context, set string, entries []netip.Prefix) error {
	for _, p := range entries {
		delete(r.claims[set], p)
	}
	return nil
}

func (r *rig) try(want ...string) (left string, err error) {
	var networks []netip.Prefix
	for _, cidr := range want {
		networks = append(networks, netip.MustParsePrefix(cidr))
	}
	networks, err = r.client.Sync(r.t.Context(), networks, r)
	return strings.Trim(fmt.Sprint(networks), "[]"), err
}

func (r *rig) sync(wantLeft string, want ...string) {
	r.t.Helper()
	if left, err := r.try(want...); err != nil || left != wantLeft {
		r.t.Fatalf("left %q with error %v, want %q", left, err, wantLeft)
	}
}

// holds checks a set's entries, except those that crowd made.
func (r *rig) holds(set string, want ...string) {
	r.t.Helper()
	got := slices.DeleteFunc(r.IPSet(set).Addresses, func(entry string) bool { return strings.HasPrefix(entry, "10.") })
	slices.Sort(got)
	if !slices.Equal(got, want) {
		r.t.Fatalf("%s holds %v, want %v", set, got, want)
	}
}

func crowd(from, n int) (entries []string) {
	for i := from; i < from+n; i++ {
		entries = append(entries, fmt.Sprintf("10.0.%d.%d/32", i/256, i%256))
	}
	return entries
}

// intrude has another writer add entries just ahead of the next update.
func (r *rig) intrude(set string, entries ...string) {
	once := sync.OnceFunc(func() {
		r.EditIPSet(set, func(s *awsfake.IPSet) { s.Addresses = append(s.Addresses, entries...) })
	})
	r.Before(func(call awsfake.Call) *awsfake.Error {
		if call.String() == update {
			once()
		}
		return nil
	})
}

func TestOthersEntriesAndTheDescriptionStay(t *testing.T) {
	r := newRig(t, awsfake.IPSet{Name: "v4", Description: "ours too", Addresses: []string{a}}, awsfake.IPSet{Name: "v6", Version: "IPV6"})
	r.intrude("v4", b)
	r.sync("", a, b, c, six)
	r.holds("v4", a, b, c)
	r.holds("v6", six)
	before := len(r.Calls(update))
	r.sync("", a, b, c, six)
	if len(r.Calls(update)) != before {
		t.Error("sets that were in line were written")
	}
	r.sync("")
	r.holds("v4", a, b)
	r.holds("v6")
	if got := r.IPSet("v4").Description; got != "ours too" || strings.Contains(fmt.Sprint(r.claims), "true") {
		t.Errorf("description = %q, claims = %v", got, r.claims)
	}
}

func TestTheOldestEntriesAreDroppedAndComeBack(t *testing.T) {
	r := newRig(t, awsfake.IPSet{Name: "one", Addresses: crowd(0, 9999)}, awsfake.IPSet{Name: "two", Addresses: crowd(9999, 9999)})
	r.sync(six, b, a, six)
	r.sync(a, c, b, a)
	r.holds("one", b)
	r.holds("two", c)
	r.sync("", c, a)
	r.holds("one", a)
	if one, two := r.IPSet("one"), r.IPSet("two"); len(one.Addresses)+len(two.Addresses) != 20_000 || one.Updates+two.Updates != 4 {
		t.Errorf("%d and %d entries after %d and %d updates", len(one.Addresses), len(two.Addresses), one.Updates, two.Updates)
	}
}

func TestRoomTakenMeanwhileIsFoundElsewhere(t *testing.T) {
	r := newRig(t, awsfake.IPSet{Name: "one"}, awsfake.IPSet{Name: "two"})
	r.intrude("one", crowd(0, 9999)...)
	r.sync("", b, a)
	r.holds("one", b)
	r.holds("two", a)
}

func TestAnUpdateWhoseAnswerIsLostStaysOurs(t *testing.T) {
	r := newRig(t, awsfake.IPSet{Name: "v4"})
	r.intrude("v4", a) // as if it were our own update, which took effect
	fix := r.Fail(update, awsfake.Unavailable)
	if left, err := r.try(a); err == nil || left != a {
		t.Fatalf("left %q with error %v", left, err)
	}
	fix()
	r.sync("")
	r.holds("v4")
}

func TestARefusedUpdateClaimsNothing(t *testing.T) {
	r := newRig(t, awsfake.IPSet{Name: "v4"})
	r.intrude("v4", a)
	fix := r.Fail(update, awsfake.AccessDenied)
	_, err := r.try(a)
	if _, final := errors.AsType[*respond.PermanentError](err); !final || !strings.Contains(err.Error(), "allow wafv2:UpdateIPSet") {
		t.Fatalf("error = %v", err)
	}
	fix()
	r.sync("")
	r.holds("v4", a)
}

func TestABrokenSetDoesNotStopTheOthers(t *testing.T) {
	r := newRig(t, awsfake.IPSet{Name: "bad"}, awsfake.IPSet{Name: "good"})
	r.EditIPSet("bad", func(s *awsfake.IPSet) { s.Version = "IPV6" })
	if left, err := r.try(a); left != "" || err == nil || !strings.Contains(err.Error(), "does not belong in respond.waf.ipv4_sets") {
		t.Errorf("left %q with error %v", left, err)
	}
	r.holds("good", a)
}

func TestObservingOnlyRemoves(t *testing.T) {
	r := newRig(t, awsfake.IPSet{Name: "v4"})
	r.sync("", a, b)
	r.settings.Mode = respond.Observe
	r.client = waf.New(r.Config(), r.settings) // its first update is throttled, as after any restart
	r.sync(c, c, a)
	r.holds("v4", a)
}

func TestCloudFrontIsInVirginia(t *testing.T) {
	r := newRig(t, awsfake.IPSet{Name: "v4", Scope: "CLOUDFRONT"})
	if _, err := r.try(a); err == nil || !strings.Contains(err.Error(), "respond.waf.scope") {
		t.Errorf("error = %v", err)
	}
	config := r.Config()
	config.Region, r.settings.Scope = "ap-northeast-2", "CLOUDFRONT"
	r.client = waf.New(config, r.settings)
	r.sync("", a)
	r.holds("v4", a)
}
