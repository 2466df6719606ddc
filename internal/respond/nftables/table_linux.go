package nftables

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	nft "github.com/google/nftables"

	"github.com/knockwatch/knockwatch/internal/respond/block"
)

const (
	// batchSize keeps a message under 64 KiB. Above that its length overflows, and
	// the kernel stores a part of it without an error.
	batchSize = 500
	// minTimeout keeps a timeout from being rounded down to zero, which means forever.
	minTimeout = 50 * time.Millisecond
	// tolerance is how far an entry's end may be off before the entry is written again.
	tolerance = time.Second
	// maxRounds is how often Replace writes and reads back. A dump can skip entries while the kernel resizes a set.
	maxRounds = 4
)

// Table is the table "inet knockwatch". It is not safe for concurrent use.
type Table struct {
	ports block.Ports
	conn  *conn
	// sets are those that exist and have a rule.
	sets map[setKey]bool
	// generation is what the kernel's would be if nobody else had changed anything since Replace.
	generation uint32
}

// Open checks that nftables can be used, and changes nothing.
func Open(ports block.Ports) (*Table, error) {
	t := &Table{ports: ports}
	if err := t.connect(); err != nil {
		return nil, explain(err)
	}
	return t, nil
}

// connect opens a new connection, so that nothing is left over from a failed request.
func (t *Table) connect() error {
	t.Close()
	c, err := dial()
	if err != nil {
		return err
	}
	t.conn = c
	t.generation, err = c.generation()
	return err
}

// Close leaves the table in the kernel.
func (t *Table) Close() {
	if t.conn != nil {
		_ = t.conn.CloseLasting() // nothing is waiting to be written
	}
}

func (t *Table) commit() error {
	t.generation++
	return t.conn.Flush()
}

func (t *Table) exists() (bool, error) {
	tables, err := t.conn.ListTablesOfFamily(table.Family)
	return slices.ContainsFunc(tables, func(other *nft.Table) bool { return other.Name == table.Name }), err
}

// Remove deletes the table, and reports whether there was one.
func (t *Table) Remove() (bool, error) {
	found, err := t.exists()
	if err != nil || !found {
		return false, err
	}
	t.conn.DelTable(table)
	return true, t.commit()
}

// Check reports whether another program has changed any table since [Table.Replace], and whether
// rules of this one are missing. It is cheap, because it does not read the entries.
func (t *Table) Check() (changed, damaged bool) {
	generation, err := t.conn.generation()
	if err != nil {
		return true, true
	}
	if generation == t.generation {
		return false, false
	}
	hooks, hookErr := t.conn.GetRules(table, hookChain)
	drops, dropErr := t.conn.GetRules(table, dropChain)
	return true, hookErr != nil || dropErr != nil || len(hooks) != len(hookRules(t.ports)) || len(drops) != len(t.sets)
}

// existingSets lists this package's sets in the kernel.
func (t *Table) existingSets() (map[setKey]bool, error) {
	keys := map[setKey]bool{}
	found, err := t.exists()
	if err != nil || !found {
		return keys, err
	}
	sets, err := t.conn.GetSets(table)
	for _, s := range sets {
		if key, ok := keyOfSet(s); ok {
			keys[key] = true
		}
	}
	return keys, err
}

// Read returns the entries that the kernel has.
func (t *Table) Read() (Entries, error) {
	sets, err := t.existingSets()
	if err != nil {
		return nil, err
	}
	entries := Entries{}
	for key := range sets {
		elements, err := t.conn.GetSetElements(key.set())
		if err != nil {
			return nil, fmt.Errorf("read the set %s: %w", key.name(), err)
		}
		now := time.Now()
		for _, e := range elements {
			if addr, ok := netip.AddrFromSlice(e.Key); ok {
				entries[netip.PrefixFrom(addr, key.bits)] = now.Add(e.Expires)
			}
		}
	}
	return entries, nil
}

// writeRules creates whatever is missing of the table and t.sets, and replaces the rules, in one transaction.
func (t *Table) writeRules() error {
	t.conn.AddTable(table)
	for _, chain := range []*nft.Chain{dropChain, hookChain} {
		t.conn.AddChain(chain)
		t.conn.FlushChain(chain)
	}
	keys := slices.SortedFunc(maps.Keys(t.sets), func(a, b setKey) int { return cmp.Or(a.version-b.version, b.bits-a.bits) })
	for _, key := range keys {
		if err := t.conn.AddSet(key.set(), nil); err != nil {
			return err
		}
		t.conn.AddRule(&nft.Rule{Table: table, Chain: dropChain, Exprs: key.dropRule()})
	}
	for _, rule := range hookRules(t.ports) {
		t.conn.AddRule(&nft.Rule{Table: table, Chain: hookChain, Exprs: rule})
	}
	return t.commit()
}

