package block

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// The change log names the networks whose blocks changed, so that a firewall need not
// read the whole list again. It is a ring of pages: it has a fixed size, and a
// transaction writes about two records however many blocks it changes.
const (
	logHeadKey  = "block-log/head"
	logPageSize = 50
	logPages    = 400
	// maxParts limits how many earlier prefixes of one block are remembered.
	maxParts = 1000
)

// position is a place in the change log. Micros, the time of the latest change
// before it, tells it from the same count in a restored backup or another store.
type position struct {
	Count  uint64 `json:"count"`
	Micros int64  `json:"micros"`
}

// change is an entry of the log. A zero Network means that any block may have changed.
type change struct {
	Network netip.Prefix `json:"cidr"`
	After   position     `json:"after"`
}

func logPageKey(index uint64) string {
	return "block-log/" + strconv.FormatUint(index/logPageSize%logPages, 10)
}

func logChange(tx *store.Tx, network netip.Prefix) {
	head := store.Change[position](tx, logHeadKey, store.Options{})
	page := store.Change[[]change](tx, logPageKey(head.Count), store.Options{})
	if head.Count%logPageSize == 0 {
		*page = nil
	}
	*head = position{head.Count + 1, tx.Now.UnixMicro()}
	*page = append(*page, change{network, *head})
	tx.Announce()
}

// rememberParts stores the prefixes that a range has now, so that they can be
// withdrawn from firewalls after its exceptions have changed.
func (l *List) rememberParts(tx *store.Tx, b *Block) {
	if isClient(b.Network) {
		return
	}
	parts := store.Change[[]netip.Prefix](tx, partsKey(b.Network), store.Options{Expires: b.Until.Add(repeatWindow)})
	current := l.withExceptions(tx, b).Prefixes()
	earlier := slices.DeleteFunc(*parts, func(p netip.Prefix) bool { return slices.Contains(current, p) })
	*parts = append(current, earlier[:min(len(earlier), maxParts)]...)
}

// logAllowance records that the allowance of a network was added or withdrawn.
func (l *List) logAllowance(tx *store.Tx, network netip.Prefix) {
	logChange(tx, netip.Prefix{})
	inUse, _ := store.Get[prefixLengths](tx, prefixLengthsKey)
	for bits := range *inUse {
		if bits >= network.Bits() {
			continue
		}
		around, _ := store.Get[Block](tx, key(netip.PrefixFrom(network.Addr(), bits).Masked()))
		if around.Until.After(tx.Now) {
			l.rememberParts(tx, around)
		}
	}
}

func partsKey(network netip.Prefix) string { return "block-parts/" + network.String() }

func isClient(network netip.Prefix) bool { return network == login.Client(network.Addr()) }

// changedBetween lists the networks that changed from one position to another.
// ok is false if the log cannot tell.
func changedBetween(tx *store.Tx, from, to position) (networks []netip.Prefix, ok bool) {
	if from == to {
		return nil, true
	}
	if from.Count >= to.Count || to.Count-from.Count > logPageSize*logPages {
		return nil, false
	}
	read := func(index uint64) change {
		page, _ := store.Get[[]change](tx, logPageKey(index))
		if offset := int(index % logPageSize); offset < len(*page) {
			return (*page)[offset]
		}
		return change{}
	}
	if from.Count > 0 && read(from.Count-1).After != from {
		return nil, false
	}
	for index := from.Count; index < to.Count; index++ {
		c := read(index)
		if c.After.Count != index+1 || !c.Network.IsValid() {
			return nil, false
		}
		networks = append(networks, c.Network)
	}
	return networks, true
}

// cursor encodes a position. It includes the settings that make blocks inactive,
// because those change without an entry in the log.
func (l *List) cursor(p position) string {
	return fmt.Sprintf("%d-%d-%s", p.Count, p.Micros, login.Hash(fmt.Sprint(l.Allow), fmt.Sprint(l.Proxies))[:8])
}

func (l *List) parseCursor(cursor string) (p position, ok bool) {
	_, err := fmt.Sscanf(cursor, "%d-%d-", &p.Count, &p.Micros)
	return p, err == nil && l.cursor(p) == cursor
}
