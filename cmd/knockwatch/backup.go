package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/store/sqlstore"
)

type backupCmd struct {
	File string `arg:"" help:"The file to create."`
	storeFlag
}

func (c *backupCmd) Run(sh *shell) error {
	return c.with(sh, func(a *app.App) error {
		database, ok := a.DB.Backend.(*sqlstore.SQLite)
		if !ok {
			return usageError{errors.New("only a SQLite store can be copied to a file; use pg_dump for PostgreSQL, and point-in-time recovery for DynamoDB")}
		}
		if err := database.Backup(sh.ctx, c.File); err != nil {
			return fmt.Errorf("back up: %w", err)
		}
		sh.say("Wrote %s. To restore it, stop serve and start it with --store %[1]s.", c.File)
		if _, err := os.Stat(a.Config.Store + ".key"); err == nil {
			sh.say("Authenticator apps also need the key in %s.key. Keep a copy of it elsewhere, and restore it as %s.key.", a.Config.Store, c.File)
		}
		return nil
	})
}
