package block

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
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

// history is what a rule's block records about how it came about. It is stored beside the
// block, and applies only while CreatedAt is the block's.
type history struct {
	CreatedAt time.Time `json:"created_at"`
	// Length is the block's length before any doubling.
	Length time.Duration `json:"length"`
	// PreviousEnd is when the block before it ended. Earlier failures cannot extend it.
	PreviousEnd time.Time `json:"previous_end,omitzero"`
}

func historyKey(network netip.Prefix) string { return "block-history/" + network.String() }

// plan blocks the client or subnet of a finding whose rule asks for a block, or extends its block.
func (l *List) plan(tx *store.Tx, t respond.Trigger) {
	rule, inc := t.Finding.Rule, t.Incident
	if rule.Response != incident.Block {
		return
	}
	// Nearly every event of a flood stops at one of the next three returns. In a dry
	// run nobody lifts a block, so the incident alone shows whether it is active.
	last := lastBlockAction(inc)
	if l.Queue.DryRun && last != nil && last.Until.After(tx.Now) {
		return
	}
	network := rule.Network(t.Event.IP)
	old, found := store.Get[Block](tx, key(network))
	active := old.Until.After(tx.Now)
	if active {
		l.updateActive(tx, old, t)
	}
	onlySpares := rule.Subject == detect.SubjectSubnet && t.Event.Outcome == login.Success
	if (active && old.IncidentID == inc.ID) || onlySpares {
		return
	}

	length := cmp.Or(rule.Duration, l.Duration)
	if active && last != nil && old.Until.Sub(tx.Now) >= l.doubled(length, old.Repeats) {
		return
	}
	b := &Block{Network: network, Reason: inc.EventType, IncidentID: inc.ID, CreatedAt: tx.Now, Origin: originOf(inc.Rule, t.Event)}
	if found && !old.Lifted && !old.Manual {
		b.Repeats = old.Repeats + 1
	}
	b.Except = slices.Clone(t.Finding.Spare)
	previousEnd := old.Until
	staysAsItIs := false
	if active {
		past := l.history(tx, old)
		previousEnd = past.PreviousEnd
		b.CreatedAt, b.Repeats = old.CreatedAt, old.Repeats
		b.Origin = old.Origin
		b.Except = old.Except
		staysAsItIs = old.Manual || length <= past.Length
	}
	b.Until = respond.Later(tx.Now.Add(l.doubled(length, b.Repeats)), old.Until)
	if staysAsItIs && last != nil {
		return
	}

	target := login.FormatNetwork(network)
	a := incident.Action{Kind: incident.Block, Target: target, Detail: "block " + target}
	switch reason := cmp.Or(l.neverByRule(tx, b), l.Queue.Untimely(tx, t)); {
	case reason != "":
		respond.Skip(tx, inc, a, reason)
	case staysAsItIs:
		respond.SkipIfFirst(tx, inc, a, "the address is blocked already")
	case t.Finding.Excuse != "":
		respond.SkipIfFirst(tx, inc, a, t.Finding.Excuse)
	case !t.Finding.Since.After(previousEnd):
		respond.SkipIfFirst(tx, inc, a, "too few of the failures came after the last block")
	default:
		store.Put(tx, historyKey(network), &history{b.CreatedAt, length, previousEnd}, store.Options{Expires: b.Until.Add(repeatWindow)})
		l.start(tx, t, b, a)
	}
}

// updateActive makes the changes to an active block that any finding about its network can cause.
func (l *List) updateActive(tx *store.Tx, b *Block, t respond.Trigger) {
	if b.IsSubnet() {
		l.addExceptions(tx, b, t.Finding.Spare)
	}
	// The gate cannot stop guesses at other services, so a host firewall has to.
	fillOrigin(tx, b)
	movedOn := (b.Gate || b.App == awsApp) && t.Event.Kind == login.Log
	guessing := !t.Finding.Since.IsZero() && t.Finding.Excuse == ""
	if movedOn && guessing && l.Queue.Untimely(tx, t) == "" {
		b.Origin = originOf(t.Incident.Rule, t.Event)
		l.put(tx, b)
	}
}

func lastBlockAction(inc *incident.Incident) *incident.Action {
	for i := len(inc.Actions) - 1; i >= 0; i-- {
		if inc.Actions[i].Kind == incident.Block {
			return &inc.Actions[i]
		}
	}
	return nil
}

// history returns a block's history. Blocks from earlier releases have none stored.
func (l *List) history(tx *store.Tx, b *Block) history {
	stored, found := store.Get[history](tx, historyKey(b.Network))
	if !found || !stored.CreatedAt.Equal(b.CreatedAt) {
		return history{Length: l.Duration}
	}
	return *stored
}

// neverByRule returns why no rule may make the block, or "".
func (l *List) neverByRule(tx *store.Tx, b *Block) string {
	reason := l.blockExempt(tx, b)
	if reason == "" && !login.Public(b.Network.Addr()) && !l.Private {
		return "the address is private and may be shared (see respond.block.private)"
	}
	return reason
}

// start stores a rule's block, and records it on the incident as the action a.
func (l *List) start(tx *store.Tx, t respond.Trigger, b *Block, a incident.Action) {
	a.Detail += " for " + duration.Format(b.Until.Sub(tx.Now))
	a.Until = b.Until
	if len(b.Except) > 0 {
		a.Detail += ", except the addresses that have signed in"
	}
	coverage := l.Coverage(tx, *b)
	a.Enforcement = coverage.Level
	a.Reason = coverage.Text
	l.put(tx, b)
	l.Queue.Done(tx, t.Incident.ID, a)
	for _, f := range l.Firewalls {
		l.syncer(f).plan(tx, t.Incident, b)
	}
}

// doubled doubles a length for each repeat, up to the maximum.
func (l *List) doubled(length time.Duration, repeats int) time.Duration {
	longest := max(length, l.MaxDuration)
	for n := 0; n < repeats && length < longest; n++ {
		length = min(2*length, longest)
	}
	return length
}
