package block

import (
	"cmp"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Responders returns the responder that blocks addresses, and one for each firewall.
func (l *List) Responders() []respond.Responder {
	all := []respond.Responder{{Info: respond.Info{Name: "block", Mode: respond.Enforce}, Plan: l.plan}}
	for _, f := range l.Firewalls {
		all = append(all, l.syncer(f).responder())
	}
	return all
}

// plan blocks the client of a finding whose rule asks for a block.
func (l *List) plan(tx *store.Tx, t respond.Trigger) {
	if t.Finding.Rule.Response != incident.Block {
		return
	}
	// Nearly every event of a flood stops at one of the next two returns. In a dry
	// run nobody lifts a block, so the incident alone shows whether it is active.
	inc := t.Incident
	i := slices.IndexFunc(inc.Actions, func(a incident.Action) bool { return a.Kind == incident.Block })
	if l.Queue.DryRun && i >= 0 && inc.Actions[i].Until.After(tx.Now) {
		return
	}
	network := login.Client(t.Event.IP)
	old, found := store.Get[Block](tx, key(network))
	if old.Until.After(tx.Now) && i >= 0 {
		return
	}

	target := login.FormatNetwork(network)
	a := incident.Action{Kind: incident.Block, Target: target, Detail: "block " + target}
	private := ""
	if !login.Public(t.Event.IP) && !l.Private {
		private = "the address is private and may be shared (see respond.block.private)"
	}
	switch reason := cmp.Or(l.exempt(tx, network), private, l.Queue.Untimely(tx, t)); {
	case reason != "":
		respond.Skip(tx, inc, a, reason)
	case old.Until.After(tx.Now):
		respond.SkipIfFirst(tx, inc, a, "the address is blocked already")
	case t.Finding.Mistypes:
		respond.SkipIfFirst(tx, inc, a, "many people share this IP address, and most failures came from their own devices")
	case !t.Finding.Since.After(old.Until):
		respond.SkipIfFirst(tx, inc, a, "too few of the failures came after the last block")
	default:
		b := &Block{Network: network, Reason: inc.EventType, IncidentID: inc.ID, CreatedAt: tx.Now}
		if found && !old.Lifted && !old.Manual {
			b.Repeats = old.Repeats + 1
		}
		length := l.length(b.Repeats)
		b.Until = tx.Now.Add(length)
		l.put(tx, b)
		a.Detail += " for " + duration.Format(length)
		a.Until = b.Until
		l.Queue.Done(tx, inc.ID, a)
		for _, f := range l.Firewalls {
			l.syncer(f).plan(tx, inc, b)
		}
	}
}

// length doubles the configured duration for each repeat, up to the maximum.
func (l *List) length(repeats int) time.Duration {
	length, longest := l.Duration, max(l.Duration, l.MaxDuration)
	for n := 0; n < repeats && length < longest; n++ {
		length = min(2*length, longest)
	}
	return length
}
