package block

import (
	"net/netip"
	"slices"
)

// Prefixes returns what the block covers: its network without the exceptions, as
// the fewest CIDRs, in address order. Everything that enforces a block must use it.
func (b *Block) Prefixes() []netip.Prefix { return subtract(b.Network, b.Except) }

// Contains reports whether addr is in one of the block's [Block.Prefixes].
func (b *Block) Contains(addr netip.Addr) bool {
	return b.Network.Contains(addr) && !slices.ContainsFunc(b.Except, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// Prefixes returns the [Block.Prefixes] of all the blocks, in their order and without duplicates.
func Prefixes(blocks []Block) []netip.Prefix {
	all := make([]netip.Prefix, 0, len(blocks))
	seen := make(map[netip.Prefix]bool, len(blocks))
	for i := range blocks {
		for _, prefix := range blocks[i].Prefixes() {
			if !seen[prefix] {
				seen[prefix] = true
				all = append(all, prefix)
			}
		}
	}
	return all
}

// subtract halves network until each part is either inside an exception or clear of them all.
func subtract(network netip.Prefix, except []netip.Prefix) []netip.Prefix {
	var inside []netip.Prefix
	for _, e := range except {
		if !e.Overlaps(network) {
			continue
		}
		if e.Bits() <= network.Bits() {
			return nil
		}
		inside = append(inside, e)
	}
	if len(inside) == 0 {
		return []netip.Prefix{network}
	}
	bits := network.Bits()
	bytes := network.Addr().AsSlice()
	bytes[bits/8] |= 0x80 >> (bits % 8)
	upper, _ := netip.AddrFromSlice(bytes)
	lowerHalf := subtract(netip.PrefixFrom(network.Addr(), bits+1), inside)
	return append(lowerHalf, subtract(netip.PrefixFrom(upper, bits+1), inside)...)
}

func (b *Block) hasPrefixIn(set map[netip.Prefix]bool) bool {
	return slices.ContainsFunc(b.Prefixes(), func(p netip.Prefix) bool { return set[p] })
}

func setOf(prefixes []netip.Prefix) map[netip.Prefix]bool {
	set := make(map[netip.Prefix]bool, len(prefixes))
	for _, prefix := range prefixes {
		set[prefix] = true
	}
	return set
}
