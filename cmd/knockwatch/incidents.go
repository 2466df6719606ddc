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
	Rule string `help:"Only of this rule."`
	reviewFlags
}

// reviewFlags are what the commands for incidents and for cases have in common.
type reviewFlags struct {
	Format string `enum:"table,json,jsonl,csv" default:"table" help:"One of ${enum}."`
	rangeFlags
	Resource  string            `help:"Only about this account or address, such as iamuser/alice."`
	Severity  incident.Severity `help:"Only of this severity."`
	Status    incident.Status   `help:"Only with this status."`
	Limit     int               `default:"100" help:"How many of the newest to list."`
	SetStatus *incident.Status  `placeholder:"STATUS" help:"With an id: make it new, acknowledged, resolved or false_positive."`
	SetNote   *string           `placeholder:"TEXT" help:"With an id: set its note."`
}

// change checks the flags, and returns the change that they ask for, if any.
func (f *reviewFlags) change(id, whose string) (incident.Change, error) {
	change := incident.Change{Status: f.SetStatus, Note: f.SetNote}
	switch {
	case id == "" && change != incident.Change{}:
		return change, usageError{fmt.Errorf("--set-status and --set-note need %s id", whose)}
	case f.SetNote != nil && len(*f.SetNote) > login.MaxField:
		return change, usageError{fmt.Errorf("--set-note takes up to %d bytes", login.MaxField)}
	case f.Limit < 1:
		return change, usageError{errors.New("--limit must be 1 or more")}
	}
	return change, nil
}

func (f *reviewFlags) noteLimit(sh *shell, listed int) {
	if listed == f.Limit {
		sh.tell("note: these are the newest %d; --limit lists more", f.Limit)
	}
}

func (c *incidentsCmd) Run(sh *shell) error {
	change, err := c.change(c.ID, "an incident's")
	if err != nil {
		return err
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
	c.noteLimit(sh, len(incidents))
	return incidents, err
}
