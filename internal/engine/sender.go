package engine

import (
	"cmp"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// The sender of an event can name the incident on which a resulting lock is to be
// recorded: see [login.Event.Incident]. This file handles that.

// adoptedID returns the id of the incident for a finding that asks for a lock. If the
// event that raises it names an incident that does not exist, it keeps that id for good.
func (b *batch) adoptedID(f detect.Finding, e *login.Event) string {
	if b.replay || b.tx.Incident(f.IncidentID) != nil {
		return f.IncidentID
	}
	key := "adopted/" + f.IncidentID
	id, found := store.Get[string](b.tx, key)
	if !found && f.Withdrawn == "" && e.Incident != "" && b.tx.Incident(e.Incident) == nil {
		*id = e.Incident
		store.Put(b.tx, key, id, b.keep(b.Retention))
	}
	return cmp.Or(*id, f.IncidentID)
}

// planLockOnSendersIncident plans a finding's lock on the incident that e names, if
// that exists and is not the finding's own.
func (b *batch) planLockOnSendersIncident(own *incident.Incident, f detect.Finding, e *login.Event) {
	if f.Rule.Response != incident.Lock || e.Incident == own.ID || own.Status == incident.FalsePositive {
		return
	}
	named := b.tx.Incident(e.Incident)
	if named == nil {
		return
	}
	// An incident that another program stored may lack fields that ours always have.
	named.ID = e.Incident
	named.Severity = cmp.Or(named.Severity, own.Severity)
	named.Status = cmp.Or(named.Status, own.Status)
	named.EventType = cmp.Or(named.EventType, own.EventType)
	named.Source = cmp.Or(named.Source, own.Source)
	resource := cmp.Or(named.Resource, own.Resource)
	named.Resource = own.Resource // for now, because an action's target is its incident's resource
	b.Responses.Plan(b.tx, named, f, e, false)
	named.Resource = resource
}
