package block

import (
	"net/netip"
	"slices"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// A rule's block of a subnet has exceptions. The stored ones are the clients that have signed
// in, and those that an operator has unblocked. The allow and trusted_proxies settings and the
// allowances are added whenever the block is read, so that a change to them applies at once.

// IsSubnet reports whether a rule made the block, and for more than one client.
func (b *Block) IsSubnet() bool { return !b.Manual && b.Network != login.Client(b.Network.Addr()) }

// inForce returns a stored block with all its exceptions, and whether it is active.
func (l *List) inForce(tx *store.Tx, stored *Block) (b *Block, active bool) {
	if !stored.Until.After(tx.Now) || l.blockExempt(tx, stored) != "" {
		return nil, false
	}
	return l.withExceptions(tx, stored), true
}

func (l *List) withExceptions(tx *store.Tx, stored *Block) *Block {
	if !stored.IsSubnet() {
		return stored
	}
	b := new(*stored)
	b.Except = slices.Concat(stored.Except, l.exemptParts(tx, b.Network))
	slices.SortFunc(b.Except, netip.Prefix.Compare)
	b.Except = slices.Compact(b.Except)
	return b
}

// blockExempt is [List.exempt] for a block. A subnet's is exempt only if all of it is.
func (l *List) blockExempt(tx *store.Tx, b *Block) string {
	coversAll := func(part netip.Prefix) bool { return part.Bits() <= b.Network.Bits() }
	if b.IsSubnet() && !slices.ContainsFunc(l.exemptParts(tx, b.Network), coversAll) {
		return ""
	}
	return l.exempt(tx, b.Network)
}

// exemptParts lists the networks that are never blocked and share an address with subnet.
func (l *List) exemptParts(tx *store.Tx, subnet netip.Prefix) []netip.Prefix {
	parts := slices.Concat(l.Allow, l.Proxies)
	for _, a := range Allowances(tx) {
		parts = append(parts, a.Network)
	}
	return slices.DeleteFunc(parts, func(part netip.Prefix) bool { return !part.Overlaps(subnet) })
}

// maxExceptions limits what sign-ins can add to a stored block, since a /48 has 65,536 clients.
const maxExceptions = 1024

// addExceptions leaves clients out of a stored block of a subnet.
func (l *List) addExceptions(tx *store.Tx, b *Block, clients []netip.Prefix) {
	before := len(b.Except)
	for _, client := range clients {
		if len(b.Except) < maxExceptions && !slices.Contains(b.Except, client) {
			b.Except = append(b.Except, client)
		}
	}
	if len(b.Except) > before {
		l.put(tx, b)
	}
}

// liftFromSubnet leaves a network out of a rule's block of the subnet around it. It returns
// that block, or nil if there is none or an operator's wider block would still apply.
func (l *List) liftFromSubnet(tx *store.Tx, network netip.Prefix) *Block {
	wider := slices.DeleteFunc(l.containing(tx, network.Addr()), func(b *Block) bool { return b.Network.Bits() >= network.Bits() })
	if len(wider) != 1 || !wider[0].IsSubnet() {
		return nil
	}
	b, _ := store.Get[Block](tx, key(wider[0].Network))
	b.Except = append(b.Except, network)
	l.put(tx, b)
	target := login.FormatNetwork(network)
	l.Queue.Done(tx, b.IncidentID, incident.Action{
		Kind: incident.Unblock, Target: target, Detail: "leave " + target + " out of the block at an operator's request",
	})
	return b
}
