package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/dynamo"
	"github.com/knockwatch/knockwatch/internal/store/sqlstore"
)

// backend opens the configured store. It creates a SQLite file and SQL tables if they are missing.
func (sh *shell) backend(cfg *config.Config) (store.Backend, error) {
	switch {
	case cfg.Postgres():
		return sqlstore.OpenPostgres(sh.ctx, cfg.Store)
	case cfg.DynamoTable() != "":
		table, err := sh.table(cfg)
		if err != nil {
			return nil, err
		}
		return table, table.Check(sh.ctx)
	}
	return sqlstore.OpenSQLite(sh.ctx, cfg.Store)
}

// unmigratedBackend opens the store for reading. It leaves SQL tables as they are, because
// an earlier version may still be serving from them, and could not start again after a migration.
func (sh *shell) unmigratedBackend(cfg *config.Config) (store.Backend, error) {
	switch {
	case cfg.Postgres():
		return sqlstore.ReadPostgres(sh.ctx, cfg.Store)
	case cfg.DynamoTable() != "":
		return sh.backend(cfg)
	}
	return sqlstore.ReadSQLite(cfg.Store)
}

func (sh *shell) table(cfg *config.Config) (*dynamo.Store, error) {
	aws := app.LoadAWS()
	if aws.Region == "" {
		return nil, usageError{errors.New("a DynamoDB store needs a Region; set AWS_REGION, or choose a profile that has one")}
	}
	return dynamo.Open(sh.ctx, aws, app.DynamoOptions(cfg))
}

type storeFlag struct {
	Store string `placeholder:"STORE" help:"A SQLite file (default knockwatch.db), postgres://… or dynamodb://TABLE."`
}

func (f storeFlag) settings(sh *shell) (*config.Config, error) {
	return sh.settings(map[string]string{"store": f.Store})
}

// again returns the --store flag for a suggested command line, without any password.
func (f storeFlag) again(cfg *config.Config) string {
	switch {
	case f.Store == "":
		return ""
	case cfg.Postgres():
		return ` --store "$THE_SAME_URL"`
	}
	return fmt.Sprintf(" --store %q", f.Store)
}

// with runs fn on a store that exists. Creating a file here would hide a wrong
// folder or a forgotten --store behind an empty list.
func (f storeFlag) with(sh *shell, fn func(*app.App) error) error {
	cfg, err := f.settings(sh)
	if err != nil {
		return err
	}
	if databaseMissing(cfg) {
		return fmt.Errorf("there is no database %s; serve creates it, and --store or --config names another", cfg.Store)
	}
	return sh.with(cfg, fn)
}

func (sh *shell) with(cfg *config.Config, fn func(*app.App) error) error {
	backend, err := sh.backend(cfg)
	if err != nil {
		return err
	}
	a, err := app.New(cfg, backend, sh.logger(cfg), time.Now)
	if err != nil {
		return err
	}
	return errors.Join(fn(a), a.Close())
}

type storeCmd struct {
	Create storeCreateCmd `cmd:"" help:"Create the DynamoDB table, or create or upgrade the SQL tables."`
}

type storeCreateCmd struct{ storeFlag }

func (c *storeCreateCmd) Run(sh *shell) error {
	cfg, err := c.settings(sh)
	if err != nil {
		return err
	}
	if cfg.DynamoTable() != "" {
		table, err := sh.table(cfg)
		if err == nil {
			err = table.Create(sh.ctx)
		}
		if err != nil {
			return err
		}
	}
	return sh.with(cfg, func(*app.App) error {
		sh.say("The store is ready.")
		return nil
	})
}
