package respond

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// wafRest lets blocks gather between two updates, of which WAF takes one a second.
	wafRest = 2 * time.Second
	// wafRecheck is how soon an entry that someone else removed is put back.
	wafRecheck = 5 * time.Minute
)

var errNoRoom = errors.New("every IP set of that IP version is full, or there is none; add one under respond.waf")

// Sets lists the IP sets of both versions.
func (c WAFConfig) Sets() []string { return slices.Concat(c.IPv4Sets, c.IPv6Sets) }

// resync has WAF brought into line with the stored list.
func (p *Planner) resync(tx *store.Tx) {
	if len(p.WAF.Sets()) > 0 {
		laneWAF.schedule(tx, only, tx.Now)
	}
}

func (p *Planner) planWAF(tx *store.Tx, inc *incident.Incident, b *Block) {
	if len(p.WAF.Sets()) == 0 {
		return
	}
	target := login.FormatNetwork(b.Network)
	a := incident.Action{Kind: incident.WAF, Target: target, Detail: "add " + target + " to WAF", Until: b.Until}
	if p.WAF.Mode != Enforce {
		a.State, a.Reason = incident.Skipped, "respond.waf.mode is observe"
		add(tx, inc, a)
		return
	}
	laneWAF.enqueue(tx, item{actionRef: add(tx, inc, a), Network: b.Network.String()}, 0)
}

func (w *Worker) runWAF(ctx context.Context, r *run) (outcome, error) {
	// The items are read before the blocks, so each one's block is among those.
	items, err := store.List[item](ctx, w.DB, store.ListQuery{List: laneWAF.itemList()})
	if err == nil {
		err = inChunks(ctx, r, items, func(tx *store.Tx, it item) { it.start(tx) })
	}
	if err != nil {
		return outcome{}, err
	}
	blocks, err := w.wanted(ctx, r)
	if err != nil {
		return outcome{}, err
	}
	want, sent := make([]netip.Prefix, len(blocks)), map[string]bool{}
	var next time.Time
	for i, b := range blocks {
		want[i], sent[b.Network.String()], next = b.Network, true, earliest(next, b.Until)
	}
	left, failure := w.sync(ctx, r, want)
	for _, network := range left {
		sent[network.String()] = false
	}
	if err := inChunks(ctx, r, items, func(tx *store.Tx, it item) {
		var result error
		if placed, wanted := sent[it.Network]; !wanted {
			result = &SkipError{"the block ended, or WAF was turned off, before it got there"}
		} else if !placed {
			result = cmp.Or[error](failure, &PermanentError{errNoRoom})
		}
		if !it.open(tx) || w.settle(tx, it.actionRef, result, it.At.Add(w.MaxAge)) {
			tx.Delete(laneWAF.itemKey(it))
		}
	}); err != nil || failure != nil {
		return outcome{}, cmp.Or(err, failure)
	}
	if w.Firewall != nil && w.WAF.Mode == Enforce {
		next = earliest(next, w.DB.Now().Add(wafRecheck))
	}
	return outcome{next, w.DB.Now().Add(wafRest)}, w.tellEvicted(ctx, r, blocks, left)
}

// wanted gives the blocks that WAF should have, newest first. In observe mode
// those are the ones that it got before, so that they still end on time.
func (w *Worker) wanted(ctx context.Context, r *run) ([]Block, error) {
	if w.Firewall == nil {
		return nil, nil
	}
	blocks, err := w.Blocks(ctx, w.DB)
	slices.SortStableFunc(blocks, func(a, b Block) int { return b.CreatedAt.Compare(a.CreatedAt) })
	if err != nil || w.WAF.Mode == Enforce {
		return blocks, err
	}
	owned, err := w.owned(ctx, r)
	return slices.DeleteFunc(blocks, func(b Block) bool { return !owned[b.Network] }), err
}

func (w *Worker) owned(ctx context.Context, r *run) (map[netip.Prefix]bool, error) {
	owned := map[netip.Prefix]bool{}
	for _, set := range w.WAF.Sets() {
		entries, err := ledger{r}.Owned(ctx, set)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			owned[entry] = true
		}
	}
	return owned, nil
}

func (w *Worker) sync(ctx context.Context, r *run, want []netip.Prefix) ([]netip.Prefix, error) {
	if w.Firewall == nil {
		return nil, nil
	}
	if w.WAF.Mode != Enforce {
		if owned, err := w.owned(ctx, r); err != nil || len(owned) == 0 {
			return want, err
		}
	}
	return w.Firewall.Sync(ctx, want, ledger{r})
}

// tellEvicted says, at most once an hour, that blocks had to give way.
func (w *Worker) tellEvicted(ctx context.Context, r *run, blocks []Block, left []netip.Prefix) error {
	if len(left) == 0 || w.WAF.Mode != Enforce {
		return nil
	}
	var tell bool
	err := r.update(ctx, func(tx *store.Tx) {
		_, told := store.Get[bool](tx, "waf/full")
		if tell = !told; told {
			return
		}
		store.Put(tx, "waf/full", new(true), store.Filing{Expires: tx.Now.Add(time.Hour)})
		if i := slices.IndexFunc(blocks, func(b Block) bool { return b.IncidentID != "" }); i >= 0 {
			if inc := tx.Incident(blocks[i].IncidentID); inc != nil {
				w.alert(tx, inc, "The oldest blocks are not in WAF: "+errNoRoom.Error())
			}
		}
	})
	if tell {
		w.Log.Warn("the oldest blocks are not in WAF", "blocks", len(left), "error", errNoRoom)
	}
	return err
}

// ledger is the [Ledger] in the store, a record for each entry.
type ledger struct{ run *run }

func ledgerList(set string) string { return "waf/" + login.Hash(set) }

func (l ledger) Owned(ctx context.Context, set string) ([]netip.Prefix, error) {
	return store.List[netip.Prefix](ctx, l.run.db, store.ListQuery{List: ledgerList(set)})
}

func (l ledger) Claim(ctx context.Context, set string, entries []netip.Prefix) error {
	list := ledgerList(set)
	return l.each(ctx, entries, func(tx *store.Tx, entry netip.Prefix) {
		store.Put(tx, list+"/"+entry.String(), &entry, store.Filing{List: list, Sort: entry.String()})
	})
}

func (l ledger) Release(ctx context.Context, set string, entries []netip.Prefix) error {
	list := ledgerList(set)
	return l.each(ctx, entries, func(tx *store.Tx, entry netip.Prefix) { tx.Delete(list + "/" + entry.String()) })
}

// each takes more to a transaction than of events, which touch many records each.
func (l ledger) each(ctx context.Context, entries []netip.Prefix, fn func(*store.Tx, netip.Prefix)) error {
	const perEvent = 20
	return inChunks(ctx, l.run, slices.Collect(slices.Chunk(entries, perEvent)), func(tx *store.Tx, some []netip.Prefix) {
		for _, entry := range some {
			fn(tx, entry)
		}
	})
}
