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
	// In a flood the rest grows with each entry that the last update changed,
	// since every update sends a whole set.
	restPerEntry, longestRest = 10 * time.Millisecond, 15 * time.Second
	settleTime                = 5 * time.Second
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
	if err == nil { // a flood does not wait for all of its actions to be marked
		err = inChunks(ctx, r, items[:min(len(items), maxItems)], func(tx *store.Tx, it item) { it.start(tx) })
	}
	if err != nil {
		return outcome{}, err
	}
	entries := &ledger{run: r}
	blocks, err := w.wanted(ctx, entries)
	if err != nil {
		return outcome{}, err
	}
	want, sent := make([]netip.Prefix, len(blocks)), map[string]bool{}
	var next time.Time
	for i, b := range blocks {
		want[i], sent[b.Network.String()], next = b.Network, true, earliest(next, b.Until)
	}
	left, failure := w.sync(ctx, entries, want)
	for _, network := range left {
		sent[network.String()] = false
	}
	rest := w.DB.Now().Add(min(max(wafRest, time.Duration(entries.changed)*restPerEntry), longestRest))
	if err := w.settleWAF(ctx, r, items, sent, failure); errors.Is(err, context.DeadlineExceeded) {
		next = rest
	} else if err != nil {
		return outcome{}, err
	}
	if failure != nil {
		if r.Tries == triesBeforeAlarm {
			_, err = w.tell(ctx, r, "waf/failing", "Blocks neither begin nor end in WAF: "+failure.Error()+"; Knockwatch keeps trying")
		}
		return outcome{}, errors.Join(failure, err)
	}
	if w.Firewall == nil || w.WAF.Mode != Enforce {
		return outcome{next, rest}, nil
	}
	if len(left) > 0 {
		var told bool
		if told, err = w.tell(ctx, r, "waf/full", "The oldest blocks are not in WAF: "+errNoRoom.Error()); told {
			w.Log.Warn("the oldest blocks are not in WAF", "blocks", len(left), "error", errNoRoom)
		}
	}
	return outcome{earliest(next, w.DB.Now().Add(wafRecheck)), rest}, err
}

// settleWAF records on each item's action whether its network was sent. It leaves
// what it has no time for to the next run, so that newer blocks do not wait.
func (w *Worker) settleWAF(ctx context.Context, r *run, items []item, sent map[string]bool, failure error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), settleTime)
	defer cancel()
	return inChunks(ctx, r, items, func(tx *store.Tx, it item) {
		var result error
		if placed, wanted := sent[it.Network]; !wanted {
			result = &SkipError{"the block ended, or WAF was turned off, before it got there"}
		} else if !placed {
			result = cmp.Or[error](failure, &PermanentError{errNoRoom})
		}
		if it.start(tx); !it.open(tx) || w.settle(tx, it.actionRef, result, it.At.Add(w.MaxAge)) {
			tx.Delete(laneWAF.itemKey(it))
		}
	})
}

// wanted gives the blocks that WAF should have, newest first. In observe mode
// those are the ones that it got before, so that they still end on time.
func (w *Worker) wanted(ctx context.Context, l *ledger) ([]Block, error) {
	if w.Firewall == nil {
		return nil, nil
	}
	blocks, err := w.Blocks(ctx, w.DB)
	slices.SortStableFunc(blocks, func(a, b Block) int { return b.CreatedAt.Compare(a.CreatedAt) })
	if err != nil || w.WAF.Mode == Enforce {
		return blocks, err
	}
	owned, err := w.owned(ctx, l)
	return slices.DeleteFunc(blocks, func(b Block) bool { return !owned[b.Network] }), err
}

func (w *Worker) owned(ctx context.Context, l *ledger) (map[netip.Prefix]bool, error) {
	owned := map[netip.Prefix]bool{}
	for _, set := range w.WAF.Sets() {
		entries, err := l.Owned(ctx, set)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			owned[entry] = true
		}
	}
	return owned, nil
}

func (w *Worker) sync(ctx context.Context, l *ledger, want []netip.Prefix) ([]netip.Prefix, error) {
	if w.Firewall == nil {
		return nil, nil
	}
	if w.WAF.Mode != Enforce {
		if owned, err := w.owned(ctx, l); err != nil || len(owned) == 0 {
			return want, err
		}
	}
	return w.Firewall.Sync(ctx, want, l)
}

// tell alerts the operators to a problem of WAF as a whole, at most once an hour
// for each key. An alert needs an incident, and takes that of the latest block.
func (w *Worker) tell(ctx context.Context, r *run, key, problem string) (told bool, err error) {
	if _, found, err := store.Read[bool](ctx, w.DB, key); err != nil || found {
		return false, err
	}
	blocks, err := store.List[Block](ctx, w.DB, store.ListQuery{List: blockList, After: store.SortTime(w.DB.Now().Add(-time.Hour))})
	if err != nil {
		return false, err
	}
	blocks = slices.DeleteFunc(blocks, func(b Block) bool { return b.IncidentID == "" })
	return true, r.update(ctx, func(tx *store.Tx) {
		store.Put(tx, key, new(true), store.Options{Expires: tx.Now.Add(time.Hour)})
		if len(blocks) == 0 {
			return
		}
		newest := slices.MaxFunc(blocks, func(a, b Block) int { return a.CreatedAt.Compare(b.CreatedAt) })
		if inc := tx.Incident(newest.IncidentID); inc != nil {
			w.alert(tx, inc, problem)
		}
	})
}
