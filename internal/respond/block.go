package respond

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	blockList = "blocks"
	// grudge is how long after a block has ended the next one counts as a repeat.
	grudge = 30 * duration.Day
)

// Block is an entry of the stored list, which the gate and WAF follow.
type Block struct {
	Network    netip.Prefix `json:"cidr"`
	Reason     string       `json:"reason"`
	Manual     bool         `json:"manual"`
	IncidentID string       `json:"incident_id,omitempty"`
	Repeats    int          `json:"repeats"` // how many times its length was doubled
	CreatedAt  time.Time    `json:"created_at"`
	Until      time.Time    `json:"until"`
	// Lifted is set on a block that an operator ended.
	Lifted bool `json:"lifted,omitempty"`
}

func blockKey(network netip.Prefix) string { return "block/" + network.String() }

// Cursor is the block's place in the list of [Planner.Blocks].
func (b *Block) Cursor() string { return store.SortTime(b.Until) + b.Network.String() }

func (p *Planner) putBlock(tx *store.Tx, b *Block) {
	store.Put(tx, blockKey(b.Network), b, store.Options{Expires: b.Until.Add(grudge), List: blockList, Sort: b.Cursor()})
	p.resync(tx)
}

// spared gives the reason why a network is never blocked, if there is one.
func (p *Planner) spared(tx *store.Tx, network netip.Prefix) string {
	switch {
	case p.Allow.Overlaps(network):
		return "the address is in allow"
	case p.Proxies.Overlaps(network):
		return "the address is in trusted_proxies, so everyone behind it would be blocked"
	case Allowed(tx, network) != nil:
		return "an operator has allowed the address on the dashboard"
	}
	return ""
}

func (p *Planner) planBlock(tx *store.Tx, inc *incident.Incident, f detect.Finding, e *login.Event) {
	// Nearly every event of a flood ends at one of the first two returns. In a dry
	// run nobody lifts a block, so the incident alone can tell.
	i := slices.IndexFunc(inc.Actions, func(a incident.Action) bool { return a.Kind == incident.Block })
	if p.DryRun && i >= 0 && inc.Actions[i].Until.After(tx.Now) {
		return
	}
	network := login.Client(e.IP)
	old, found := store.Get[Block](tx, blockKey(network))
	if old.Until.After(tx.Now) && i >= 0 {
		return
	}
	target := login.FormatNetwork(network)
	a := incident.Action{Kind: incident.Block, Target: target, Detail: "block " + target}
	private := ""
	if !login.Public(e.IP) && !p.Block.Private {
		private = "the address is private and may be shared (see respond.block.private)"
	}
	if reason := cmp.Or(p.spared(tx, network), private, p.stale(tx, f)); reason != "" {
		skip(tx, inc, a, reason)
		return
	}
	if old.Until.After(tx.Now) {
		explain(tx, inc, a, "the address is blocked already")
		return
	}
	if f.Mistypes {
		explain(tx, inc, a, "many accounts sign in from the address, and but for those on their owners' own devices the failures are too few")
		return
	}
	if !f.Since.After(old.Until) {
		explain(tx, inc, a, "too few of the failures came after the last block")
		return
	}
	b := &Block{Network: network, Reason: inc.EventType, IncidentID: inc.ID, CreatedAt: tx.Now}
	if found && !old.Lifted && !old.Manual {
		b.Repeats = old.Repeats + 1
	}
	length, longest := p.Block.Duration, max(p.Block.Duration, p.Block.MaxDuration)
	for n := 0; n < b.Repeats && length < longest; n++ {
		length = min(2*length, longest)
	}
	b.Until = tx.Now.Add(length)
	p.putBlock(tx, b)
	a.Detail, a.Until = a.Detail+" for "+duration.Format(length), b.Until
	p.Done(tx, inc.ID, a)
	p.planWAF(tx, inc, b)
}

// ParseTarget reads what an operator wants blocked: a CIDR, or an address,
// which stands for its [login.Client].
func ParseTarget(s string) (netip.Prefix, error) {
	if addr, ok := login.ParseAddr(s); ok {
		return login.Client(addr), nil
	}
	return login.ParseNetwork(s)
}

const widest = "the widest are /8 for IPv4 and /16 for IPv6"

func tooWide(network netip.Prefix) bool {
	return network.Bits() < 8 || network.Addr().Is6() && network.Bits() < 16
}

