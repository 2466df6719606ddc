package engine

import (
	"cmp"
	"context"
	"fmt"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/feed"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// apply raises, updates or withdraws the incident of each finding that e led to.
func (b *batch) apply(findings []detect.Finding, e *login.Event) {
	for i := range findings {
		f := &findings[i]
		if f.Rule.Response == incident.Lock {
			f.IncidentID = b.adopted(*f, e)
		}
		if f.Withdrawn != "" {
			b.withdraw(f.IncidentID, f.Withdrawn)
		} else {
			b.raiseOrUpdate(*f, e)
		}
	}
}

// raiseOrUpdate is the only place where a finding becomes an incident or changes
// one. It ends by having the planner store the responses, such as a block.
func (b *batch) raiseOrUpdate(f detect.Finding, e *login.Event) {
	inc := b.tx.Incident(f.IncidentID)
	raised := inc == nil || inc.Withdrawn != ""
	if inc == nil {
		inc = &incident.Incident{
			ID: f.IncidentID, Rule: f.Rule.ID, EventType: f.Rule.Title, Severity: f.Rule.Severity,
			Actions: []incident.Action{}, URL: b.IncidentURL(f.IncidentID),
		}
	}
	if raised || f.AttemptID == e.ID {
		// Evidence that has been pruned gives way to e, which is of the same episode.
		if f.AttemptID != e.ID {
			e = cmp.Or(b.tx.Attempt(f.AttemptID), e)
		}
		b.describe(inc, f.Rule, e)
	}
	inc.Count, inc.FirstSeen, inc.LastSeen = f.Count, f.First, f.Last
	if f.Last.After(inc.UpdatedAt) {
		inc.UpdatedAt = f.Last
	}
	b.saveIncident(inc, f)
	if raised {
		inc.Status, inc.Withdrawn, inc.CreatedAt = incident.New, "", e.Time
		feed.Publish(b.tx, inc.Update(nil))
	}
	b.lockOnNamed(inc, f, e)
	b.Responses.Plan(b.tx, inc, f, e, raised)
}

// saveIncident stores inc at commit, with the summary of its last finding.
func (b *batch) saveIncident(inc *incident.Incident, f detect.Finding) {
	if last := b.lastFindings[inc]; last != nil {
		*last = f
		return
	}
	if b.lastFindings == nil {
		b.lastFindings = map[*incident.Incident]*detect.Finding{}
	}
	last := new(f)
	b.lastFindings[inc] = last
	b.tx.PutIncident(inc)
	b.tx.Finally(func() {
		last.FormatSummary()
		inc.Summary = last.Summary
		inc.Meta.Addresses, inc.Meta.Users = last.Addresses, last.Users
	})
}

// adopted gives the id that the incident of a lock goes by. When the event that
// raises it names an incident that does not exist, it takes that id for good.
func (b *batch) adopted(f detect.Finding, e *login.Event) string {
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

// lockOnNamed plans the lock that own calls for on the incident that e names, if
// that is another.
func (b *batch) lockOnNamed(own *incident.Incident, f detect.Finding, e *login.Event) {
	if f.Rule.Response != incident.Lock || e.Incident == own.ID || own.Status == incident.FalsePositive {
		return
	}
	if named := b.tx.Incident(e.Incident); named != nil {
		// One that another program made may lack what every stored incident has.
		named.ID, named.Severity, named.Status = e.Incident, cmp.Or(named.Severity, own.Severity), cmp.Or(named.Status, own.Status)
		named.EventType, named.Source = cmp.Or(named.EventType, own.EventType), cmp.Or(named.Source, own.Source)
		resource := cmp.Or(named.Resource, own.Resource)
		named.Resource = own.Resource // which is what an action takes for its target
		b.Responses.Plan(b.tx, named, f, e, false)
		named.Resource = resource
	}
}

func (b *batch) withdraw(id, why string) {
	if inc := b.tx.Incident(id); inc != nil {
		inc.Withdrawn, inc.Status = why, incident.FalsePositive
		b.tx.PutIncident(inc)
	}
}

// describe makes e the incident's evidence.
func (b *batch) describe(inc *incident.Incident, rule *detect.Rule, e *login.Event) {
	inc.Resource, inc.Source, inc.Account, inc.Region = rule.Resource(e), e.SourceLabel(), e.Account, e.Region
	inc.Meta = incident.Meta{
		Device: incident.Device{Summary: e.Summary(), UA: e.UserAgent}, AttemptID: e.ID, TargetRole: e.TargetRole,
		Country: e.Country, City: e.City, ASN: e.ASN, Network: e.Network, Anonymous: e.Anonymized(),
	}
	if e.IP.IsValid() {
		inc.Meta.IP = e.IP.String()
	}
	if rule.Subject == detect.SubjectAddress || rule.Subject == detect.SubjectApplication {
		return
	}
	inc.ARN, inc.Meta.User = e.ARNIn(e.Region), e.User
	if e.Type == login.SSOUser && e.User == "" {
		b.awaitName(inc.ID, &e.Principal)
	}
}

// Review applies an operator's change. It returns [store.ErrNotFound] for an unknown id.
func (en *Engine) Review(ctx context.Context, id string, change incident.Change) (*incident.Incident, error) {
	return store.Do(ctx, en.DB, func(tx *store.Tx) (*incident.Incident, error) {
		inc := tx.Incident(id)
		if inc == nil {
			return nil, fmt.Errorf("an incident with that id: %w", store.ErrNotFound)
		}
		inc.Status, inc.UpdatedAt = *cmp.Or(change.Status, &inc.Status), tx.Now
		inc.Note = login.Text(*cmp.Or(change.Note, &inc.Note))
		tx.PutIncident(inc)
		return new(*inc), nil
	})
}
