package block

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// pollInterval is the longest wait for a change that another process made.
	pollInterval = 200 * time.Millisecond
	// commitMargin covers a transaction that commits later than the time it recorded.
	commitMargin = time.Minute
)

// Entry is one prefix to enforce. Of the blocks that have the prefix, Block lasts longest.
type Entry struct {
	Prefix netip.Prefix
	*Block
}

// DeltaQuery asks what changed since an earlier [Delta].
type DeltaQuery struct {
	// Cursor is the earlier delta's. With none, or one that is too old, the answer is the whole list.
	Cursor string
	// Keep chooses the blocks that the caller enforces.
	Keep func(*Block) bool
	// EndedSince, if set, also lists as ended what ran out since then. It is for
	// callers that keep no timeouts, and that cannot replace their list with a full one.
	EndedSince time.Time
}

// Delta is a change of the list. No prefix is in it twice.
type Delta struct {
	Cursor string
	At     time.Time
	// Full says that Active is the whole list.
	Full          bool
	Active, Ended []Entry
}

// Delta answers q.
func (l *List) Delta(ctx context.Context, q DeltaQuery) (Delta, error) {
	db := l.Queue.DB
	var d Delta
	var touched []Block
	// The log is read before the blocks, so a change in between is sent twice and never missed.
	err := db.View(ctx, func(tx *store.Tx) error {
		head, _ := store.Get[position](tx, logHeadKey)
		from, known := l.parseCursor(q.Cursor)
		var networks []netip.Prefix
		if known {
			networks, known = changedBetween(tx, from, *head)
		}
		d = Delta{Cursor: l.cursor(*head), At: tx.Now, Full: !known}
		touched = readBlocks(tx, networks)
		return nil
	})
	if err != nil {
		return Delta{}, err
	}
	listed, err := l.listFor(ctx, q, d)
	if err != nil {
		return Delta{}, err
	}
	touched = append(touched, listed...)
	err = db.View(ctx, func(tx *store.Tx) error {
		if d.Full {
			l.fillWhole(tx, &d, touched, q)
		} else {
			l.fillChanges(tx, &d, touched, q)
		}
		return nil
	})
	return d, err
}

func readBlocks(tx *store.Tx, networks []netip.Prefix) (blocks []Block) {
	keys := make([]string, len(networks))
	for i, network := range networks {
		keys[i] = key(network)
	}
	tx.Fetch(keys...)
	for _, k := range keys {
		if b, found := store.Get[Block](tx, k); found {
			blocks = append(blocks, *b)
		}
	}
	return blocks
}

// listFor reads the blocks that d needs besides those in the change log.
func (l *List) listFor(ctx context.Context, q DeltaQuery, d Delta) ([]Block, error) {
	query := store.ListQuery{List: listName}
	switch {
	case d.Full && q.EndedSince.IsZero():
		query.After = store.SortTime(d.At)
	case d.Full:
		query.After = store.SortTime(q.EndedSince.Add(-commitMargin))
	case q.EndedSince.Before(d.At) && !q.EndedSince.IsZero():
		query.After = store.SortTime(q.EndedSince)
		query.Before = store.SortTime(d.At.Add(time.Microsecond))
	default:
		return nil, nil
	}
	return store.List[Block](ctx, l.Queue.DB, query)
}

// fillWhole fills d from blocks, which include all the active ones.
func (l *List) fillWhole(tx *store.Tx, d *Delta, blocks []Block, q DeltaQuery) {
	holders := make(map[netip.Prefix]*Block, len(blocks))
	for i := range blocks {
		fillOrigin(tx, &blocks[i])
		b, active := l.inForce(tx, &blocks[i])
		if !active || !q.Keep(b) {
			continue
		}
		for _, prefix := range b.Prefixes() {
			holders[prefix] = longer(holders[prefix], b)
		}
	}
	d.Active = entries(holders)
	if !q.EndedSince.IsZero() {
		ended := l.everSent(tx, blocks)
		maps.DeleteFunc(ended, func(prefix netip.Prefix, _ *Block) bool { return holders[prefix] != nil })
		d.Ended = entries(ended)
	}
}

