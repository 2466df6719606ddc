package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/store"
)

type incidentsCmd struct {
	ID string `arg:"" optional:"" help:"Show only this incident."`
	storeFlag
	Format string `enum:"table,json,jsonl,csv" default:"table" help:"One of ${enum}."`
	rangeFlags
	Rule      string            `help:"Only incidents of this rule."`
	Resource  string            `help:"Only about this account or address, such as iamuser/alice."`
	Severity  incident.Severity `help:"Only incidents of this severity."`
	Status    incident.Status   `help:"Only incidents with this status."`
	Limit     int               `default:"100" help:"How many of the newest to list."`
	SetStatus *incident.Status  `placeholder:"STATUS" help:"With an id: make it new, acknowledged, resolved or false_positive."`
	SetNote   *string           `placeholder:"TEXT" help:"With an id: set its note."`
}

func (c *incidentsCmd) Run(sh *shell) error {
	change := incident.Change{Status: c.SetStatus, Note: c.SetNote}
	switch {
	case c.ID == "" && change != incident.Change{}:
		return usageError{errors.New("--set-status and --set-note need an incident's id")}
	case c.SetNote != nil && len(*c.SetNote) > login.MaxField:
		return usageError{fmt.Errorf("--set-note takes up to %d bytes", login.MaxField)}
	case c.Limit < 1:
		return usageError{errors.New("--limit must be 1 or more")}
	}
	return c.with(sh, func(a *app.App) error {
		incidents, err := c.find(sh, a, change)
		if err != nil {
			return err
		}
		report.WorstFirst(incidents)
		return report.Report{Incidents: incidents, Advice: a.Config.Rules.Advice}.Write(sh.stdout, c.Format)
	})
}

func (c *incidentsCmd) find(sh *shell, a *app.App, change incident.Change) ([]incident.Incident, error) {
	if change != (incident.Change{}) {
		inc, err := a.Engine.Review(sh.ctx, c.ID, change)
		if err != nil {
			return nil, err
		}
		sh.audit(a, "review", inc.ID, string(inc.Status))
	}
	if c.ID != "" {
		inc, err := a.DB.Incident(sh.ctx, c.ID)
		if err != nil {
			return nil, fmt.Errorf("incident %s: %w", c.ID, err)
		}
		return []incident.Incident{inc}, nil
	}
	since, until, err := c.bounds(a.Config)
	if err != nil {
		return nil, err
	}
	incidents, err := a.DB.Incidents(sh.ctx, store.IncidentQuery{
		Page: store.Page{Since: since, Until: until, Limit: c.Limit},
		Rule: c.Rule, Resource: strings.ToLower(c.Resource), Severity: c.Severity, Status: c.Status,
	})
	if len(incidents) == c.Limit {
		sh.tell("note: these are the newest %d; --limit lists more", c.Limit)
	}
	return incidents, err
}
