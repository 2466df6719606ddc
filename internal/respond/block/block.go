// Package block is the stored list of blocked addresses. The gate reads the
// [List], and any number of [Firewall]s are kept in line with it.
package block

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	listName = "blocks"
	// repeatWindow is how long after a block ends the next one counts as a repeat.
	repeatWindow = 30 * duration.Day
)

// Config holds the settings under "respond.block".
type Config struct {
	Duration    time.Duration `yaml:"duration"`
	MaxDuration time.Duration `yaml:"max_duration"`
	Private     bool          `yaml:"private"`
}

// DefaultConfig returns the default settings.
func DefaultConfig() Config { return Config{Duration: 4 * time.Hour, MaxDuration: 7 * duration.Day} }

// List is the block list.
type List struct {
	Config
	Queue *respond.Queue
	// Allow and Proxies are never blocked.
	Allow, Proxies login.Networks
	Firewalls      []Firewall
	Log            *slog.Logger
}

// Block is an entry of the list.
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
	// Except lists the parts of Network that are not blocked. See [Block.Prefixes].
	Except []netip.Prefix `json:"except,omitempty"`
	Origin
}

func key(network netip.Prefix) string { return "block/" + network.String() }

// Cursor is the block's position in [List.All].
func (b *Block) Cursor() string { return store.SortTime(b.Until) + b.Network.String() }

// NewestFirst sorts blocks by when they were created.
func NewestFirst(blocks []Block) {
	slices.SortStableFunc(blocks, func(a, b Block) int { return b.CreatedAt.Compare(a.CreatedAt) })
}

func (l *List) put(tx *store.Tx, b *Block) {
	store.Put(tx, key(b.Network), b, store.Options{Expires: b.Until.Add(repeatWindow), List: listName, Sort: b.Cursor()})
	if b.Network != login.Client(b.Network.Addr()) {
		inUse := store.Change[prefixLengths](tx, prefixLengthsKey, store.Options{})
		if *inUse == nil {
			*inUse = prefixLengths{}
		}
		(*inUse)[b.Network.Bits()] = respond.Later((*inUse)[b.Network.Bits()], b.Until)
	}
	if !tx.SkipFeed {
		logChange(tx, b.Network)
		l.rememberParts(tx, b)
	}
	l.scheduleSync(tx)
}

// exempt returns why a network is never blocked, or "".
func (l *List) exempt(tx *store.Tx, network netip.Prefix) string {
	switch {
	case l.Allow.Overlaps(network):
		return "the address is in allow"
	case l.Proxies.Overlaps(network):
		return "the address is in trusted_proxies, so everyone behind it would be blocked"
	case Allowed(tx, network) != nil:
		return "an operator has allowed the address on the dashboard"
	}
	return ""
}

// ParseTarget reads what an operator wants blocked: a CIDR, or an IP address,
// which stands for its [login.Client].
func ParseTarget(s string) (netip.Prefix, error) {
	if addr, ok := login.ParseAddr(s); ok {
		return login.Client(addr), nil
	}
	return login.ParseNetwork(s)
}

const widest = "the widest are /8 for IPv4 and /16 for IPv6"

// TooWide reports whether a network is wider than any block may be.
func TooWide(network netip.Prefix) bool {
	return network.Bits() < 8 || (network.Addr().Is6() && network.Bits() < 16)
}

// Add blocks a network at an operator's request, for d or, if d is zero, the
// configured time. It replaces any block of the same network.
func (l *List) Add(tx *store.Tx, network netip.Prefix, d time.Duration, reason string) (Block, error) {
	if why := l.exempt(tx, network); why != "" {
		return Block{}, respond.Refuse("%s is not blocked: %s", login.FormatNetwork(network), why)
	}
	if TooWide(network) {
		return Block{}, respond.Refuse("%s is too wide to block; %s", network, widest)
	}
	b := &Block{
		Network: network, Reason: cmp.Or(login.Text(reason), "Blocked by an operator"), Manual: true,
		CreatedAt: tx.Now, Until: tx.Now.Add(cmp.Or(d, l.Duration)),
	}
	l.put(tx, b)
	return *b, nil
}