// fillChanges looks up each prefix that the blocks have or had, since another block may have it too.
func (l *List) fillChanges(tx *store.Tx, d *Delta, blocks []Block, q DeltaQuery) {
	candidates := entries(l.everSent(tx, blocks))
	var keys []string
	for _, e := range candidates {
		keys = append(keys, l.Keys(e.Prefix.Addr())...)
	}
	tx.Fetch(keys...)
	for _, e := range candidates {
		var holder *Block
		for _, found := range l.Lookup(tx, e.Prefix) {
			if found.Prefix == e.Prefix && q.Keep(found.Block) {
				holder = longer(holder, found.Block)
			}
		}
		if holder != nil {
			d.Active = append(d.Active, Entry{e.Prefix, holder})
		} else {
			d.Ended = append(d.Ended, e)
		}
	}
}

// Lookup returns the entries of the active blocks that contain all of network.
func (l *List) Lookup(tx *store.Tx, network netip.Prefix) (found []Entry) {
	for _, b := range l.containing(tx, network.Addr()) {
		fillOrigin(tx, b)
		for _, prefix := range b.Prefixes() {
			if prefix.Bits() <= network.Bits() && prefix.Contains(network.Addr()) {
				found = append(found, Entry{prefix, b})
			}
		}
	}
	return found
}

// everSent returns the prefixes that the blocks have, or had with other exceptions.
func (l *List) everSent(tx *store.Tx, blocks []Block) map[netip.Prefix]*Block {
	var keys []string
	for i := range blocks {
		if !isClient(blocks[i].Network) {
			keys = append(keys, partsKey(blocks[i].Network))
		}
	}
	tx.Fetch(keys...)
	all := map[netip.Prefix]*Block{}
	for i := range blocks {
		b := l.withExceptions(tx, &blocks[i])
		prefixes := b.Prefixes()
		if !isClient(b.Network) {
			parts, _ := store.Get[[]netip.Prefix](tx, partsKey(b.Network))
			prefixes = append(prefixes, *parts...)
		}
		for _, prefix := range prefixes {
			all[prefix] = b
		}
	}
	return all
}

// longer returns the block that ends later. a may be nil.
func longer(a, b *Block) *Block {
	if a == nil || b.Until.After(a.Until) {
		return b
	}
	return a
}

func entries(blocks map[netip.Prefix]*Block) []Entry {
	all := make([]Entry, 0, len(blocks))
	for prefix, b := range blocks {
		all = append(all, Entry{prefix, b})
	}
	slices.SortFunc(all, func(a, b Entry) int { return a.Prefix.Compare(b.Prefix) })
	return all
}

// Changes is a [Delta] as a host firewall gets it. It holds no time of day, so the
// clocks of the server and the host may differ. Its JSON is part of the API.
type Changes struct {
	Cursor string `json:"cursor"`
	// Full says that Entries is the whole list, and replaces what the host has.
	Full    bool      `json:"full"`
	Entries []Timeout `json:"entries"`
}

// Timeout says how much longer a prefix is blocked. Zero means that it no longer is.
type Timeout struct {
	Prefix netip.Prefix `json:"cidr"`
	Millis int64        `json:"timeout_ms"`
}

// Changes returns what changed after cursor. If nothing has, it waits up to wait for a change.
func (l *List) Changes(ctx context.Context, cursor string, includeGate bool, wait time.Duration) (Changes, error) {
	db := l.Queue.DB
	q := DeltaQuery{Cursor: cursor, Keep: func(b *Block) bool { return includeGate || !b.Gate }}
	for deadline := time.Now().Add(wait); ; {
		changed := db.Changed()
		d, err := l.Delta(ctx, q)
		if err != nil {
			return Changes{}, err
		}
		if d.Cursor != cursor || !time.Now().Before(deadline) {
			return d.changes(db.Now()), nil
		}
		select {
		case <-changed:
			time.Sleep(pollInterval / 10) // other commits wake us too, thousands a second in a flood
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return Changes{}, ctx.Err()
		}
	}
}

func (d Delta) changes(now time.Time) Changes {
	c := Changes{Cursor: d.Cursor, Full: d.Full, Entries: make([]Timeout, 0, len(d.Active)+len(d.Ended))}
	for _, e := range d.Active {
		c.Entries = append(c.Entries, Timeout{e.Prefix, max(e.Until.Sub(now).Milliseconds(), 0)})
	}
	for _, e := range d.Ended {
		c.Entries = append(c.Entries, Timeout{Prefix: e.Prefix})
	}
	return c
}
