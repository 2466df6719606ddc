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

// applyFindings raises, updates or withdraws the incident of each finding that e led to.
func (b *batch) applyFindings(findings []detect.Finding, e *login.Event) {
	for i := range findings {
		f := &findings[i]
		if f.Rule.Response == incident.Lock {
			f.IncidentID = b.adoptedID(*f, e)
		}
		if f.Withdrawn != "" {
			b.withdraw(f.IncidentID, f.Withdrawn, e)
		} else {
			b.raiseOrUpdate(f, e)
		}
	}
}

// raiseOrUpdate is the only place where a finding becomes an incident or changes
// one. It ends by planning the responses, such as a block: see [Responses].
func (b *batch) raiseOrUpdate(f *detect.Finding, e *login.Event) {
	inc := b.tx.Incident(f.IncidentID)
	raised := inc == nil || inc.Withdrawn != ""
	if inc == nil {
		inc = &incident.Incident{
			ID: f.IncidentID, Rule: f.Rule.ID, EventType: f.Rule.Title, Severity: f.Rule.Severity,
			Actions: []incident.Action{}, URL: b.IncidentURL(f.IncidentID),
		}
	}
	if raised || f.AttemptID == e.ID {
		// If the evidence is no longer stored, e takes its place: it is from the same episode.
		if f.AttemptID != e.ID {
			e = cmp.Or(b.tx.Attempt(f.AttemptID), e)
		}
		b.setEvidence(inc, f.Rule, e)
	}
	inc.Count = f.Count
	inc.FirstSeen, inc.LastSeen = f.First, f.Last
	if f.Last.After(inc.UpdatedAt) {
		inc.UpdatedAt = f.Last
	}
	b.saveIncident(inc, f)
	if raised {
		inc.Status = incident.New
		inc.Withdrawn = ""
		inc.CreatedAt = e.Time
		feed.Publish(b.tx, inc.Update(nil))
	}
	b.linkToCase(inc, f, e, raised)
	b.planLockOnSendersIncident(inc, *f, e)
	b.Responses.Plan(b.tx, inc, *f, e, raised)
}

// saveIncident stores inc at commit, with the summary of its last finding.
func (b *batch) saveIncident(inc *incident.Incident, f *detect.Finding) {
	if last := b.lastFindings[inc]; last != nil {
		*last = *f
		return
	}
	if b.lastFindings == nil {
		b.lastFindings = map[*incident.Incident]*detect.Finding{}
	}
	last := new(*f)
	b.lastFindings[inc] = last
	b.tx.PutIncident(inc)
	b.tx.Finally(func() {
		last.FormatSummary()
		inc.Summary = last.Summary
		inc.Meta.Addresses, inc.Meta.Users = last.Addresses, last.Users
	})
}

// withdraw takes back an incident that e has disproved.
func (b *batch) withdraw(id, why string, e *login.Event) {
	if inc := b.tx.Incident(id); inc != nil {
		inc.Status = incident.FalsePositive
		inc.Withdrawn = why
		b.tx.PutIncident(inc)
		b.Cases.WithdrawIncident(b.tx, inc, e, caseSubject(b.Detector.Rules().Get(inc.Rule), e))
	}
}

// setEvidence fills in what the incident shows about e.
func (b *batch) setEvidence(inc *incident.Incident, rule *detect.Rule, e *login.Event) {
	inc.Resource = rule.Resource(e)
	inc.Source = e.SourceLabel()
	inc.Account, inc.Region = e.Account, e.Region
	inc.Meta = incident.Meta{
		Device: incident.Device{Summary: e.Summary(), UA: e.UserAgent}, AttemptID: e.ID, TargetRole: e.TargetRole,
		Country: e.Country, City: e.City, ASN: e.ASN, Network: e.Network, Anonymous: e.Anonymized(),
	}
	if e.IP.IsValid() {
		inc.Meta.IP = e.IP.String()
	}
	if rule.Subject.IsNetwork() || rule.Subject == detect.SubjectApplication {
		return
	}
	inc.ARN = e.ARNIn(e.Region)
	inc.Meta.User = e.User
	b.addNameLater(inc.ID, &e.Principal)
}

// Review applies an operator's change. It returns [store.ErrNotFound] for an unknown id.
func (en *Engine) Review(ctx context.Context, id string, change incident.Change) (*incident.Incident, error) {
	return store.Do(ctx, en.parts.DB, func(tx *store.Tx) (*incident.Incident, error) {
		inc := tx.Incident(id)
		if inc == nil {
			return nil, fmt.Errorf("an incident with that id: %w", store.ErrNotFound)
		}
		if change.Status != nil {
			inc.Status = *change.Status
		}
		if change.Note != nil {
			inc.Note = login.Text(*change.Note)
		}
		inc.UpdatedAt = tx.Now
		tx.PutIncident(inc)
		return new(*inc), nil
	})
}
