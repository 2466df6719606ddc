package waf

import (
	"context"
	"net/netip"
	"slices"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Claims records which entries of each IP set Knockwatch added. An entry is
// claimed before it is written and released after it is removed, so that a
// crash in between never strands one.
type Claims interface {
	Owned(ctx context.Context, set string) ([]netip.Prefix, error)
	Claim(ctx context.Context, set string, entries []netip.Prefix) error
	Release(ctx context.Context, set string, entries []netip.Prefix) error
}

// storedClaims keeps a record in the store for each claim.
type storedClaims struct {
	db      *store.DB
	lease   *respond.Lease
	changed int // how many entries were claimed or released
}

func claimList(set string) string { return "waf/" + login.Hash(set) }

func claimKey(list string, entry netip.Prefix) string { return list + "/" + entry.String() }

func (c *storedClaims) Owned(ctx context.Context, set string) ([]netip.Prefix, error) {
	return store.List[netip.Prefix](ctx, c.db, store.ListQuery{List: claimList(set)})
}

func (c *storedClaims) Claim(ctx context.Context, set string, entries []netip.Prefix) error {
	list := claimList(set)
	return c.each(ctx, entries, func(tx *store.Tx, entry netip.Prefix) {
		store.Put(tx, claimKey(list, entry), &entry, store.Options{List: list, Sort: entry.String()})
	})
}

func (c *storedClaims) Release(ctx context.Context, set string, entries []netip.Prefix) error {
	list := claimList(set)
	return c.each(ctx, entries, func(tx *store.Tx, entry netip.Prefix) { tx.Delete(claimKey(list, entry)) })
}

// each calls fn for every entry. The store's batch size is meant for events, which
// touch many records each, so a transaction can hold many more claims than that.
func (c *storedClaims) each(ctx context.Context, entries []netip.Prefix, fn func(*store.Tx, netip.Prefix)) error {
	const claimsPerEvent = 20
	c.changed += len(entries)
	groups := slices.Collect(slices.Chunk(entries, claimsPerEvent))
	return respond.UpdateEach(ctx, c.lease, groups, func(tx *store.Tx, group []netip.Prefix) {
		for _, entry := range group {
			fn(tx, entry)
		}
	})
}
