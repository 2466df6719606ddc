package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/store/sqlstore"
)

// open builds the app on the configured store, which it creates if need be.
func (sh *shell) open(cfg *config.Config) (*app.App, error) {
	backend, err := sqlstore.OpenSQLite(sh.ctx, cfg.Store)
	if err != nil {
		return nil, err
	}
	return app.New(cfg, backend, sh.logger(cfg), time.Now)
}

type storeFlag struct {
	Store string `placeholder:"FILE" help:"The SQLite database (default knockwatch.db)."`
}

// with runs fn on a store that exists. Creating one here would hide a wrong
// folder or a forgotten --store behind an empty list.
func (f storeFlag) with(sh *shell, fn func(*app.App) error) error {
	cfg, err := sh.settings(map[string]string{"store": f.Store})
	if err != nil {
		return err
	}
	if _, err := os.Stat(cfg.Store); errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("there is no database %s; serve creates it, and --store or --config names another", cfg.Store)
	}
	return sh.with(cfg, fn)
}

func (sh *shell) with(cfg *config.Config, fn func(*app.App) error) error {
	a, err := sh.open(cfg)
	if err != nil {
		return err
	}
	return errors.Join(fn(a), a.Close())
}
