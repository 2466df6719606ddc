package block

import (
	"context"
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Firewall is something that is kept in line with the block list.
type Firewall interface {
	Settings() FirewallSettings
	// Sync makes Knockwatch's entries equal to blocks, which are newest first, and
	// leaves other people's entries alone. Calling it twice does no harm. It may
	// store records of its own through the lease.
	Sync(ctx context.Context, lease *respond.Lease, blocks []Block) (Synced, error)
	// Owned lists the entries that Knockwatch has added. In observe mode Sync gets
	// only the blocks among them, so that they still end on time.
	Owned(ctx context.Context) ([]netip.Prefix, error)
}

// FirewallSettings describes a firewall. Its Name is also the kind of its actions.
type FirewallSettings struct {
	respond.Info
	// Label names it in messages, as in "add 203.0.113.9 to WAF".
	Label string
	// Section is the key of its settings, such as "respond.waf".
	Section string
	// NoRoom says why [Synced.Missing] can be non-empty, and what to do about it.
	NoRoom string
}

// Synced is the result of [Firewall.Sync].
type Synced struct {
	// Missing lists the networks that there was no room for. After an error, it
	// lists all that are not known to be in the firewall.
	Missing []netip.Prefix
	// Pause is the least time until the next Sync.
	Pause time.Duration
}

// Tracker is a [Firewall] that can tell from the store where single networks stand.
type Tracker interface {
	// Track returns a state for each block: [Listed] if Knockwatch added it, [NoRoom]
	// if the firewall can never take it, and otherwise "".
	Track(tx *store.Tx, blocks []Block) []State
}

// State is how far a block has got on its way to a firewall.
type State string

// The states of a block in a firewall.
const (
	Off      State = "off"
	Observed State = "observed"
	Pending  State = "pending"
	Failing  State = "failing"
	NoRoom   State = "no room"
	Listed   State = "listed"
)

// Enforcement is where some blocks stand in one firewall.
type Enforcement struct {
	FirewallSettings
	States []State // one for each block
}

// dueSoon is how soon a sync must be due for new blocks to count as pending.
const dueSoon = 2 * time.Second

// Enforcement returns where the blocks stand in each firewall, as of its last sync.
func (l *List) Enforcement(tx *store.Tx, blocks []Block) (all []Enforcement) {
	for _, f := range l.Firewalls {
		all = append(all, Enforcement{f.Settings(), l.syncer(f).states(tx, blocks)})
	}
	return all
}

func (s syncer) states(tx *store.Tx, blocks []Block) []State {
	states := make([]State, len(blocks))
	if tracker, ok := s.firewall.(Tracker); ok {
		states = tracker.Track(tx, blocks)
	}
	job, scheduled := respond.GetJob(tx, s.Name, respond.BatchJob)
	_, full := store.Get[bool](tx, s.fullKey())
	for i, tracked := range states {
		switch {
		case s.Mode == respond.Off:
			states[i] = Off
		case s.Mode == respond.Observe && tracked != Listed:
			states[i] = Observed
		case job.Failures > 0: // an entry is claimed before it is written, so a claim proves nothing now
			states[i] = Failing
		case tracked == Listed:
		case !scheduled || job.LeaseID != "" || !job.Due.After(tx.Now.Add(dueSoon)):
			states[i] = Pending
		case full || tracked == NoRoom:
			states[i] = NoRoom
		default:
			states[i] = Listed
		}
	}
	return states
}
