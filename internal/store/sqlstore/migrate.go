package sqlstore

import (
	"context"
	"embed"
	"fmt"
)

// A migration that has been released is never edited: add the next number.
//
//go:embed migrations/*.sql
var migrations embed.FS

// migrate brings the schema up to date. It runs inside a transaction, so two
// processes that start at once do not both do it.
func migrate(ctx context.Context, s *session) error {
	if _, err := s.conn.ExecContext(ctx, `CREATE TABLE IF NOT EXISTS knockwatch_migrations (version INTEGER PRIMARY KEY)`); err != nil {
		return err
	}
	var version int
	if err := s.conn.QueryRowContext(ctx, `SELECT COALESCE(MAX(version), 0) FROM knockwatch_migrations`).Scan(&version); err != nil {
		return err
	}
	files, err := migrations.ReadDir("migrations")
	if err != nil {
		return err
	}
	if version > len(files) {
		return fmt.Errorf("it was written by a newer Knockwatch (format %d, and this one knows %d); upgrade, or restore a backup", version, len(files))
	}
	for _, file := range files[version:] {
		script, err := migrations.ReadFile("migrations/" + file.Name())
		if err != nil {
			return err
		}
		if _, err := s.conn.ExecContext(ctx, string(script)); err != nil {
			return fmt.Errorf("migration %s: %w", file.Name(), err)
		}
		version++
		if err := s.exec(ctx, `INSERT INTO knockwatch_migrations VALUES ($1)`, version); err != nil {
			return err
		}
	}
	return nil
}
