package engine

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/feed"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// apply brings the incidents into line with the findings that e led to, and
// returns the ids of those whose evidence is e.
func (b *batch) apply(findings []detect.Finding, e *login.Event) (shown []string) {
	for _, f := range findings {
		if f.Rule.Response == incident.Lock {
			f.IncidentID = b.adopted(f, e)
		}
		if f.Withdrawn != "" {
			b.withdraw(f.IncidentID, f.Withdrawn)
			continue
		}
		if f.AttemptID == e.ID {
			shown = append(shown, f.IncidentID)
		}
		b.record(f, e)
	}
	return shown
}

func (b *batch) record(f detect.Finding, e *login.Event) {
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
	b.touch(inc, &f)
	if raised {
		inc.Status, inc.Withdrawn, inc.CreatedAt = incident.New, "", e.Time
		feed.Publish(b.tx, inc.Update(nil))
	}
	b.lockOnNamed(inc, f, e)
	if raised {
		b.Planner.Raised(b.tx, inc, f, e)
	} else {
		b.Planner.Continued(b.tx, inc, f, e)
	}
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
		b.Planner.Continued(b.tx, named, f, e)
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
	inc.Resource, inc.Source, inc.Account, inc.Region = rule.Resource(e), source(e), e.Account, e.Region
	inc.Meta = incident.Meta{
		Device: incident.Device{Summary: e.Summary(), UA: e.UserAgent}, AttemptID: e.ID, TargetRole: e.TargetRole,
		Country: e.Country, City: e.City, ASN: e.ASN, Network: e.Network, Anonymous: e.Anonymized(),
	}
	if e.IP.IsValid() {
		inc.Meta.IP = e.IP.String()
	}
	if rule.Response == incident.Block {
		return
	}
	inc.ARN, inc.Meta.User = arn(e), e.User
	if e.Type == login.SSOUser && e.User == "" {
		b.awaitName(inc.ID, &e.Principal)
	}
}

func source(e *login.Event) string {
	switch e.Kind {
	case login.Console, login.Role:
		return "AWS SignIn/STS"
	case login.IdentityCenter:
		return "AWS IAM Identity Center"
	default:
		return e.App
	}
}

// arn makes up for the ARN that records of failures lack. It cannot know the user's path.
func arn(e *login.Event) string {
	if e.ARN != "" || e.Type != login.IAMUser || e.Account == "" {
		return e.ARN
	}
	partition := "aws"
	if strings.HasPrefix(e.Region, "cn-") {
		partition = "aws-cn"
	} else if strings.HasPrefix(e.Region, "us-gov-") {
		partition = "aws-us-gov"
	}
	return fmt.Sprintf("arn:%s:iam::%s:user/%s", partition, e.Account, e.User)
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
