package detect

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
)

// Finding is a rule's current view of one incident. The engine raises the
// incident, updates it or, if Withdrawn is set, takes it back.
type Finding struct {
	Rule       *Rule
	IncidentID string
	// AttemptID is the incident's evidence. It is often an earlier event than the
	// one being observed.
	AttemptID   string
	Count       int
	First, Last time.Time
	// Withdrawn says why the incident should not have been raised.
	Withdrawn string

	// Summary, Addresses and Users may be empty until [Finding.FormatSummary] is called.
	Summary   string
	Addresses []string
	Users     []string

	// Since is set when the latest events would fire the rule by themselves, and is
	// the time of the earliest of them. A block or lock is made only if Since is
	// after the end of the previous one, so a rule that asks for either must set it.
	Since time.Time
	// Spare lists the clients that a lock should leave out: those that the user
	// signed in from before the streak began, most recently used first. For a
	// subnet's block, it lists those that anyone has signed in from.
	Spare []netip.Prefix
	// Told is set when another program has already told the account's owner about the streak.
	Told bool
	// Excuse, if set, says why no block should follow.
	Excuse string

	episode  *Episode
	guessing *Guessing
	format   func(*Finding)
}

// FormatSummary fills in Summary, Addresses and Users, where the rule has put that
// off. A flood causes a finding for every event, and only the last one is shown.
func (f *Finding) FormatSummary() {
	if f.format != nil {
		f.format(f)
	}
}

// Report raises or updates the episode's incident, unless the rule is turned off or
// ignores the resource. The first event to be reported becomes the evidence. The
// caller fills in the summary, and Report the ids, count and times.
func (o *Observation) Report(ep *Episode, f Finding) {
	if ep.Incident == "" {
		ep.Incident = incident.NewID(o.Rule.ID, o.Event.ID, o.Event.Time)
		ep.Evidence = o.Event.ID
	}
	if !o.Rule.ignores(o.Event) {
		o.addFinding(ep, f)
	}
}

func (o *Observation) addFinding(ep *Episode, f Finding) {
	if !o.Rule.Enabled {
		return
	}
	f.Rule = o.Rule
	f.IncidentID, f.AttemptID = ep.Incident, ep.Evidence
	f.Count = ep.Count
	f.First, f.Last = ep.First.time(), ep.Last.time()
	f.episode = ep
	o.findings = append(o.findings, f)
}

// reportFirst reports an incident that is only about the first event of an episode.
func (o *Observation) reportFirst(ep *Episode, summary string) {
	if ep.Incident == "" {
		ep.Incident = incident.NewID(o.Rule.ID, ep.FirstEvent, ep.First.time())
	}
	first := &Episode{interval: instant(ep.First), Count: 1, Incident: ep.Incident, Evidence: ep.FirstEvent}
	o.Report(first, Finding{Summary: summary})
}

// Withdraw takes back an incident that a late event has disproved.
func (o *Observation) Withdraw(incidentID, why string) {
	o.findings = append(o.findings, Finding{Rule: o.Rule, IncidentID: incidentID, Withdrawn: why})
}

// describeFailures returns text like "12 failed sign-ins in 4m".
func describeFailures(ep *Episode) string {
	if ep.Count == 1 {
		return "1 failed sign-in"
	}
	return fmt.Sprintf("%d failed sign-ins in %s", ep.Count, roughly(ep.Last-ep.First))
}

// roughly formats a length of time to the second or, from an hour up, to the minute.
func roughly(length micros) string {
	unit := time.Second
	if length.duration() >= time.Hour {
		unit = time.Minute
	}
	return duration.Format(max(length.duration().Truncate(unit), unit))
}

// fromAddresses returns text like " from 203.0.113.9", to follow other words.
func fromAddresses(addresses []string) string {
	switch len(addresses) {
	case 0:
		return ""
	case 1:
		return " from " + addresses[0]
	default:
		return " from " + addresses[0] + " and other addresses"
	}
}