// Lift ends a block early. Failures from before now cannot bring it back. It also takes
// the network out of a rule's block of its subnet. It returns [store.ErrNotFound] if the network is not blocked.
func (l *List) Lift(tx *store.Tx, network netip.Prefix) (Block, error) {
	target := login.FormatNetwork(network)
	subnet := l.liftFromSubnet(tx, network)
	b, _ := store.Get[Block](tx, key(network))
	if !b.Until.After(tx.Now) {
		if subnet != nil {
			return Block{Network: network, Reason: subnet.Reason, CreatedAt: subnet.CreatedAt, Until: tx.Now, Lifted: true}, nil
		}
		if wider := l.Find(tx, network.Addr()); wider != nil && wider.Network.Bits() < network.Bits() {
			return Block{}, respond.Refuse("%s is blocked as part of %s; lift that", target, wider.Network)
		}
		return Block{}, fmt.Errorf("%s is not blocked: %w", target, store.ErrNotFound)
	}
	b.Until, b.Lifted = tx.Now, true
	l.put(tx, b)
	l.Queue.Done(tx, b.IncidentID, incident.Action{
		Kind: incident.Unblock, Target: target, Detail: "unblock " + target + " at an operator's request",
	})
	return *b, nil
}

// Remaining returns a clause for the message of a [List.Lift], if an operator's wider block
// keeps the network blocked. Otherwise it returns "".
func (l *List) Remaining(tx *store.Tx, network netip.Prefix) string {
	for _, b := range l.containing(tx, network.Addr()) {
		if b.Manual && b.Network.Bits() < network.Bits() {
			return ", but it is still blocked as part of " + b.Network.String()
		}
	}
	return ""
}

// prefixLengths holds the prefix lengths of the blocks that are not of exactly one
// client, each with the time until which it is in use. A lookup tries only these.
type prefixLengths map[int]time.Time

const prefixLengthsKey = "block-lengths"

// Keys lists the records that [List.Find] usually reads, for prefetching.
func (l *List) Keys(addr netip.Addr) []string {
	return []string{key(login.Client(addr)), prefixLengthsKey}
}

// Find returns an active block that contains addr, preferably a manual one, or nil.
func (l *List) Find(tx *store.Tx, addr netip.Addr) (found *Block) {
	for _, b := range l.containing(tx, addr) {
		if found == nil || b.Manual {
			found = b
		}
	}
	return found
}

// Blocked returns the blocked network that contains addr, or the zero value, and whether an operator blocked it.
func (l *List) Blocked(tx *store.Tx, addr netip.Addr) (network netip.Prefix, manual bool) {
	b := l.Find(tx, addr)
	if b == nil {
		return netip.Prefix{}, false
	}
	return b.Network, b.Manual
}

// containing lists the active blocks that contain addr.
func (l *List) containing(tx *store.Tx, addr netip.Addr) (blocks []*Block) {
	keys := []string{key(login.Client(addr))}
	inUse, _ := store.Get[prefixLengths](tx, prefixLengthsKey)
	for _, bits := range slices.Sorted(maps.Keys(*inUse)) {
		network, err := addr.Prefix(bits)
		if err == nil && (*inUse)[bits].After(tx.Now) && network != login.Client(addr) {
			keys = append(keys, key(network))
		}
	}
	tx.Fetch(keys...)
	for _, k := range keys {
		stored, _ := store.Get[Block](tx, k)
		b, active := l.inForce(tx, stored)
		if active && b.Contains(addr) {
			blocks = append(blocks, b)
		}
	}
	return blocks
}

// All lists the active blocks, those that end soonest first. A block is not active
// if its address has since been allowed or added to trusted_proxies.
func (l *List) All(ctx context.Context) ([]Block, error) {
	blocks, _, err := l.Page(ctx, "", 0)
	return blocks, err
}

// Count counts the active blocks, up to limit.
func (l *List) Count(ctx context.Context, limit int) (int, error) {
	blocks, _, err := l.Page(ctx, "", limit)
	return len(blocks), err
}

// Page returns up to limit of [List.All], after the block with that cursor. If
// there may be more, next is the cursor of the next page.
func (l *List) Page(ctx context.Context, cursor string, limit int) (blocks []Block, next string, err error) {
	db := l.Queue.DB
	after := max(cursor, store.SortTime(db.Now().Add(time.Microsecond)))
	blocks, err = store.List[Block](ctx, db, store.ListQuery{List: listName, After: after, Limit: limit})
	if err != nil {
		return nil, "", err
	}
	if limit > 0 && len(blocks) == limit {
		next = blocks[limit-1].Cursor()
	}
	err = db.View(ctx, func(tx *store.Tx) error {
		var kept []Block
		for i := range blocks {
			if b, active := l.inForce(tx, &blocks[i]); active {
				kept = append(kept, *b)
			}
		}
		blocks = append(blocks[:0], kept...)
		return nil
	})
	return blocks, next, err
}
