package respond

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/knockwatch/knockwatch/internal/feed"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// maxActions limits the size of an incident whose episode goes on for months.
const maxActions = 100

// Withdrawn is why the actions of a withdrawn incident are skipped.
const Withdrawn = "the incident was withdrawn"

// AddAction adds an action to the incident, and returns a reference to it.
func AddAction(tx *store.Tx, inc *incident.Incident, a incident.Action) ActionRef {
	last := ""
	if len(inc.Actions) > 0 {
		last = inc.Actions[len(inc.Actions)-1].ID
	}
	a.ID = login.Hash(inc.ID, last, strconv.Itoa(len(inc.Actions)))[:16]
	a.State = cmp.Or(a.State, incident.Triggered)
	a.UpdatedAt = tx.Now
	if i := slices.IndexFunc(inc.Actions, finished); i >= 0 && len(inc.Actions) >= maxActions {
		inc.Actions = slices.Delete(inc.Actions, i, i+1)
	}
	inc.Actions = append(inc.Actions, a)
	tx.PutIncident(inc)
	feed.Publish(tx, inc.Update(&a))
	return ActionRef{inc.ID, a.ID}
}

func finished(a incident.Action) bool {
	return a.State != incident.Triggered && a.State != incident.Running
}

// Skip records why an action is not taken, unless the latest such action has the
// same reason. It reports whether it recorded anything.
func Skip(tx *store.Tx, inc *incident.Incident, a incident.Action, reason string) bool {
	if last := latest(inc, a); last != nil && last.Reason == reason {
		return false
	}
	a.State, a.Reason = incident.Skipped, reason
	AddAction(tx, inc, a)
	return true
}

// SkipIfFirst is [Skip] for a reason that is worth showing only if the incident
// has no action of that kind and target yet.
func SkipIfFirst(tx *store.Tx, inc *incident.Incident, a incident.Action, reason string) {
	if latest(inc, a) == nil {
		Skip(tx, inc, a, reason)
	}
}

func latest(inc *incident.Incident, like incident.Action) *incident.Action {
	for i, a := range slices.Backward(inc.Actions) {
		if a.Kind == like.Kind && a.Target == like.Target {
			return &inc.Actions[i]
		}
	}
	return nil
}

// Subject returns the account that an incident is about, even if its evidence has been pruned.
func Subject(tx *store.Tx, inc *incident.Incident) login.Principal {
	if inc.Meta.AttemptID != "" {
		if e := tx.Attempt(inc.Meta.AttemptID); e != nil && e.Named() {
			return e.Principal
		}
	}
	who := login.ResourceOwner(inc.Resource)
	who.Account, who.User, who.ARN = inc.Account, inc.Meta.User, inc.ARN
	return who
}

// ActionRef points at an action of a stored incident. The zero value points at
// nothing, and its methods then do nothing.
type ActionRef struct {
	Incident string `json:"incident,omitempty"`
	Action   string `json:"action,omitempty"`
}

// Find returns the incident and the action, or nil for both if the action is gone.
func (r ActionRef) Find(tx *store.Tx) (*incident.Incident, *incident.Action) {
	if inc := tx.Incident(r.Incident); inc != nil {
		if i := slices.IndexFunc(inc.Actions, func(a incident.Action) bool { return a.ID == r.Action }); i >= 0 {
			return inc, &inc.Actions[i]
		}
	}
	return nil, nil
}

// Open reports whether the action still has to be carried out.
func (r ActionRef) Open(tx *store.Tx) bool {
	_, a := r.Find(tx)
	return a != nil && !finished(*a)
}

// Set updates the action's state and reason. A change of state goes to the feed.
func (r ActionRef) Set(tx *store.Tx, state incident.State, reason string) {
	inc, a := r.Find(tx)
	if a == nil || (a.State == state && a.Reason == reason) {
		return
	}
	changed := a.State != state
	a.State, a.Reason, a.UpdatedAt = state, reason, tx.Now
	inc.UpdatedAt = Later(inc.UpdatedAt, tx.Now)
	tx.PutIncident(inc)
	if changed {
		feed.Publish(tx, inc.Update(new(*a)))
	}
}

// Start moves a triggered action to running.
func (r ActionRef) Start(tx *store.Tx) {
	if _, a := r.Find(tx); a != nil && a.State == incident.Triggered {
		r.Set(tx, incident.Running, "")
	}
}

// FollowWith adds another action to the same incident.
func (r ActionRef) FollowWith(tx *store.Tx, a incident.Action) ActionRef {
	if inc := tx.Incident(r.Incident); inc != nil {
		return AddAction(tx, inc, a)
	}
	return ActionRef{}
}
