package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/store"
)

type casesCmd struct {
	ID string `arg:"" optional:"" help:"Show only this case, with its timeline and next steps."`
	storeFlag
	Verdict cases.Verdict `help:"Only with this verdict: takeover, exposed, attack or unusual."`
	reviewFlags
}

func (c *casesCmd) Run(sh *shell) error {
	change, err := c.change(c.ID, "a case's")
	if err != nil {
		return err
	}
	return c.with(sh, func(a *app.App) error {
		found, err := c.find(sh, a, change)
		if err != nil {
			return err
		}
		slices.SortFunc(found, cases.WorstFirst)
		return report.CaseList{Cases: found, Full: c.ID != ""}.Write(sh.stdout, c.Format)
	})
}

func (c *casesCmd) find(sh *shell, a *app.App, change incident.Change) ([]cases.Case, error) {
	if change != (incident.Change{}) {
		changed, err := a.Cases.Review(sh.ctx, c.ID, change)
		if err != nil {
			return nil, err
		}
		sh.audit(a, "review", changed.ID, string(changed.Status))
	}
	if c.ID != "" {
		one, err := a.Cases.Get(sh.ctx, c.ID)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", c.ID, err)
		}
		return []cases.Case{one}, nil
	}
	since, until, err := c.bounds(a.Config)
	if err != nil {
		return nil, err
	}
	found, err := a.Cases.List(sh.ctx, casestore.Query{
		Page:    store.Page{Since: since, Until: until, Limit: c.Limit},
		Verdict: c.Verdict, Resource: strings.ToLower(c.Resource), Severity: c.Severity, Status: c.Status,
	})
	c.noteLimit(sh, len(found))
	return found, err
}
