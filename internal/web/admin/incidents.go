package admin

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/audit"
	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	incidentRows = 50
	evidenceRows = 20
)

var (
	statuses     = []incident.Status{incident.New, incident.Acknowledged, incident.Resolved, incident.FalsePositive}
	openStatuses = statuses[:2]
	severities   = []incident.Severity{incident.Critical, incident.High, incident.Medium, incident.Low}
)

func ruleIDs(rules detect.Rules) []string {
	var ids []string
	for _, rule := range rules {
		ids = append(ids, rule.ID)
	}
	slices.Sort(ids)
	return ids
}

type incidentsPage struct {
	*frame
	Query      store.IncidentQuery
	Status     string
	Statuses   []incident.Status
	Severities []incident.Severity
	Rules      []string
	Incidents  []incident.Incident
	Next       string
}

// typedResource reads the filter "resource", which can also be an address or a bare user name.
func (q *request) typedResource() (string, error) {
	resource := resourceName(q.r.FormValue("resource"))
	if network, err := block.ParseTarget(resource); err == nil {
		return "ip/" + login.FormatNetwork(login.Client(network.Addr())), nil
	}
	if strings.Contains(resource, "/") {
		return resource, nil
	}
	named, err := q.accountsNamed(resource)
	if len(named) > 0 {
		resource = named[0]
	}
	return resource, err
}

// incidentFilter reads the filter from the query, or from the form that closes all matching incidents.
func (q *request) incidentFilter() (p incidentsPage, err error) {
	p.Status = q.statusFilter()
	p.Query.Rule = q.field("rule")
	p.Query.Severity = incident.Severity(strings.ToUpper(q.field("severity")))
	p.Query.HideBackground = q.field("background") == ""
	p.Query.Resource, err = q.typedResource()
	return p, err
}

func (p *incidentsPage) wantedStatuses() []incident.Status {
	if p.Status == "OPEN" {
		return openStatuses
	}
	return []incident.Status{incident.Status(p.Status)}
}

// CanCloseAll reports whether the filter can match open incidents.
func (p incidentsPage) CanCloseAll() bool {
	return p.Admin && (p.Status == "" || slices.Contains(openStatuses, p.wantedStatuses()[0]))
}

func (q *request) incidents() error {
	p, err := q.incidentFilter()
	if err != nil {
		return err
	}
	p.frame = q.frame("incidents")
	p.Statuses = statuses
	p.Severities = severities
	p.Rules = ruleIDs(q.Rules)
	p.Query.Page = store.Page{Cursor: q.field("cursor"), Limit: incidentRows + 1}
	for _, p.Query.Status = range p.wantedStatuses() {
		found, err := q.DB.Incidents(q.ctx, p.Query)
		if err != nil {
			return err
		}
		p.Incidents = append(p.Incidents, found...)
	}
	more := len(p.Incidents) > incidentRows
	p.Incidents = newest(p.Incidents, incidentRows)
	if more {
		p.Next = p.Incidents[incidentRows-1].ID
	}
	return q.show("incidents", p)
}

type incidentPage struct {
	*frame
	Advice string
	history
	Incident incident.Incident
	// Evidence is the attempt that raised the incident, unless it has been pruned.
	Evidence      *login.Event
	Client        client
	AccountStatus accountStatus
	Campaign      *campaign
	Case          *cases.Record
}

func (q *request) findIncident() (incident.Incident, error) {
	inc, err := q.DB.Incident(q.ctx, login.Text(q.r.PathValue("id")))
	if err != nil {
		return inc, fmt.Errorf("an incident with that id: %w", err)
	}
	return inc, nil
}

func (q *request) incident() error {
	inc, err := q.findIncident()
	if err != nil {
		return err
	}
	p := incidentPage{frame: q.frame("incidents"), Incident: inc, Advice: q.Rules.Advice(inc.Rule)}
	p.Client.frame, p.AccountStatus.frame = p.frame, p.frame
	if inc.CaseID != "" {
		err := q.DB.View(q.ctx, func(tx *store.Tx) error {
			p.Case = casestore.Load(tx, inc.CaseID)
			return nil
		})
		if err != nil {
			return err
		}
	}
	if inc.Rule == campaignRule {
		if p.Campaign, err = q.campaign(&inc); err != nil {
			return err
		}
		return q.show("incident", p)
	}
	// A lock by an operator has no attempt, and an old incident's attempt may have been pruned.
	kind, name, _ := strings.Cut(inc.Resource, "/")
	who := &login.Event{Principal: login.Principal{Type: login.PrincipalType(kind), User: name, Account: inc.Account}}
	if inc.Meta.AttemptID != "" {
		if e, err := q.DB.Attempt(q.ctx, inc.Meta.AttemptID); err == nil {
			p.Evidence, who = &e, &e
		} else if !errors.Is(err, store.ErrNotFound) {
			return err
		}
	}
	var f filter
	f.Since, f.Until, f.Cursor = inc.FirstSeen, inc.LastSeen.Add(time.Millisecond), q.field("cursor")
	if strings.HasPrefix(pageOf(inc.Resource), "/admin/address") {
		f.Client = name
	} else if inc.Resource != "" {
		f.Resources = []string{inc.Resource}
		p.AccountStatus, err = q.accountStatus(p.frame, who)
	}
	var historyErr, clientErr error
	if inc.Resource != "" {
		p.history, historyErr = q.history(f, evidenceRows)
	}
	p.Client, clientErr = q.client(p.frame, inc.Meta.IP)
	p.Client.AtAWS = who.AtAWS() || inc.Account != ""
	if err := errors.Join(err, historyErr, clientErr); err != nil {
		return err
	}
	return q.show("incident", p)
}

func (q *request) retry() error {
	id := login.Text(q.r.PathValue("id"))
	action, err := store.Do(q.ctx, q.DB, func(tx *store.Tx) (incident.Action, error) {
		action, err := q.Queue.Retry(tx, id, q.field("action"))
		audit.Record(tx, q.entry("retry", id, action.Detail))
		return action, err
	})
	if err != nil {
		return err
	}
	return q.finish("good", "trying again to "+action.Detail)
}
