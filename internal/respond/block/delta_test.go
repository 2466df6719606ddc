package block

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

// listRig is a block list in memory, with a clock that the test moves.
type listRig struct {
	*List
	t   *testing.T
	now time.Time
}

func newListRig(t *testing.T) *listRig {
	r := &listRig{t: t, now: time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)}
	r.List = &List{Config: DefaultConfig(), Queue: &respond.Queue{DB: store.New(memory.New(), func() time.Time { return r.now })}}
	return r
}

func (r *listRig) update(fn func(*store.Tx)) {
	r.t.Helper()
	err := r.Queue.DB.Update(r.t.Context(), func(tx *store.Tx) error {
		fn(tx)
		return nil
	})
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *listRig) delta(q DeltaQuery) Delta {
	r.t.Helper()
	if q.Keep == nil {
		q.Keep = func(*Block) bool { return true }
	}
	d, err := r.Delta(r.t.Context(), q)
	if err != nil {
		r.t.Fatal(err)
	}
	return d
}

func (r *listRig) addClients(n int) {
	r.update(func(tx *store.Tx) {
		for i := range n {
			addr := netip.AddrFrom4([4]byte{100, 0, byte(i >> 8), byte(i)})
			r.put(tx, &Block{Network: netip.PrefixFrom(addr, 32), Manual: true, Until: tx.Now.Add(time.Hour)})
		}
	})
}

func TestPrefixesCoverExactlyWhatIsNotExcepted(t *testing.T) {
	b := Block{Network: netip.MustParsePrefix("203.0.113.0/24")}
	for _, e := range []string{"203.0.113.0/32", "203.0.113.77/32", "203.0.113.192/27", "198.51.100.0/24", "2001:db8::/64"} {
		b.Except = append(b.Except, netip.MustParsePrefix(e))
	}
	covered := 0
	for addr := b.Network.Addr().Prev(); addr != netip.MustParseAddr("203.0.114.1"); addr = addr.Next() {
		found := slices.ContainsFunc(b.Prefixes(), func(p netip.Prefix) bool { return p.Contains(addr) })
		if found != b.Contains(addr) {
			t.Errorf("Prefixes and Contains disagree about %s", addr)
		}
		if found {
			covered++
		}
	}
	if want := 256 - 1 - 1 - 32; covered != want {
		t.Errorf("%d addresses are covered, want %d", covered, want)
	}
}

// randomChange blocks, lifts or allows something in a /28, where blocks often nest and share prefixes.
func (r *listRig) randomChange(tx *store.Tx, random *rand.Rand) {
	address := func() netip.Prefix {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{203, 0, 113, byte(random.IntN(16))}), 32)
	}
	network := netip.PrefixFrom(address().Addr(), []int{28, 30, 32, 32}[random.IntN(4)]).Masked()
	length := time.Duration(1+random.IntN(90)) * time.Minute
	// The list refuses some of these, which must leave followers right too.
	switch random.IntN(8) {
	case 0:
		_, _ = r.Lift(tx, network)
	case 1:
		_ = r.AddAllowance(tx, Allowance{Network: address()})
	case 2, 3:
		if all := Allowances(tx); len(all) > 0 {
			_ = r.WithdrawAllowance(tx, all[0].Network)
		}
	case 4:
		_, _ = r.Add(tx, network, length, "")
	default:
		b := &Block{Network: network, Until: tx.Now.Add(length), Origin: Origin{App: "shop", Gate: random.IntN(3) == 0}}
		if !isClient(network) {
			b.Except = []netip.Prefix{address(), address()}
		}
		r.put(tx, b)
	}
}

// A firewall has timeouts and can replace its list. A bouncer may only add and delete.
func TestFollowersOfDeltasMatchTheList(t *testing.T) {
	r := newListRig(t)
	random := rand.New(rand.NewPCG(1, 1))
	notGate := func(b *Block) bool { return !b.Gate }
	firewall := map[netip.Prefix]time.Time{}
	bouncer := map[netip.Prefix]time.Time{}
	var firewallSaw, bouncerSaw Delta
	apply := func(have map[netip.Prefix]time.Time, d Delta) {
		for _, e := range d.Active {
			have[e.Prefix] = e.Until
		}
		for _, e := range d.Ended { // last, so that a prefix in both lists shows as missing
			delete(have, e.Prefix)
		}
	}
	for step := range 3000 {
		for range random.IntN(3) {
			r.now = r.now.Add(time.Duration(random.IntN(4)) * time.Minute)
			r.update(func(tx *store.Tx) { r.randomChange(tx, random) })
		}
		firewallSaw = r.delta(DeltaQuery{Cursor: firewallSaw.Cursor, Keep: notGate})
		if firewallSaw.Full {
			clear(firewall)
		}
		apply(firewall, firewallSaw)
		maps.DeleteFunc(firewall, func(_ netip.Prefix, until time.Time) bool { return !until.After(r.now) })
		bouncerSaw = r.delta(DeltaQuery{Cursor: bouncerSaw.Cursor, Keep: notGate, EndedSince: bouncerSaw.At})
		apply(bouncer, bouncerSaw)

		blocks, err := r.All(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		want := map[netip.Prefix]time.Time{}
		for _, b := range slices.DeleteFunc(blocks, func(b Block) bool { return b.Gate }) {
			for _, prefix := range b.Prefixes() {
				want[prefix] = respond.Later(want[prefix], b.Until)
			}
		}
		if !maps.EqualFunc(firewall, want, time.Time.Equal) || !maps.EqualFunc(bouncer, want, time.Time.Equal) {
			t.Fatalf("step %d at %s:\nfirewall %v\nbouncer  %v\nwant     %v", step, r.now, firewall, bouncer, want)
		}
	}
}

func TestTheWholeListIsSentOnlyWhenTheLogCannotTell(t *testing.T) {
	r := newListRig(t)
	r.addClients(120)
	cursor := r.delta(DeltaQuery{}).Cursor
	r.addClients(3)
	if d := r.delta(DeltaQuery{Cursor: cursor}); d.Full || len(d.Active) != 3 {
		t.Errorf("after 3 changes: full %t, %d entries", d.Full, len(d.Active))
	}
	if !r.delta(DeltaQuery{Cursor: "nonsense"}).Full {
		t.Error("a malformed cursor was accepted")
	}

	restored := newListRig(t)
	restored.now = r.now.Add(time.Second)
	restored.addClients(130)
	if !restored.delta(DeltaQuery{Cursor: cursor}).Full {
		t.Error("another store's cursor was accepted")
	}

	r.Allow = append(r.Allow, netip.MustParsePrefix("100.0.0.1/32"))
	if d := r.delta(DeltaQuery{Cursor: cursor}); !d.Full || len(d.Active) != 119 {
		t.Errorf("after a change of the allow setting: full %t, %d entries", d.Full, len(d.Active))
	}
	r.Allow = nil
	r.addClients(logPages*logPageSize - 10)
	if !r.delta(DeltaQuery{Cursor: cursor}).Full {
		t.Error("a cursor whose page was overwritten was accepted")
	}
}

func TestChangesHoldTheTimeLeftByTheServersClock(t *testing.T) {
	r := newListRig(t) // whose clock is far from this machine's
	r.addClients(1)
	r.now = r.now.Add(15 * time.Minute)
	changes, err := r.Changes(t.Context(), "", false, 0)
	if want := []Timeout{{netip.MustParsePrefix("100.0.0.0/32"), 45 * 60 * 1000}}; err != nil || !slices.Equal(changes.Entries, want) {
		t.Errorf("got %v, %v; want %v", changes.Entries, err, want)
	}
}
