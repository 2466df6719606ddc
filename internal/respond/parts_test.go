package respond_test

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/store"
)

// listFirewall is a firewall that Knockwatch does not have. It keeps its entries in memory.
type listFirewall struct {
	name    string
	err     error
	entries []netip.Prefix
}

func (f *listFirewall) Settings() block.FirewallSettings {
	return block.FirewallSettings{Info: respond.Info{Name: f.name, Title: f.name, Mode: respond.Enforce}, Label: f.name}
}

func (f *listFirewall) Owned(context.Context) ([]netip.Prefix, error) { return f.entries, nil }

func (f *listFirewall) Sync(_ context.Context, _ *respond.Lease, blocks []block.Block) (block.Synced, error) {
	var want []netip.Prefix
	for _, b := range blocks {
		want = append(want, b.Network)
	}
	if f.err != nil {
		return block.Synced{Missing: want}, f.err
	}
	f.entries = want
	return block.Synced{}, nil
}

// hostAccounts is an account provider that Knockwatch does not have. It owns the users of sshd.
type hostAccounts struct{ fakes }

func (hostAccounts) Settings() lock.ProviderSettings {
	info := respond.Info{Name: "lock-host", Mode: respond.Enforce}
	return lock.ProviderSettings{Info: info, Section: "respond.host", Duration: 3 * m, MaxLocks: 1}
}

func (hostAccounts) Owns(who login.Principal) bool                    { return who.App == "sshd" }
func (hostAccounts) Terms(login.Principal, []netip.Prefix) lock.Terms { return lock.Terms{} }
func (hostAccounts) Verify(context.Context, *lock.Record) error       { return nil }

func (hostAccounts) Exempt(who login.Principal) string {
	if who.User == "root" {
		return "root must stay reachable"
	}
	return ""
}

func (p hostAccounts) Lock(_ context.Context, r *lock.Record) (string, error) {
	return "", p.call("disable-login", r.Resource())
}

func (p hostAccounts) Unlock(_ context.Context, r *lock.Record) error {
	return p.call("enable-login", r.Resource())
}

func inApp(app string) option {
	return func(e *login.Event) { e.Kind, e.Principal = login.Log, login.Principal{App: app, User: e.User} }
}

func TestTwoMadeUpFirewallsFollowTheList(t *testing.T) {
	router, proxy := &listFirewall{name: "router"}, &listFirewall{name: "proxy", err: errFinal}
	r := newRig(t, func(p *settings) { p.Firewalls = []block.Firewall{router, proxy} })
	holds := func(want string) {
		t.Helper()
		if got := fmt.Sprint(router.entries, proxy.entries); got != want {
			t.Fatalf("the firewalls hold %s, want %s", got, want)
		}
	}
	r.fail(10, "", from(away))
	r.work(0)
	holds("[203.0.113.9/32] []")
	r.shows(guessing, "block SUCCEEDED", "router SUCCEEDED: add 203.0.113.9 to router", "proxy FAILED")
	blocks := r.blocked()
	r.must(r.change(func(tx *store.Tx) error {
		var states []block.State
		for _, e := range r.blocks.Enforcement(tx, blocks) {
			states = append(states, e.States...)
		}
		if !slices.Equal(states, []block.State{block.Off, block.Listed, block.Failing}) {
			t.Errorf("the states in WAF, router and proxy are %v", states)
		}
		return nil
	}))

	proxy.err = nil
	r.must(r.retry(guessing, "add 203.0.113.9 to proxy"))
	r.must(r.block(home, 9*h))
	r.work(s)
	holds("[203.0.113.9/32 192.0.2.1/32] [203.0.113.9/32 192.0.2.1/32]")
	r.shows(guessing, "block SUCCEEDED", "router SUCCEEDED", "proxy SUCCEEDED")
	r.work(4 * h)
	holds("[192.0.2.1/32] [192.0.2.1/32]")
	r.must(r.unblock(home))
	r.work(0)
	holds("[] []")
}

func TestAMadeUpAccountProviderLocksAndUnlocks(t *testing.T) {
	const rule = "account_failures"
	r := newRig(t, nil)
	r.restart(func(p *settings) {
		p.Providers = []lock.Provider{hostAccounts{fakes{r}}}
		p.Rules.Get(rule).Response = incident.Lock
		p.Rules.Get(rule).Threshold = 3
		p.IAM.MaxLocks = 1
	})
	r.fail(3, "alice", inApp("sshd"))
	r.expect(0, "disable-login sshd/alice")
	r.fail(3, "alice") // another account, under another provider's limit
	r.expect(0, "deny alice")
	r.fail(3, "bob", inApp("sshd"))
	r.fail(3, "root", inApp("sshd"))
	r.fail(3, "alice", inApp("shop"))
	r.expect(0, "")
	r.expect(3*m, "enable-login sshd/alice")
	r.shows(rule, "lock SUCCEEDED: lock sshd/alice for 3m", "unlock SUCCEEDED",
		"lock SKIPPED: *respond.host.max_locks", "lock SKIPPED: *must stay reachable", "lock SKIPPED: *no account provider")

	bob := login.Principal{App: "sshd", User: "bob"}
	r.must(r.change(func(tx *store.Tx) error { _, err := r.locks.Add(tx, bob, h); return err }))
	r.expect(0, "disable-login sshd/bob")
	locks, err := r.locks.All(t.Context())
	r.must(err)
	if !slices.ContainsFunc(locks, func(l lock.Lock) bool { return l.Scope() == "sshd" && l.Name == "bob" }) {
		t.Errorf("the locks do not show bob's application: %+v", locks)
	}
	r.must(r.change(func(tx *store.Tx) error { _, err := r.locks.Lift(tx, bob); return err }))
	r.restart(func(p *settings) { p.Providers = nil })
	r.expect(m, "")
	r.restart(func(p *settings) { p.Providers = []lock.Provider{hostAccounts{fakes{r}}} })
	r.expect(0, "enable-login sshd/bob")
}
