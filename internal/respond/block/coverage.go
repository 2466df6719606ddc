package block

import (
	"fmt"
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
		default:
			bouncers = append(bouncers, e)
		}
	}
	var places []string
	if b.Manual || (b.Gate && !b.GateNotAsked) {
		places = append(places, "the login gate")
	}
	places = append(places, l.webFirewalls(tx, &b)...)
	onlyFirewalls := len(places) == 0 && len(bouncers) == 0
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
	if b.Manual && len(firewalls)+len(bouncers) == 0 {
		return Coverage{incident.PartlyEnforced, text + "; for SSH and other services it is " + notEnforced + ": " + remedy(&b)}
	}
	if gap := firewallGap(&b, firewalls); onlyFirewalls && gap != "" {
		return Coverage{incident.PartlyEnforced, text + ", but " + gap}
	}
	return Coverage{incident.Enforced, text}
}

// webFirewalls names the working [Firewall]s, which see only HTTP, unless the attacked service is not on the web.
func (l *List) webFirewalls(tx *store.Tx, b *Block) (labels []string) {
	attacked := login.Event{Principal: login.Principal{App: b.App}}
	if attacked.AlwaysProbed() {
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
	if b.App == "sshd" && !slices.ContainsFunc(firewalls, func(e Enforcer) bool { return e.Ports.Covers(sshPort) }) {
		return "not on port 22: check that --ports includes the port of sshd"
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
