package respond_test

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/store"
)

const guessing = "ip_failures"

func (r *rig) blocked() (list []block.Block) {
	list, err := r.blocks.All(r.t.Context())
	r.must(err)
	return list
}

func (r *rig) block(target string, d time.Duration) error {
	network, err := block.ParseTarget(target)
	r.must(err)
	return r.change(func(tx *store.Tx) error { _, err := r.blocks.Add(tx, network, d, ""); return err })
}

func (r *rig) unblock(target string) error {
	network, err := block.ParseTarget(target)
	r.must(err)
	return r.change(func(tx *store.Tx) error { _, err := r.blocks.Lift(tx, network); return err })
}

func TestBlocksDoubleUpToAWeek(t *testing.T) {
	r := newRig(t, nil)
	for _, hours := range []time.Duration{4, 8, 16, 32, 64, 128, 168, 168} {
		r.fail(10, "", from(away))
		if list := r.blocked(); len(list) != 1 || list[0].Until.Sub(r.clock()) != hours*h {
			t.Fatalf("blocks = %+v, want one of %d hours", list, hours)
		}
		r.sleep(hours * h)
		if len(r.blocked()) != 0 {
			t.Fatal("the block outlasted its time")
		}
	}
}

func TestALiftedBlockTakesAFullThresholdToReturn(t *testing.T) {
	r := newRig(t, nil)
	r.fail(15, "", from(away))
	r.must(r.unblock(away))
	r.fail(10, "", from(away), ago(m))
	r.fail(9, "", from(away))
	if len(r.blocked()) != 0 {
		t.Fatal("the block came back early")
	}
	r.fail(1, "", from(away))
	r.shows(guessing, "block SUCCEEDED: *for 4h", "unblock SUCCEEDED", "block SUCCEEDED: *for 4h")
}

func TestWhatIsNotBlockedAutomatically(t *testing.T) {
	for ip, reason := range map[string]string{
		"198.51.100.200": "trusted_proxies", "10.0.0.7": "private", "127.0.0.1": "private", "100.64.0.1": "private", "fe80::1": "private", "fd00::1": "private",
	} {
		r := newRig(t, nil)
		r.fail(20, "", from(ip))
		r.shows(guessing, "block SKIPPED: *"+reason)
		if len(r.blocked()) != 0 {
			t.Errorf("%s is blocked", ip)
		}
	}
	r := newRig(t, func(p *settings) { p.Block.Private = true })
	r.fail(10, "", from("10.0.0.7"))
	r.shows(guessing, "block SUCCEEDED")
}

func TestAnEpisodeThatBeganLongAgoIsAnsweredOnceItIsFresh(t *testing.T) {
	r := newRig(t, func(p *settings) { p.MaxAge = m })
	r.fail(10, "", from(away), ago(3*m))
	r.fail(1, "", from(away))
	r.shows(guessing, "block SKIPPED: *older than", "block SUCCEEDED")
}

func TestAnOperatorsBlocks(t *testing.T) {
	r := newRig(t, nil)
	r.must(errors.Join(r.block("203.0.113.77/24", h), r.block("2001:db8::7", 0)))
	for _, err := range []error{r.block("198.51.0.0/16", 0), r.block("198.51.100.200", 0), r.block("0.0.0.0/0", 0), r.block("2000::/8", 0), r.unblock(away)} {
		if _, refused := errors.AsType[*respond.RefusedError](err); !refused {
			t.Errorf("want a refusal, got %v", err)
		}
	}
	covering := func(ip string) (network string) {
		r.must(r.DB.View(t.Context(), func(tx *store.Tx) error {
			if b := r.blocks.Find(tx, netip.MustParseAddr(ip)); b != nil {
				network = b.Network.String()
			}
			return nil
		}))
		return network
	}
	if got := fmt.Sprint([]string{covering(away), covering("2001:db8::9"), covering(home)}); got != "[203.0.113.0/24 2001:db8::/64 ]" {
		t.Errorf("blocked as %s", got)
	}
	r.blocks.Allow = append(r.blocks.Allow, netip.MustParsePrefix("2001:db8::/32"))
	if len(r.blocked()) != 1 || covering("2001:db8::9") != "" {
		t.Error("a block outlived its address being allowed")
	}
	if err := r.unblock(home); !errors.Is(err, store.ErrNotFound) {
		t.Errorf("lifting no block gave %v", err)
	}
}

func withWAF(mode respond.Mode) func(*settings) {
	return func(p *settings) { p.WAF.Mode, p.WAF.IPv4Sets = mode, []string{"v4/id"} }
}

func TestWAFFollowsTheList(t *testing.T) {
	r := newRig(t, withWAF(respond.Enforce))
	r.errors["sync"], r.room = errBusy, 2
	r.must(r.block(home, 10*m))
	r.fail(10, "", from(away))
	r.expect(0, "sync")
	r.shows(guessing, "block SUCCEEDED", "waf RUNNING: *throttled")
	r.errors["sync"] = nil
	r.expect(s, "sync")
	r.shows(guessing, "block SUCCEEDED", "waf SUCCEEDED")

	r.must(r.block("192.0.2.2", 2*m))
	r.expect(2*s, "sync")
	r.expect(5*s, "")
	if fmt.Sprint(r.synced) != "[192.0.2.2/32 203.0.113.9/32]" || !strings.Contains(fmt.Sprint(r.problems()), "oldest blocks") {
		t.Errorf("with no room WAF has %v, and the operator was told %q", r.synced, r.problems())
	}
	r.expect(2*m, "sync")
	if fmt.Sprint(r.synced) != "[203.0.113.9/32 192.0.2.1/32]" {
		t.Errorf("WAF has %v", r.synced)
	}

	r.restart(withWAF(respond.Observe))
	r.must(r.block("192.0.2.3", 9*h))
	r.expect(h, "sync")
	if fmt.Sprint(r.synced) != "[203.0.113.9/32]" {
		t.Errorf("in observe mode WAF has %v", r.synced)
	}
	r.expect(4*h, "sync")
	if len(r.synced) != 0 {
		t.Errorf("%v is stranded", r.synced)
	}
}

func TestAWAFThatKeepsAnEndedBlockIsReported(t *testing.T) {
	r := newRig(t, withWAF(respond.Enforce))
	r.fail(10, "", from(away))
	r.expect(0, "sync")
	r.errors["sync"] = errFinal
	r.sleep(4 * h)
	for range 20 {
		r.work(m)
	}
	if got := r.problems(); len(got) != 1 || !strings.Contains(got[0], "Cannot add or remove blocks in WAF") {
		t.Errorf("the operator was told %q", got)
	}
}

func TestAFloodOfBlocksSpacesTheUpdates(t *testing.T) {
	r := newRig(t, withWAF(respond.Enforce))
	for i := range 1000 {
		r.must(r.block(fmt.Sprintf("203.0.%d.%d", i/256, i%256), h))
	}
	r.expect(0, "sync")
	r.must(r.block(home, h))
	r.expect(9*s, "")
	r.expect(s, "sync")
}

func TestObservingWAFCallsNothing(t *testing.T) {
	r := newRig(t, withWAF(respond.Observe))
	r.fail(10, "", from(away))
	r.expect(m, "")
	r.shows(guessing, "block SUCCEEDED", "waf SKIPPED: *observe")
}