// AddBlock blocks a network on an operator's word, for d or, if that is zero,
// the configured time. It replaces any block of the same network.
func (p *Planner) AddBlock(tx *store.Tx, network netip.Prefix, d time.Duration, reason string) (Block, error) {
	if why := p.spared(tx, network); why != "" {
		return Block{}, refuse("%s is not blocked: %s", login.FormatNetwork(network), why)
	}
	if tooWide(network) {
		return Block{}, refuse("%s is too wide to block; %s", network, widest)
	}
	b := &Block{
		Network: network, Reason: cmp.Or(login.Text(reason), "Blocked by an operator"), Manual: true,
		CreatedAt: tx.Now, Until: tx.Now.Add(cmp.Or(d, p.Block.Duration)),
	}
	if network != login.Client(network.Addr()) {
		inUse, found := store.Get[lengths](tx, lengthsKey)
		if !found {
			*inUse = lengths{}
		}
		(*inUse)[network.Bits()] = later((*inUse)[network.Bits()], b.Until)
		store.Put(tx, lengthsKey, inUse, store.Options{})
	}
	p.putBlock(tx, b)
	return *b, nil
}

// LiftBlock ends a block early. Failures from before now cannot bring it back.
// It returns [store.ErrNotFound] if there is none.
func (p *Planner) LiftBlock(tx *store.Tx, network netip.Prefix) (Block, error) {
	target := login.FormatNetwork(network)
	b, _ := store.Get[Block](tx, blockKey(network))
	if !b.Until.After(tx.Now) {
		if wider := p.Blocked(tx, network.Addr()); wider != nil && wider.Network.Bits() < network.Bits() {
			return Block{}, refuse("%s is blocked as part of %s; lift that", target, wider.Network)
		}
		return Block{}, fmt.Errorf("%s is not blocked: %w", target, store.ErrNotFound)
	}
	b.Until, b.Lifted = tx.Now, true
	p.putBlock(tx, b)
	p.Done(tx, b.IncidentID, incident.Action{Kind: incident.Unblock, Target: target, Detail: "unblock " + target + " on an operator's word"})
	return *b, nil
}

// lengths are the prefix lengths of the manual blocks that are not of one client,
// each with the time until which it is in use. They spare a look-up from trying
// every length.
type lengths map[int]time.Time

const lengthsKey = "block-lengths"

// BlockKeys names the records that [Planner.Blocked] usually reads.
func BlockKeys(addr netip.Addr) []string { return []string{blockKey(login.Client(addr)), lengthsKey} }

// Blocked returns a block in force that holds addr, a manual one if there is any, or nil.
func (p *Planner) Blocked(tx *store.Tx, addr netip.Addr) (found *Block) {
	for _, b := range p.holding(tx, addr) {
		if found == nil || b.Manual {
			found = b
		}
	}
	return found
}

// holding lists the blocks in force that hold addr.
func (p *Planner) holding(tx *store.Tx, addr netip.Addr) (blocks []*Block) {
	keys := []string{blockKey(login.Client(addr))}
	inUse, _ := store.Get[lengths](tx, lengthsKey)
	for _, bits := range slices.Sorted(maps.Keys(*inUse)) {
		network, err := addr.Prefix(bits)
		if err == nil && (*inUse)[bits].After(tx.Now) && network != login.Client(addr) {
			keys = append(keys, blockKey(network))
		}
	}
	tx.Fetch(keys...)
	for _, key := range keys {
		if b, _ := store.Get[Block](tx, key); b.Until.After(tx.Now) && p.spared(tx, b.Network) == "" {
			blocks = append(blocks, b)
		}
	}
	return blocks
}

// Blocks lists the blocks in force, those that end soonest first. One whose
// address has since been allowed or put in trusted_proxies is not in force.
func (p *Planner) Blocks(ctx context.Context, db *store.DB) ([]Block, error) {
	blocks, _, err := p.SomeBlocks(ctx, db, "", 0)
	return blocks, err
}

// SomeBlocks is up to limit of [Planner.Blocks], after the one with that cursor.
// next is the cursor to go on from, if there may be more.
func (p *Planner) SomeBlocks(ctx context.Context, db *store.DB, cursor string, limit int) (blocks []Block, next string, err error) {
	after := max(cursor, store.SortTime(db.Now().Add(time.Microsecond)))
	if blocks, err = store.List[Block](ctx, db, store.ListQuery{List: blockList, After: after, Limit: limit}); err != nil {
		return nil, "", err
	}
	if limit > 0 && len(blocks) == limit {
		next = blocks[limit-1].Cursor()
	}
	err = db.View(ctx, func(tx *store.Tx) error {
		blocks = slices.DeleteFunc(blocks, func(b Block) bool { return p.spared(tx, b.Network) != "" })
		return nil
	})
	return blocks, next, err
}
