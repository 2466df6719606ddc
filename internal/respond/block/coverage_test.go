package block

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

func TestCoverage(t *testing.T) {
	ssh := Block{Origin: Origin{App: "sshd", Host: "web1"}}
	gate := Block{Origin: Origin{App: "shop", Gate: true}}
	reported := Block{Origin: Origin{App: "shop", Gate: true, GateNotAsked: true}}
	firewall := func(r Report) []Enforcer { return []Enforcer{{Report: r, Kind: HostFirewall}} }
	web1 := firewall(Report{Name: "WEB1.example.com"})
	bouncer := []Enforcer{{Report: Report{Name: "a bouncer"}, Kind: StreamBouncer}}
	stream := func(name string) []Enforcer { return []Enforcer{{Report: Report{Name: name}, Kind: StreamBouncer}} }
	nginx := stream("crowdsec-nginx-bouncer at 192.0.2.1")
	nftables := stream("crowdsec-firewall-bouncer at 192.0.2.1")
	live := []Enforcer{{Report: Report{Name: "curl at 192.0.2.1"}, Kind: LiveBouncer}}
	wiki := Block{Origin: Origin{App: "wiki"}}
	of := func(b Block, cidr string) Block {
		b.Network = netip.MustParsePrefix(cidr)
		return b
	}
	for name, c := range map[string]struct {
		block     Block
		enforcers []Enforcer
		silence   time.Duration
		level     incident.Enforcement
		text      string
	}{
		"nothing":         {ssh, nil, 0, incident.NotEnforced, "listed, not enforced: run knockwatch firewall on web1"},
		"its firewall":    {ssh, web1, time.Minute, incident.Enforced, "enforced by the firewall on WEB1.example.com"},
		"gone silent":     {ssh, web1, 61 * time.Second, incident.NotEnforced, "listed, not enforced"},
		"stopped":         {ssh, firewall(Report{Name: "web1", Stopped: true}), 0, incident.NotEnforced, "listed, not enforced"},
		"failing":         {ssh, firewall(Report{Name: "web1", Problem: "no memory"}), 0, incident.NotEnforced, "listed, not enforced"},
		"another host":    {ssh, firewall(Report{Name: "web10"}), 0, incident.PartlyEnforced, "none reports from web1"},
		"other ports":     {ssh, firewall(Report{Name: "web1", Ports: Ports{{443, 443}}}), 0, incident.PartlyEnforced, "not on port 22"},
		"a bouncer":       {ssh, bouncer, 2 * time.Minute, incident.Enforced, "enforced by a bouncer"},
		"the gate":        {gate, nil, 0, incident.Enforced, "enforced by the login gate"},
		"gate not asked":  {reported, web1, 0, incident.NotEnforced, "have shop ask the login gate"},
		"--include-gate":  {reported, firewall(Report{Name: "web1", IncludeGate: true}), 0, incident.Enforced, "the firewall on web1"},
		"AWS":             {Block{Origin: Origin{App: "aws"}}, web1, 0, incident.NotEnforced, "rely on MFA"},
		"manual":          {Block{Manual: true}, nil, 0, incident.PartlyEnforced, "for SSH and other services it is listed, not enforced"},
		"manual and host": {Block{Manual: true}, web1, 0, incident.Enforced, "the login gate and the firewall on"},

		"SSH and a web server's bouncer": {ssh, nginx, 0, incident.NotEnforced, "run knockwatch firewall on web1"},
		"SSH and a live bouncer":         {ssh, live, 0, incident.NotEnforced, "run knockwatch firewall on web1"},
		"a web app and its bouncer":      {wiki, nginx, 0, incident.Enforced, "enforced by crowdsec-nginx-bouncer"},
		"manual and a web bouncer":       {Block{Manual: true}, nginx, 0, incident.PartlyEnforced, "for SSH and other services it is listed"},
		"a web app and --ports 22":       {wiki, firewall(Report{Name: "web1", Ports: Ports{{22, 22}}}), 0, incident.PartlyEnforced, "the port of wiki"},
		"a web app and --ports 443":      {wiki, firewall(Report{Name: "web1", Ports: Ports{{443, 443}}}), 0, incident.Enforced, "(ports 443)"},
		"an address at that bouncer":     {of(ssh, "203.0.113.9/32"), nftables, 0, incident.Enforced, "crowdsec-firewall-bouncer"},
		"a /64 at that bouncer":          {of(ssh, "2001:db8::/64"), nftables, 0, incident.PartlyEnforced, "single addresses only"},
		"a /64 at both":                  {of(ssh, "2001:db8::/64"), append(web1, nftables...), 0, incident.Enforced, "the firewall on WEB1"},
		"a subnet at the gate":           {of(gate, "203.0.113.0/24"), nil, 0, incident.Enforced, "demand for a second factor"},
	} {
		r := newListRig(t)
		if err := r.report(c.enforcers...); err != nil {
			t.Fatal(err)
		}
		r.now = r.now.Add(c.silence)
		r.update(func(tx *store.Tx) {
			if got := r.Coverage(tx, c.block); got.Level != c.level || !strings.Contains(got.Text, c.text) {
				t.Errorf("%s: got %v, want %s and %q", name, got, c.level, c.text)
			}
		})
	}
}

func (r *listRig) report(enforcers ...Enforcer) (err error) {
	r.update(func(tx *store.Tx) {
		for _, e := range enforcers {
			err = SaveReport(tx, e)
		}
	})
	return err
}

func TestTheListOfEnforcersIsBounded(t *testing.T) {
	r := newListRig(t)
	host := func(i int) Enforcer { return Enforcer{Report: Report{Name: fmt.Sprint("host", i)}, Kind: HostFirewall} }
	for i := range maxEnforcers {
		if err := r.report(host(i)); err != nil {
			t.Fatal(err)
		}
	}
	if r.report(host(maxEnforcers)) == nil {
		t.Error("a new host displaced one that is working")
	}
	r.now = r.now.Add(time.Hour)
	if err := r.report(host(maxEnforcers)); err != nil {
		t.Errorf("a new host did not displace a silent one: %v", err)
	}
}

func TestABlockWithoutAnOriginGetsItFromItsIncident(t *testing.T) {
	for name, c := range map[string]struct {
		source     string
		evidence   login.Kind
		atFirewall bool
	}{
		"a log":                  {"nginx", login.Log, true},
		"native events":          {"shop", login.Native, false},
		"sshd, evidence pruned":  {"sshd", "", true},
		"other, evidence pruned": {"shop", "", false},
	} {
		r := newListRig(t)
		r.update(func(tx *store.Tx) {
			tx.PutIncident(&incident.Incident{ID: "inc-1", Source: c.source, Meta: incident.Meta{AttemptID: "a1"}})
			if c.evidence != "" {
				tx.PutAttempt(store.Attempt{Event: login.Event{ID: "a1", Kind: c.evidence, Time: tx.Now}})
			}
			r.put(tx, &Block{Network: netip.MustParsePrefix("203.0.113.9/32"), IncidentID: "inc-1", Until: tx.Now.Add(time.Hour)})
		})
		changes, err := r.Changes(t.Context(), "", false, 0)
		if err != nil || (len(changes.Entries) == 1) != c.atFirewall {
			t.Errorf("%s: the firewall gets %v, %v", name, changes.Entries, err)
		}
	}
}
