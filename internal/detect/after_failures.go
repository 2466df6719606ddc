package detect

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/knockwatch/knockwatch/internal/incident"
)

// arrival is a success from an address that was new to the account. It is kept
// because the failures that came before it may be read after it.
type arrival struct {
	At       stamp  `json:"at"`
	Client   string `json:"client"`
	Event    string `json:"event"`
	Incident string `json:"incident,omitempty"`
}

const maxArrivals = 32

// arrive takes a success into account for success_after_failures.
func (o *observation) arrive(isNew bool) {
	if !o.judgesAddress(o.e) {
		return
	}
	client, rule := clientOf(o.e), o.successAfterFailures
	own := &arrival{At: o.t, Client: client, Event: o.e.ID}
	o.Streak.Arrivals = slices.DeleteFunc(o.Streak.Arrivals, func(a *arrival) bool {
		// This success makes the address known to those that follow it.
		known := o.t < a.At && a.At-o.t <= o.newIP.window || o.t == a.At && isNew
		if a.Client != client || !known || !o.e.Verified() {
			return false
		}
		if isNew && own.Incident == "" {
			own.Incident = a.Incident
		} else if a.Incident != "" {
			o.withdraw(rule, a.Incident, knownEarlier)
		}
		return true
	})
	if !isNew {
		return
	}
	o.Streak.Arrivals = append(o.Streak.Arrivals, own)
	o.afterFailures(own)
	slices.SortStableFunc(o.Streak.Arrivals, func(a, b *arrival) int { return cmp.Compare(a.At, b.At) })
	o.Streak.Arrivals = o.Streak.Arrivals[max(len(o.Streak.Arrivals)-maxArrivals, 0):]
}

// afterFailures judges the arrival that has just changed, if any, and those
// that have no incident yet.
func (o *observation) afterFailures(changed *arrival) {
	rule, streakRule := o.successAfterFailures, o.streakRule(&o.e.Principal)
	for _, a := range o.Streak.Arrivals {
		if a.Incident != "" && a != changed {
			continue
		}
		running := slices.ContainsFunc(o.Streak.Failures, func(r *run) bool {
			n := streakRule.threshold
			return len(r.Marks) >= n && r.Marks[n-1].Last <= a.At && a.At <= r.Last+streakRule.window
		})
		if !running {
			if a.Incident != "" {
				o.withdraw(rule, a.Incident, knownEarlier)
				a.Incident = ""
			}
			continue
		}
		if a.Incident == "" {
			a.Incident = incident.NewID(rule.ID, a.Event, a.At.time())
		}
		o.report(rule, &run{interval: instant(a.At), Count: 1, Incident: a.Incident, Event: a.Event}, Finding{
			Summary: fmt.Sprintf("A sign-in from %s, an address new to this account, succeeded after %d or more failures. The password may have been guessed.",
				a.Client, streakRule.threshold),
		})
	}
}
