package admin

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/audit"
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
	statuses   = []incident.Status{incident.New, incident.Acknowledged, incident.Resolved, incident.FalsePositive}
	severities = []incident.Severity{incident.Critical, incident.High, incident.Medium, incident.Low}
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

func (q *request) incidents() error {
	p := incidentsPage{frame: q.frame("incidents"), Status: strings.ToUpper(q.field("status")), Statuses: statuses, Severities: severities, Rules: ruleIDs(q.Rules)}
	p.Query = store.IncidentQuery{
		Page: store.Page{Cursor: q.field("cursor"), Limit: incidentRows + 1},
		Rule: q.field("rule"), Resource: resourceName(q.r.FormValue("resource")), Severity: incident.Severity(strings.ToUpper(q.field("severity"))),
	}
	if network, err := block.ParseTarget(p.Query.Resource); err == nil {
		p.Query.Resource = "ip/" + login.FormatNetwork(login.Client(network.Addr()))
	} else if !strings.Contains(p.Query.Resource, "/") {
		named, err := q.accountsNamed(p.Query.Resource)
		if err != nil {
			return err
		}
		if len(named) > 0 {
			p.Query.Resource = named[0]
		}
	}
	wanted := []incident.Status{incident.Status(p.Status)}
	if p.Status == "OPEN" {
		wanted = statuses[:2]
	}
	for _, p.Query.Status = range wanted {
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
	if err := errors.Join(err, historyErr, clientErr); err != nil {
		return err
	}
	return q.show("incident", p)
}

// review sets the status or the note of the incidents that the form names.
func (q *request) review() error {
	var change incident.Change
	var details []string
	if status := q.field("status"); status != "" {
		change.Status = new(incident.Status)
		if err := change.Status.UnmarshalText([]byte(status)); err != nil {
			return refuse(err)
		}
		details = append(details, "status "+string(*change.Status))
	}
	if q.r.Form.Has("note") {
		note := strings.ReplaceAll(q.r.FormValue("note"), "\r\n", "\n")
		if len(note) > login.MaxField {
			return refuse(fmt.Errorf("the note is over %d bytes; go back to shorten it", login.MaxField))
		}
		change.Note = &note
		details = append(details, "note: "+note)
	}
	ids := q.r.Form["id"]
	if len(ids) == 0 || len(ids) > incidentRows || len(details) == 0 {
		return account.Refusal("tick the incidents to change")
	}
	for _, id := range ids {
		if _, err := q.Engine.Review(q.ctx, login.Text(id), change); err != nil {
			return err
		}
		q.record("review", id, strings.Join(details, ", "))
	}
	if change.Status == nil {
		return q.finish("good", "the note is saved")
	}
	return q.finish("good", "marked as "+strings.ToLower(words(*change.Status)))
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
