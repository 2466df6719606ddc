package respond

import (
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Queue turns findings and operators' requests into stored actions and jobs. It
// talks to nothing but the store.
type Queue struct {
	DB *store.DB
	// Responders plan in this order, which is the order of an incident's actions.
	Responders []Responder
	// MaxAge is how old a finding's events may be and still get a response.
	MaxAge time.Duration
	// DryRun is for when no [Worker] will run: actions stay TRIGGERED, and a lock
	// counts as applied at once.
	DryRun bool
}

// Plan lets every responder react to a finding, whose evidence is e. Call it for
// each event of an episode, not only the one that raised the incident: an episode
// can outlast its lock or block, or begin with old events and go on with new ones.
func (q *Queue) Plan(tx *store.Tx, inc *incident.Incident, f detect.Finding, e *login.Event, raised bool) {
	if inc.Status == incident.FalsePositive {
		return
	}
	trigger := Trigger{inc, f, e, raised}
	for i := range q.Responders {
		if plan := q.Responders[i].Plan; plan != nil {
			plan(tx, trigger)
		}
	}
}

// Done records an action that needs no job, because storing it carried it out.
// It does nothing if there is no such incident.
func (q *Queue) Done(tx *store.Tx, incidentID string, a incident.Action) {
	if !q.DryRun {
		a.State = incident.Succeeded
	}
	ActionRef{Incident: incidentID}.FollowWith(tx, a)
}

// Stale returns why a finding is too old for a response, or "".
func (q *Queue) Stale(tx *store.Tx, f detect.Finding) string {
	if tx.Now.Sub(f.Last) > q.MaxAge {
		return "the events are older than respond.max_age (" + duration.Format(q.MaxAge) + ")"
	}
	return ""
}

// Untimely is [Queue.Stale] for a response that shuts someone out. It also refuses events
// dated far in the future: those count as happening now, so a day's mistypes in a log
// with the wrong time zone would look like one burst of guesses.
func (q *Queue) Untimely(tx *store.Tx, t Trigger) string {
	if t.Event.Ahead > q.MaxAge {
		return "the events are dated in the future; check the clock and time zone of their source"
	}
	return q.Stale(tx, t.Finding)
}

// Report tells the operators about a problem with a response to the incident.
func (q *Queue) Report(tx *store.Tx, inc *incident.Incident, problem string) {
	for _, r := range q.Responders {
		if r.Report != nil {
			r.Report(tx, inc, problem)
		}
	}
}

// Retry queues a failed action again at an operator's request, and returns it.
// The error is [store.ErrNotFound] or a [RefusedError].
func (q *Queue) Retry(tx *store.Tx, incidentID, actionID string) (incident.Action, error) {
	ref := ActionRef{incidentID, actionID}
	_, a := ref.Find(tx)
	if a == nil {
		return incident.Action{}, fmt.Errorf("an action with that id: %w", store.ErrNotFound)
	}
	if a.State != incident.Failed {
		return *a, Refuse("only a failed action can be tried again")
	}
	for _, r := range q.Responders {
		if r.Retry == nil {
			continue
		}
		mine, err := r.Retry(tx, ref)
		if err != nil {
			return *a, err
		}
		if mine {
			ref.Set(tx, incident.Triggered, "")
			return *a, nil
		}
	}
	return *a, Refuse("no responder here handles the action %q for %s", a.Kind, a.Target)
}

// Checks lists the checks of all responders.
func (q *Queue) Checks() (checks []Check) {
	for _, r := range q.Responders {
		checks = append(checks, r.Checks...)
	}
	return checks
}
