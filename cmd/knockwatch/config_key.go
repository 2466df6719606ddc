package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/app/server"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/store"
)

// keyCheckTimeout is how long config check waits for the store.
const keyCheckTimeout = 10 * time.Second

// checkKey fails if the portal's key is not the one that the store was set up with.
// Settings are often checked away from the server, so a store that cannot be
// reached is only a warning, except with --connect.
func (c *configCheckCmd) checkKey(sh *shell, cfg *config.Config) error {
	key, err := server.ReadKey(cfg)
	if err != nil {
		return fmt.Errorf("the portal's key: %w", err)
	}
	if databaseMissing(cfg) {
		return nil
	}
	ctx, cancel := context.WithTimeout(sh.ctx, keyCheckTimeout)
	defer cancel()
	timed := *sh
	timed.ctx = ctx
	backend, err := timed.unmigratedBackend(cfg)
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err == nil {
		defer backend.Close()
		err = server.CheckKey(ctx, cfg, &account.Accounts{DB: store.New(backend, time.Now), Key: key})
	}
	if err == nil || errors.Is(err, account.ErrKeyMismatch) || c.Connect {
		return err
	}
	sh.tell("warning: the portal's key was not checked, because the store cannot be read: %v", err)
	return nil
}

// databaseMissing reports whether the store is a SQLite file that does not exist yet.
func databaseMissing(cfg *config.Config) bool {
	if cfg.Postgres() || cfg.DynamoTable() != "" {
		return false
	}
	_, err := os.Stat(cfg.Store)
	return errors.Is(err, os.ErrNotExist)
}

type configAcceptKeyCmd struct{ storeFlag }

func (c *configAcceptKeyCmd) Run(sh *shell) error {
	return c.with(sh, func(a *app.App) error {
		key, err := server.ReadKey(a.Config)
		if err != nil {
			return fmt.Errorf("the portal's key: %w", err)
		}
		if key == nil {
			return errors.New("there is no key to accept; set portal.key, or start serve once to have a key file made")
		}
		accounts := server.Accounts(a)
		accounts.Key = key
		affected, err := accounts.AcceptKey(sh.ctx)
		if err != nil {
			return err
		}
		sh.audit(a, "accept key", "portal.key", "")
		sh.say("The store now expects this key.")
		for _, email := range affected {
			sh.say("%s must set up their authenticator app again, after using a recovery code or knockwatch user remove-2fa.", email)
		}
		return nil
	})
}
