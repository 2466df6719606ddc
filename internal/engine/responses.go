package engine

import (
	"context"
	"net/netip"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Responses stores the actions that respond to incidents, in the incident's own transaction.
type Responses interface {
	// Plan is called for each finding, whose evidence is e. raised is true if the incident is new.
	Plan(tx *store.Tx, inc *incident.Incident, f detect.Finding, e *login.Event, raised bool)
	// Done records an action that the engine has carried out itself.
	Done(tx *store.Tx, incidentID string, a incident.Action)
}

// BlockList is what the gate needs of the block list.
type BlockList interface {
	// Blocked returns the blocked network that contains addr, or the zero value.
	Blocked(tx *store.Tx, addr netip.Addr) (network netip.Prefix, manual bool)
	// Keys lists the records that Blocked usually reads, for prefetching.
	Keys(addr netip.Addr) []string
}

// Counter counts active blocks or locks, up to a limit.
type Counter interface {
	Count(ctx context.Context, limit int) (int, error)
}
