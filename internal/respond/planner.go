// Package respond decides what to do about incidents, and does it. A [Planner]
// stores actions in the transaction of their incident; a [Worker] carries them
// out afterwards through the interfaces in responder.go, with retries and
// across restarts.
package respond

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/feed"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Planner turns findings and operators' requests into stored actions. It talks
// to nothing outside the store.
type Planner struct {
	Config
	Notify         NotifyConfig
	CanMail        bool
	Allow, Proxies login.Networks
	// KnownFor is how long an address stays known to a user.
	KnownFor time.Duration
	// Advice returns what notices advise for a rule's incidents.
	Advice func(rule string) string
	// DryRun is for when no [Worker] will come: actions stay TRIGGERED, and a
	// lock counts as made at once.
	DryRun bool
}

// RefusedError is an operator's request that would be unsafe or makes no sense.
type RefusedError struct{ Reason string }

func (e *RefusedError) Error() string { return e.Reason }

func refuse(format string, args ...any) error { return &RefusedError{fmt.Sprintf(format, args...)} }

// Raised plans the responses to a new incident, whose evidence is e.
func (p *Planner) Raised(tx *store.Tx, inc *incident.Incident, f detect.Finding, e *login.Event) {
	p.Continued(tx, inc, f, e)
	if f.Rule.Response == incident.RevokeSessions {
		p.planRevoke(tx, inc, f, e)
	}
	if f.Rule.Notify {
		p.planNotice(tx, inc, p.stale(tx, f))
	}
}

// Continued plans what a further event e of an episode calls for. An episode
// can outlast its lock or block, or begin in old events and go on in fresh ones.
func (p *Planner) Continued(tx *store.Tx, inc *incident.Incident, f detect.Finding, e *login.Event) {
	if inc.Status == incident.FalsePositive {
		return
	}
	switch f.Rule.Response {
	case incident.Lock:
		p.planLock(tx, inc, f, e)
	case incident.Block:
		p.planBlock(tx, inc, f, e)
	case incident.Mail:
		p.planMail(tx, inc, f, e)
	}
}

// Done records on an incident, if there is one, an action that is carried out by
// being stored.
func (p *Planner) Done(tx *store.Tx, incidentID string, a incident.Action) {
	if !p.DryRun {
		a.State = incident.Succeeded
	}
	actionRef{Incident: incidentID}.follow(tx, a)
}

// stale gives the reason why a finding is too far from the present to answer, if it is.
func (p *Planner) stale(tx *store.Tx, f detect.Finding) string {
	switch age := tx.Now.Sub(f.Last); {
	case age > p.MaxAge:
		return "the events are older than respond.max_age (" + duration.Format(p.MaxAge) + ")"
	case -age > p.MaxAge:
		return "the events are dated in the future; check the clock and time zone of their source"
	}
	return ""
}

// maxActions bounds an incident whose episode goes on for months.
const maxActions = 100

// add puts a new action on the incident, and returns a reference to it.
func add(tx *store.Tx, inc *incident.Incident, a incident.Action) actionRef {
	last := ""
	if len(inc.Actions) > 0 {
		last = inc.Actions[len(inc.Actions)-1].ID
	}
	a.ID, a.UpdatedAt = login.Hash(inc.ID, last, strconv.Itoa(len(inc.Actions)))[:16], tx.Now
	if a.State == "" {
		a.State = incident.Triggered
	}
	if i := slices.IndexFunc(inc.Actions, finished); i >= 0 && len(inc.Actions) >= maxActions {
		inc.Actions = slices.Delete(inc.Actions, i, i+1)
	}
	inc.Actions = append(inc.Actions, a)
	tx.PutIncident(inc)
	feed.Publish(tx, inc.Update(&a))
	return actionRef{inc.ID, a.ID}
}

func finished(a incident.Action) bool {
	return a.State != incident.Triggered && a.State != incident.Running
}

// skip records why an action is not taken, unless the incident says so already,
// and reports whether it did.
func skip(tx *store.Tx, inc *incident.Incident, a incident.Action, reason string) bool {
	if last := latest(inc, a.Kind, a.Target); last != nil && last.Reason == reason {
		return false
	}
	a.State, a.Reason = incident.Skipped, reason
	add(tx, inc, a)
	return true
}

// explain is [skip] for a reason that only needs telling when the incident has
// no such action to show.
func explain(tx *store.Tx, inc *incident.Incident, a incident.Action, reason string) {
	if latest(inc, a.Kind, a.Target) == nil {
		skip(tx, inc, a, reason)
	}
}

func latest(inc *incident.Incident, kind incident.ActionKind, target string) *incident.Action {
	for i, a := range slices.Backward(inc.Actions) {
		if a.Kind == kind && a.Target == target {
			return &inc.Actions[i]
		}
	}
	return nil
}

// actionRef points at an action of a stored incident. The zero value points at none.
type actionRef struct {
	Incident string `json:"incident,omitempty"`
	Action   string `json:"action,omitempty"`
}

// find returns the action, or nil for both when it is gone.
func (r actionRef) find(tx *store.Tx) (*incident.Incident, *incident.Action) {
	if inc := tx.Incident(r.Incident); inc != nil {
		if i := slices.IndexFunc(inc.Actions, func(a incident.Action) bool { return a.ID == r.Action }); i >= 0 {
			return inc, &inc.Actions[i]
		}
	}
	return nil, nil
}

// open reports whether the action is still to be carried out.
func (r actionRef) open(tx *store.Tx) bool {
	_, a := r.find(tx)
	return a != nil && !finished(*a)
}

// set moves the action to a state, and tells the feed if that is a change.
func (r actionRef) set(tx *store.Tx, state incident.State, reason string) {
	inc, a := r.find(tx)
	if a == nil || a.State == state && a.Reason == reason {
		return
	}
	changed := a.State != state
	a.State, a.Reason, a.UpdatedAt = state, reason, tx.Now
	if tx.Now.After(inc.UpdatedAt) {
		inc.UpdatedAt = tx.Now
	}
	tx.PutIncident(inc)
	if changed {
		feed.Publish(tx, inc.Update(new(*a)))
	}
}

// start moves a triggered action to running.
func (r actionRef) start(tx *store.Tx) {
	if _, a := r.find(tx); a != nil && a.State == incident.Triggered {
		r.set(tx, incident.Running, "")
	}
}

// follow adds an action to the same incident.
func (r actionRef) follow(tx *store.Tx, a incident.Action) actionRef {
	if inc := tx.Incident(r.Incident); inc != nil {
		return add(tx, inc, a)
	}
	return actionRef{}
}
