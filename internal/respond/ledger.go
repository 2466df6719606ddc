package respond

import (
	"context"
	"net/netip"
	"slices"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// ledger is the [Ledger] in the store, a record for each entry.
type ledger struct {
	run     *run
	changed int // entries claimed or released
}

func ledgerList(set string) string { return "waf/" + login.Hash(set) }

func (l *ledger) Owned(ctx context.Context, set string) ([]netip.Prefix, error) {
	return store.List[netip.Prefix](ctx, l.run.db, store.ListQuery{List: ledgerList(set)})
}

func (l *ledger) Claim(ctx context.Context, set string, entries []netip.Prefix) error {
	list := ledgerList(set)
	return l.each(ctx, entries, func(tx *store.Tx, entry netip.Prefix) {
		store.Put(tx, list+"/"+entry.String(), &entry, store.Options{List: list, Sort: entry.String()})
	})
}

func (l *ledger) Release(ctx context.Context, set string, entries []netip.Prefix) error {
	list := ledgerList(set)
	return l.each(ctx, entries, func(tx *store.Tx, entry netip.Prefix) { tx.Delete(list + "/" + entry.String()) })
}

// each takes more to a transaction than of events, which touch many records each.
func (l *ledger) each(ctx context.Context, entries []netip.Prefix, fn func(*store.Tx, netip.Prefix)) error {
	const perEvent = 20
	l.changed += len(entries)
	return inChunks(ctx, l.run, slices.Collect(slices.Chunk(entries, perEvent)), func(tx *store.Tx, some []netip.Prefix) {
		for _, entry := range some {
			fn(tx, entry)
		}
	})
}
