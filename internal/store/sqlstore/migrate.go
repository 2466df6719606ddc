package sqlstore

import (
	"context"
	"embed"
	"fmt"
	"strings"

	"github.com/knockwatch/knockwatch/internal/store"
)

// A migration that has been released is never edited: add the next number.
//
//go:embed migrations/*.sql
var migrations embed.FS

// migrate brings the schema up to date, passing the SQL through dialect. It runs
// in a transaction that no other process's overlaps.
func migrate(ctx context.Context, db runner, dialect *strings.Replacer) error {
	if err := db.run(ctx, command(`CREATE TABLE IF NOT EXISTS knockwatch_migrations (version INTEGER PRIMARY KEY)`)); err != nil {
		return err
	}
	var version int
	if err := db.run(ctx, into(command(`SELECT COALESCE(MAX(version), 0) FROM knockwatch_migrations`), &version)); err != nil {
		return err
	}
	files, err := migrations.ReadDir("migrations")
	if err != nil {
		return err
	}
	if version > len(files) {
		return fmt.Errorf("it was written by a newer Knockwatch (format %d, and this one knows %d); upgrade, or restore a backup", version, len(files))
	}
	created := version == 0
	for _, file := range files[version:] {
		script, err := migrations.ReadFile("migrations/" + file.Name())
		if err != nil {
			return err
		}
		text := strings.ReplaceAll(dialect.Replace(string(script)), "\r", "")
		for sql := range strings.SplitSeq(strings.TrimSpace(text), ";\n") {
			if err := db.run(ctx, command(sql)); err != nil {
				return fmt.Errorf("migration %s: %w", file.Name(), err)
			}
		}
		version++
		if err := db.run(ctx, command(`INSERT INTO knockwatch_migrations VALUES ($1)`, version)); err != nil {
			return err
		}
	}
	if created {
		return db.run(ctx, changeRecord(store.Origin(), row{}))
	}
	return nil
}
