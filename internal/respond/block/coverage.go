package block

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	notEnforced = "listed, not enforced"
	sshPort     = 22
	httpPort    = 80
	httpsPort   = 443
	// maxNamed is how many enforcers of one kind a sentence names.
	maxNamed = 3
)

// Coverage says whether anything enforces a block for the service that was attacked.
type Coverage struct {
	Level incident.Enforcement
	// Text says where the block is enforced, or how to have it enforced. It can hold names from logs.
	Text string
}

// Detail is Text without the words that a badge already shows.
func (c Coverage) Detail() string { return strings.TrimPrefix(c.Text, notEnforced+": ") }

// Coverage returns the block's coverage as of now.
func (l *List) Coverage(tx *store.Tx, b Block) Coverage {
	fillOrigin(tx, &b)
	if b.App == awsApp && !b.Gate {
		return Coverage{incident.NotEnforced, notEnforced + ": AWS sign-in cannot be closed to an IP address, so rely on MFA and locks"}
	}
	var firewalls, bouncers []Enforcer
	for _, e := range Enforcers(tx) {
		switch {
		case !e.Working(tx.Now) || (b.Gate && !e.IncludeGate):
		case e.Kind == HostFirewall:
			firewalls = append(firewalls, e)
		case b.onWeb() || !e.onlyWeb():
			bouncers = append(bouncers, e)
		}
	}
	var places []string
	switch asked := b.Gate && !b.GateNotAsked; {
	case asked && b.Network.IsValid() && b.IsSubnet():
		places = append(places, "the login gate (as a demand for a second factor)")
	case asked || b.Manual:
		places = append(places, "the login gate")
	}
	places = append(places, l.webFirewalls(tx, &b)...)
	onlyFirewalls := len(places) == 0 && !slices.ContainsFunc(bouncers, func(e Enforcer) bool { return !e.mayIgnore(&b) })
	if len(firewalls) > 0 {
		places = append(places, "the firewall on "+names(firewalls))
	}
	if len(bouncers) > 0 {
		places = append(places, names(bouncers))
	}
	if len(places) == 0 {
		return Coverage{incident.NotEnforced, notEnforced + ": " + remedy(&b)}
	}

	text := "enforced by " + strings.Join(places, " and ")
	if b.Manual && len(firewalls) == 0 && !slices.ContainsFunc(bouncers, func(e Enforcer) bool { return !e.onlyWeb() }) {
		return Coverage{incident.PartlyEnforced, text + "; for SSH and other services it is " + notEnforced + ": " + remedy(&b)}
	}
	ignored := slices.ContainsFunc(bouncers, func(e Enforcer) bool { return e.mayIgnore(&b) })
	if ignored && len(firewalls) == 0 && (onlyFirewalls || b.Manual) {
		return Coverage{incident.PartlyEnforced, text + ", but in nftables mode that bouncer blocks single addresses only: run knockwatch firewall"}
	}
	if gap := firewallGap(&b, firewalls); onlyFirewalls && gap != "" {
		return Coverage{incident.PartlyEnforced, text + ", but " + gap}
	}
	return Coverage{incident.Enforced, text}
}

// EnforcedFor says where the block of an address is enforced for one service that does not
// ask the login gate. It returns "" unless the address is blocked and that service is covered.
func (l *List) EnforcedFor(tx *store.Tx, addr netip.Addr, app, host string) string {
	b := l.Find(tx, addr)
	if b == nil {
		return ""
	}
	c := l.Coverage(tx, Block{Network: b.Network, Origin: Origin{App: app, Host: host, Gate: b.Gate, GateNotAsked: b.Gate}})
	if c.Level != incident.Enforced {
		return ""
	}
	return c.Text
}

// onWeb reports whether the attacked service can be behind a web server or WAF.
func (b *Block) onWeb() bool {
	attacked := login.Event{Principal: login.Principal{App: b.App}}
	return !attacked.AlwaysProbed()
}

// webBouncer matches the names of the bouncers that are part of a web server, a web app or a CDN.
var webBouncer = regexp.MustCompile(`(?i)nginx|openresty|npmplus|traefik|caddy|haproxy|apache|envoy|php|wordpress|express|cloudflare|fastly|waf`)

// onlyWeb reports whether a bouncer sees only HTTP, as all do that ask about each visitor.
func (e Enforcer) onlyWeb() bool { return e.Kind == LiveBouncer || webBouncer.MatchString(e.Name) }

// mayIgnore reports whether a bouncer may apply a block of a range to its first address only.
func (e Enforcer) mayIgnore(b *Block) bool {
	return strings.HasPrefix(e.Name, "crowdsec-firewall-bouncer") && b.Network.IsValid() && !b.Network.IsSingleIP()
}

// webFirewalls names the working [Firewall]s, which see only HTTP, unless the attacked service is not on the web.
func (l *List) webFirewalls(tx *store.Tx, b *Block) (labels []string) {
	if !b.onWeb() {
		return nil
	}
	for _, f := range l.Firewalls {
		s := f.Settings()
		if s.Mode != respond.Enforce {
			continue
		}
		if job, _ := respond.GetJob(tx, s.Name, respond.BatchJob); job.Failures == 0 {
			labels = append(labels, s.Label)
		}
	}
	return labels
}

func remedy(b *Block) string {
	switch {
	case b.Gate:
		return "have " + b.App + " ask the login gate (POST /v1/assess), or run knockwatch firewall --include-gate"
	case b.Host != "":
		return "run knockwatch firewall on " + b.Host
	}
	return "run knockwatch firewall on the host"
}

// firewallGap says why the firewalls may not be in front of the attacked service, or returns "".
func firewallGap(b *Block, firewalls []Enforcer) string {
	if b.Host != "" {
		firewalls = slices.DeleteFunc(slices.Clone(firewalls), func(e Enforcer) bool { return !sameHost(e.Name, b.Host) })
		if len(firewalls) == 0 {
			return "none reports from " + b.Host + ", which was attacked: run knockwatch firewall there"
		}
	}
	covers := func(port uint16) bool {
		return slices.ContainsFunc(firewalls, func(e Enforcer) bool { return e.Ports.Covers(port) })
	}
	switch {
	case b.App == "sshd" && !covers(sshPort):
		return "not on port 22: check that --ports includes the port of sshd"
	case b.App != "" && b.onWeb() && !covers(httpPort) && !covers(httpsPort):
		return "not on port 80 or 443: check that --ports includes the port of " + b.App
	}
	return ""
}

// sameHost allows for syslog, which usually leaves out the domain.
func sameHost(a, b string) bool {
	a = strings.ToLower(a) + "."
	b = strings.ToLower(b) + "."
	return strings.HasPrefix(a, b) || strings.HasPrefix(b, a)
}

func names(enforcers []Enforcer) string {
	var all []string
	for _, e := range enforcers[:min(len(enforcers), maxNamed)] {
		name := e.Name
		if len(e.Ports) > 0 {
			name += " (ports " + e.Ports.String() + ")"
		}
		all = append(all, name)
	}
	if more := len(enforcers) - maxNamed; more > 0 {
		all = append(all, fmt.Sprintf("%d more", more))
	}
	return strings.Join(all, ", ")
}
