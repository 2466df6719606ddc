package firewall_test

import (
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/sqlstore"
)

// mixedNetworks returns n networks of both IP versions, close enough for many to be nested or adjacent.
func mixedNetworks(n int) map[netip.Prefix]time.Duration {
	random := rand.New(rand.NewPCG(1, 2))
	next := func() byte { return byte(random.IntN(256)) }
	all := map[netip.Prefix]time.Duration{}
	for len(all) < n {
		addr := netip.AddrFrom4([4]byte{100, next() % 16, next(), next()})
		lengths := []int{32, 32, 32, 32, 32, 31, 28, 24, 17}
		if random.IntN(3) == 0 {
			addr = netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 0xff, next(), next(), next(), 15: next()})
			lengths = []int{64, 64, 64, 64, 128, 56, 48}
		}
		all[netip.PrefixFrom(addr, lengths[random.IntN(len(lengths))]).Masked()] = time.Duration(1+random.IntN(20)) * time.Hour
	}
	return all
}

func (r *rig) storeBlocks(networks map[netip.Prefix]time.Duration) {
	backend, err := sqlstore.OpenSQLite(r.t.Context(), filepath.Join(r.host.Dir, "knockwatch.db"))
	r.check(err)
	defer backend.Close()
	db := store.New(backend, time.Now)
	list := &block.List{Queue: &respond.Queue{DB: db}}
	r.check(db.Update(r.t.Context(), func(tx *store.Tx) error {
		for network, length := range networks {
			if _, err := list.Add(tx, network, length, ""); err != nil {
				return err
			}
		}
		return nil
	}))
}

var element = regexp.MustCompile(`([0-9a-f.:]+) timeout \w+ expires (\w+)`)

// inKernel reads the entries with nft, and so apart from the code that wrote them.
func (r *rig) inKernel() map[netip.Prefix]time.Duration {
	all := map[netip.Prefix]time.Duration{}
	for _, set := range strings.Split(r.shell(r.host, "nft list table inet knockwatch"), "\tset ipv")[1:] {
		bits := set[len("4_"):strings.Index(set, " ")]
		for _, match := range element.FindAllStringSubmatch(set, -1) {
			left, err := time.ParseDuration(match[2])
			r.check(err)
			all[netip.MustParsePrefix(match[1]+"/"+bits)] = left
		}
	}
	return all
}

func TestAHundredThousandEntriesReachTheKernel(t *testing.T) {
	r := newRig(t)
	want := mixedNetworks(100_000)
	start := time.Now()
	r.storeBlocks(want)
	r.serve()
	r.firewall(r.host, "--server", serverURL, "--token", r.readToken())
	r.logGuesses("203.0.113.9")
	r.dropped("203.0.113.9", service)
	r.getsIn(bystander, service)

	got := r.inKernel()
	if len(got) != len(want)+1 {
		t.Errorf("the kernel has %d entries, want %d", len(got), len(want)+1)
	}
	elapsed := time.Since(start)
	var wrong []netip.Prefix
	for network, length := range want {
		if got[network] > length || got[network] < length-elapsed {
			wrong = append(wrong, network)
		}
	}
	if len(wrong) > 0 {
		first := slices.MinFunc(wrong, netip.Prefix.Compare)
		t.Errorf("%d entries are wrong; %s ends in %s, want %s", len(wrong), first, got[first], want[first])
	}
}
