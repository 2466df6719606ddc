// Package sqlstore keeps the store in a SQL database. Start at [OpenSQLite] or
// [OpenPostgres]. The two share their SQL, and differ in how transactions keep
// out of each other's way.
package sqlstore

import "context"

// statement is SQL that both databases take. Values always go in as arguments,
// so there are only so many texts, and each is prepared once.
type statement struct {
	sql  string
	args []any
	each func(scanner) error // called for each row; nil when there are none
}

type scanner interface{ Scan(dest ...any) error }

func command(sql string, args ...any) statement { return statement{sql: sql, args: args} }

// into has a statement's one column scanned into value, row after row.
func into[T any](s statement, value *T) statement {
	s.each = func(row scanner) error { return row.Scan(value) }
	return s
}

// runner is a connection or a pool. It runs statements in order, in one round
// trip where there is a network, and stops at the first that fails.
type runner interface {
	run(ctx context.Context, statements ...statement) error
}
