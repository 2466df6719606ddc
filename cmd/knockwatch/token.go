package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/token"
)

type tokenCmd struct {
	Create tokenCreateCmd `cmd:"" help:"Make a token and print it. It cannot be shown again."`
	List   tokenListCmd   `cmd:"" help:"List the tokens."`
	Revoke tokenRevokeCmd `cmd:"" help:"Revoke a token."`
}

type tokenCreateCmd struct {
	Name   string        `arg:"" optional:"" help:"What it is for."`
	Scopes []token.Scope `name:"scope" aliases:"scopes" enum:"ingest,read,admin" default:"read" help:"Any of ${enum}, separated by commas."`
	App    *string       `placeholder:"APP" help:"Tie the token to one app: it can neither act on nor read any other."`
	storeFlag
}

func (c *tokenCreateCmd) Run(sh *shell) error {
	onlyApp := ""
	if c.App != nil {
		onlyApp = strings.TrimSpace(*c.App)
		if onlyApp == "" {
			return usageError{errors.New("--app is empty; leave it out to make a token for all apps")}
		}
	}
	cfg, err := c.settings(sh)
	if err != nil {
		return err
	}
	return sh.with(cfg, func(a *app.App) error {
		secret, t, err := token.Create(sh.ctx, a.DB, c.Name, c.Scopes, onlyApp)
		if err == nil {
			sh.auditAccess(a, "create token", t.ID, t.Name)
			sh.say("%s", secret)
		}
		return err
	})
}

type tokenListCmd struct{ storeFlag }

func (c *tokenListCmd) Run(sh *shell) error {
	return c.with(sh, func(a *app.App) error {
		tokens, err := token.List(sh.ctx, a.DB)
		if err != nil {
			return err
		}
		rows := [][]string{{"ID", "SCOPES", "APP", "CREATED", "NAME"}}
		for _, t := range tokens {
			rows = append(rows, []string{t.ID, strings.Trim(fmt.Sprint(t.Scopes), "[]"), cmp.Or(t.App, "(all)"), clock(t.CreatedAt), t.Name})
		}
		return report.Columns(sh.stdout, rows)
	})
}

type tokenRevokeCmd struct {
	ID string `arg:"" help:"The id that token list shows."`
	storeFlag
}

func (c *tokenRevokeCmd) Run(sh *shell) error {
	return c.with(sh, func(a *app.App) error {
		err := token.Revoke(sh.ctx, a.DB, c.ID)
		if err == nil {
			sh.auditAccess(a, "revoke token", c.ID, "")
			sh.say("Revoked %s.", c.ID)
		}
		return err
	})
}
