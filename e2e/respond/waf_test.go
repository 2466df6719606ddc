package respond_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

func TestManyBlocksReachWAFInAFewUpdates(t *testing.T) {
	t.Parallel()
	const blocks, shared = 25_000, "198.18.0.1/32"
	aws, names := awsfake.Start(t), []string{"a", "b", "c"}
	ipv4 := aws.AddIPSet(awsfake.IPSet{Name: "a", Description: "shared", Addresses: []string{shared}}) + "," + aws.AddIPSet(awsfake.IPSet{Name: "b"})
	ipv6 := aws.AddIPSet(awsfake.IPSet{Name: "c", Version: "IPV6"})
	// Another writer gets in ahead of each of the first three updates.
	var updates atomic.Int32
	aws.Before(func(c awsfake.Call) *awsfake.Error {
		if c.Action == "UpdateIPSet" {
			if n := updates.Add(1); n <= 3 {
				aws.EditIPSet("a", func(s *awsfake.IPSet) { s.Addresses = append(s.Addresses, fmt.Sprintf("192.0.2.%d/32", n)) })
			}
		}
		return nil
	})
	entries := func() (all []string) {
		for _, name := range names {
			all = append(all, aws.IPSet(name).Addresses...)
		}
		return all
	}
	r := serve(t, aws.Env(), "RESPOND_WAF_MODE=enforce", "RESPOND_WAF_IPV4_SETS="+ipv4, "RESPOND_WAF_IPV6_SETS="+ipv6,
		"RULES_IP_FAILURES_THRESHOLD=1", "RULES_SUBNET_GUESSING_ENABLED=false")
	i := -1
	r.post(blocks, func() string {
		i++
		if i%3 == 0 {
			return guess(fmt.Sprintf("2001:db8:%x::1", i))
		}
		return guess(fmt.Sprintf("198.18.%d.%d", i/256, i%256))
	})
	binary.Eventually(t, "WAF has every block", func() bool { return len(entries()) == blocks+3 })
	got, listed := entries(), strings.Fields(r.Do(http.MethodGet, "/v1/blocklist", ""))
	theirs := []string{"192.0.2.1/32", "192.0.2.2/32", "192.0.2.3/32"}
	if want := slices.Concat(listed, theirs); !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		t.Fatalf("WAF has %d entries, and they are not the %d of the list and the other writer's", len(got), len(listed))
	}
	written := aws.IPSet("a").Updates + aws.IPSet("b").Updates + aws.IPSet("c").Updates
	t.Logf("%d updates took effect, of %d tried", written, updates.Load())
	if written > 15 {
		t.Error("that is too many")
	}

	ending := []string{shared, "198.18.0.2/32", "2001:db8:3::/64"}
	for _, cidr := range ending {
		r.Do(http.MethodPost, "/v1/blocks", `{"cidr":"`+cidr+`","duration":"1s"}`)
	}
	binary.Eventually(t, "the short blocks have left WAF", func() bool { return len(entries()) == blocks+1 })
	r.Stop()
	r.Env = settings(r.Env, "ALLOW=198.18.0.0/15,2001:db8::/32") // ends all the rest at once
	r.Start()
	binary.Eventually(t, "only the other writer's entries are left", func() bool { return len(entries()) <= 4 })
	if got := slices.Sorted(slices.Values(entries())); !slices.Equal(got, append(theirs, shared)) || aws.IPSet("a").Description != "shared" {
		t.Errorf("WAF has %v, described as %q", got, aws.IPSet("a").Description)
	}
}

func TestAFullSetDropsItsOldestEntry(t *testing.T) {
	t.Parallel()
	aws, in := awsfake.Start(t), newInbox(t, http.StatusOK)
	set := awsfake.IPSet{Name: "v4"}
	for i := range 9999 {
		set.Addresses = append(set.Addresses, fmt.Sprintf("10.0.%d.%d/32", i/256, i%256))
	}
	r := serve(t, in.asWebhook(aws.Env()), "RESPOND_WAF_MODE=enforce", "RESPOND_WAF_IPV4_SETS="+aws.AddIPSet(set))
	for _, ip := range []string{home, away} {
		r.post(10, func() string { return guess(ip) })
		r.await("ip_failures", ip+" waf SUCCEEDED")
	}
	in.await(t, "The oldest blocks are not in WAF")
	if got := aws.IPSet("v4").Addresses; !slices.Equal(got, append(set.Addresses, away+"/32")) {
		t.Errorf("WAF has %d entries, which end in %v", len(got), got[len(got)-2:])
	}
}
