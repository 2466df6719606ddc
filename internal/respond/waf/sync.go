package waf

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"

	"github.com/aws/aws-sdk-go-v2/service/wafv2/types"

	"github.com/knockwatch/knockwatch/internal/respond"
)

// Sync implements [respond.Firewall]. A set that fails does not stop the others.
// In observe mode it only removes.
func (c *Client) Sync(ctx context.Context, want []netip.Prefix, ledger respond.Ledger) (left []netip.Prefix, failure error) {
	placed := networks{}
	for _, f := range c.families() {
		wanted := slices.DeleteFunc(slices.Clone(want), func(p netip.Prefix) bool { return p.Addr().Is4() != (f.version == types.IPAddressVersionIpv4) })
		sets, err := c.syncFamily(ctx, f, wanted, ledger)
		if errors.Is(err, errCrowded) {
			sets, err = c.syncFamily(ctx, f, wanted, ledger)
		}
		failure = cmp.Or(failure, err)
		for _, s := range sets {
			for p := range s.present {
				placed[p] = true
			}
		}
	}
	return placed.lacks(want), failure
}

// syncFamily returns the sets that it could read, as it left them.
func (c *Client) syncFamily(ctx context.Context, f family, want []netip.Prefix, ledger respond.Ledger) (sets []*ipSet, failure error) {
	taken := networks{} // what needs no place
	for _, name := range f.sets {
		owned, err := ledger.Owned(ctx, name)
		if err != nil {
			return nil, err
		}
		s := &ipSet{Client: c, name: name, version: f.version, ledger: ledger, claimed: setOf(owned), unwritten: networks{}}
		if err := s.read(ctx); err != nil {
			failure = cmp.Or(failure, err)
			taken.add(owned) // they are probably still there, and must not push others out
			continue
		}
		taken.add(s.foreign)
		sets = append(sets, s)
	}
	c.share(sets, taken.lacks(want))
	for _, s := range sets {
		failure = cmp.Or(failure, s.write(ctx))
	}
	return sets, failure
}

// share gives the newest of want, as many as there is room for, to the sets. An
// entry stays in the set that it is in, so that few sets change.
func (c *Client) share(sets []*ipSet, want []netip.Prefix) {
	room := 0
	for _, s := range sets {
		room += s.room()
	}
	var homeless []netip.Prefix
	for _, p := range want[:min(len(want), room)] {
		if i := slices.IndexFunc(sets, func(s *ipSet) bool { return s.present[p] }); i >= 0 {
			sets[i].share = append(sets[i].share, p)
		} else if c.settings.Mode == respond.Enforce {
			homeless = append(homeless, p)
		}
	}
	for _, s := range sets {
		n := min(len(homeless), max(s.room()-len(s.share), 0))
		s.share, homeless = slices.Concat(homeless[:n], s.share), homeless[n:]
	}
}

type networks map[netip.Prefix]bool

func setOf(list []netip.Prefix) networks {
	n := make(networks, len(list))
	n.add(list)
	return n
}

func (n networks) add(list []netip.Prefix) {
	for _, p := range list {
		n[p] = true
	}
}

// lacks gives those of list that are not in n, in their order.
func (n networks) lacks(list []netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(list), func(p netip.Prefix) bool { return n[p] })
}
