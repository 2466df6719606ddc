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

// Sync makes Knockwatch's entries equal to want, which is newest first, and returns
// those that are not in WAF. A set that fails does not stop the others. In observe
// mode it only removes.
func (c *Client) Sync(ctx context.Context, want []netip.Prefix, claims Claims) (missing []netip.Prefix, failure error) {
	placed := networks{}
	for _, f := range c.families() {
		ipv4 := f.version == types.IPAddressVersionIpv4
		wanted := slices.DeleteFunc(slices.Clone(want), func(p netip.Prefix) bool { return p.Addr().Is4() != ipv4 })
		sets, err := c.syncFamily(ctx, f, wanted, claims)
		if errors.Is(err, errRoomTaken) {
			sets, err = c.syncFamily(ctx, f, wanted, claims)
		}
		failure = cmp.Or(failure, err)
		for _, s := range sets {
			for p := range s.present {
				placed[p] = true
			}
		}
	}
	return placed.missing(want), failure
}

// syncFamily returns the sets that it could read, as it left them.
func (c *Client) syncFamily(ctx context.Context, f family, want []netip.Prefix, claims Claims) (sets []*ipSet, failure error) {
	taken := networks{} // entries that are in a set already and stay there
	for _, name := range f.sets {
		owned, err := claims.Owned(ctx, name)
		if err != nil {
			return nil, err
		}
		s := &ipSet{Client: c, name: name, version: f.version, claims: claims, claimed: setOf(owned), unwritten: networks{}}
		if err := s.read(ctx); err != nil {
			failure = cmp.Or(failure, err)
			taken.add(owned) // they are probably still there, and must not push others out
			continue
		}
		taken.add(s.foreign)
		sets = append(sets, s)
	}
	c.assign(sets, taken.missing(want))
	for _, s := range sets {
		failure = cmp.Or(failure, s.write(ctx))
	}
	return sets, failure
}

// assign divides the newest of want among the sets, as many as there is room for.
// An entry stays in the set that it is in, so that few sets change.
func (c *Client) assign(sets []*ipSet, want []netip.Prefix) {
	room := 0
	for _, s := range sets {
		room += s.room()
	}
	var unplaced []netip.Prefix
	for _, p := range want[:min(len(want), room)] {
		if i := slices.IndexFunc(sets, func(s *ipSet) bool { return s.present[p] }); i >= 0 {
			sets[i].assigned = append(sets[i].assigned, p)
		} else if c.settings.Mode == respond.Enforce {
			unplaced = append(unplaced, p)
		}
	}
	for _, s := range sets {
		n := min(len(unplaced), max(s.room()-len(s.assigned), 0))
		s.assigned, unplaced = slices.Concat(unplaced[:n], s.assigned), unplaced[n:]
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

// missing returns the entries of list that are not in n, in their order.
func (n networks) missing(list []netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(list), func(p netip.Prefix) bool { return n[p] })
}
