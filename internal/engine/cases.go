package engine

import (
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// updateCases shows cases an event whose outcome, or second factor, has just become known.
func (b *batch) updateCases(e *login.Event) { b.Cases.Observe(b.tx, e, caseBackground{b}) }

// linkToCase shows cases an incident that has been raised or has grown.
func (b *batch) linkToCase(inc *incident.Incident, f *detect.Finding, e *login.Event, raised bool) {
	if !raised && f.Rule.Verdict == "" {
		return
	}
	if f.Rule.Subject == detect.SubjectSubnet {
		inc.Background = true // a case is about single clients, and e's is only one of the subnet's
		return
	}
	if f.Rule.Subject == detect.SubjectApplication {
		b.suspectEarlyHits(inc, f, e.App, raised)
	}
	b.Cases.NoteIncident(b.tx, inc, e, caseSubject(f.Rule, e))
}

func caseSubject(rule *detect.Rule, e *login.Event) casestore.Subject {
	subject := casestore.Subject{Verdict: rule.Verdict}
	switch rule.Subject {
	case detect.SubjectAddress, detect.SubjectSubnet:
	case detect.SubjectApplication:
		subject.Who = &login.Principal{App: e.App, User: "*"}
	default:
		subject.Who = &e.Principal
	}
	return subject
}

// suspectEarlyHits tells cases about the right passwords that came before the campaign
// was recognized. On a store with small transactions, each later event takes a few.
func (b *batch) suspectEarlyHits(inc *incident.Incident, f *detect.Finding, app string, raised bool) {
	const lead = 2 * time.Minute // a hit can come before the first failure
	key := "campaign-early-hits/" + inc.ID
	resources, _ := store.Get[[]string](b.tx, key)
	if raised {
		f.FormatSummary()
		*resources = f.Users
	}
	if len(*resources) == 0 {
		return
	}
	n := min(len(*resources), 4*b.DB.BatchSize())
	for _, resource := range (*resources)[:n] {
		b.Cases.InCampaign(b.tx, &login.Principal{App: app, User: strings.TrimPrefix(resource, app+"/")}, f.First.Add(-lead))
	}
	*resources = (*resources)[n:]
	store.Put(b.tx, key, resources, b.keep(detect.Lateness))
}

// caseBackground implements [casestore.Background] on the batch's transaction.
type caseBackground struct{ b *batch }

func (c caseBackground) UnderCampaign(e *login.Event) bool {
	if e.Kind != login.Native && e.Kind != login.Log {
		return false
	}
	return c.b.Detector.UnderCampaign(c.b.readCampaign(e.App, campaignKey(e.App)), e.Time)
}

func (c caseBackground) PastSignIns(e *login.Event) []login.Event {
	if c.b.replay {
		return nil
	}
	history, _ := store.Get[detect.History](c.b.tx, detect.HistoryKey(&e.Principal))
	past := history.SignInsBefore(e.Time)
	for i := range past {
		if past[i].IP.IsValid() {
			c.b.Enrich(&past[i])
		}
	}
	if e.Kind != login.Native || len(past) == 0 {
		return past
	}
	profile := c.b.loadProfile(profileKey(&e.Principal))
	for _, d := range profile.Devices {
		if d.First.Before(e.Time) {
			past = append(past, login.Event{Time: d.First, Device: d.ID, Agent: d.Agent})
		}
	}
	for _, known := range profile.Contexts {
		if known.First.Before(e.Time) {
			place := login.Place{Country: known.Country, ASN: known.ASN}
			past = append(past, login.Event{Time: known.First, IP: known.Client.Addr(), Place: place, Agent: known.Agent})
		}
	}
	return past
}