// Update adds, renews or removes the given entries. Call [Table.Replace] first, and again after an error.
func (t *Table) Update(changes Entries) error {
	bySet := map[setKey][]netip.Prefix{}
	known := len(t.sets)
	now := time.Now()
	for prefix, until := range changes {
		key := keyOf(prefix)
		if until.After(now) {
			t.sets[key] = true
		}
		bySet[key] = append(bySet[key], prefix)
	}
	if len(t.sets) > known {
		if err := t.writeRules(); err != nil {
			return fmt.Errorf("add a set: %w", err)
		}
	}
	// Additions go first, so that a range which is split into parts is never open in between.
	for _, adding := range []bool{true, false} {
		for key := range t.sets {
			chosen := slices.DeleteFunc(slices.Clone(bySet[key]), func(p netip.Prefix) bool { return changes[p].After(now) != adding })
			for batch := range slices.Chunk(chosen, batchSize) {
				if err := t.writeBatch(key.set(), batch, changes); err != nil {
					return fmt.Errorf("write to the set %s: %w", key.name(), err)
				}
			}
		}
	}
	return nil
}

// writeBatch adds each entry, deletes it, and adds it again if it is blocked, in one transaction.
// Deleting an entry that has just run out would fail the batch, and older kernels keep the
// old timeout when an entry is added twice.
func (t *Table) writeBatch(set *nft.Set, batch []netip.Prefix, changes Entries) error {
	var placeholders, keys, blocked []nft.SetElement
	for _, prefix := range batch {
		key := prefix.Addr().AsSlice()
		placeholders = append(placeholders, nft.SetElement{Key: key, Timeout: time.Minute})
		keys = append(keys, nft.SetElement{Key: key})
		if left := time.Until(changes[prefix]); left > 0 {
			blocked = append(blocked, nft.SetElement{Key: key, Timeout: max(left, minTimeout)})
		}
	}
	err := errors.Join(t.conn.SetAddElements(set, placeholders), t.conn.SetDeleteElements(set, keys))
	if len(blocked) > 0 {
		err = errors.Join(err, t.conn.SetAddElements(set, blocked))
	}
	return errors.Join(err, t.commit())
}

// Replace makes the table hold exactly want, and reads it back to be sure. Entries
// that are right stay in force meanwhile. It returns how many it had to correct.
func (t *Table) Replace(want Entries) (corrected int, err error) {
	if err := t.restoreRules(); err != nil {
		return 0, fmt.Errorf("set up the table inet knockwatch: %w", err)
	}
	for round := 0; ; round++ {
		start := time.Now()
		have, err := t.Read()
		if err != nil {
			return corrected, err
		}
		wrong := differences(have, want, tolerance+time.Since(start))
		if len(wrong) == 0 {
			return corrected, nil
		}
		if round == maxRounds {
			return corrected, fmt.Errorf("%d entries are still wrong when read back from the kernel", len(wrong))
		}
		corrected = max(corrected, len(wrong))
		if err := t.Update(wrong); err != nil {
			return corrected, err
		}
	}
}

func (t *Table) restoreRules() (err error) {
	if err := t.connect(); err != nil {
		return err
	}
	if t.sets, err = t.existingSets(); err != nil {
		return err
	}
	// These two always exist, so that the usual block needs no new rule.
	t.sets[setKey{4, 32}] = true
	t.sets[setKey{6, 64}] = true
	if t.writeRules() == nil {
		return nil
	}
	// The table may hold a chain or a set of the same name and another type. If so, start afresh.
	if err := t.connect(); err != nil {
		return err
	}
	t.conn.AddTable(table)
	t.conn.DelTable(table)
	return t.writeRules()
}

// differences returns the changes that turn have into want.
func differences(have, want Entries, margin time.Duration) Entries {
	wrong := Entries{}
	now := time.Now()
	for prefix := range have {
		if _, wanted := want[prefix]; !wanted {
			wrong[prefix] = time.Time{}
		}
	}
	for prefix, until := range want {
		actual, found := have[prefix]
		if (!found && until.After(now)) || (found && actual.Sub(until).Abs() > margin) {
			wrong[prefix] = until
		}
	}
	return wrong
}
