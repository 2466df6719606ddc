package sqlstore

import (
	"context"
	"database/sql"
	"sync"
)

// preparer is a pool of SQLite connections, or one of them.
type preparer interface {
	PrepareContext(ctx context.Context, query string) (*sql.Stmt, error)
}

// sqliteConn is a [runner] that prepares each statement once.
type sqliteConn struct {
	conn preparer
	// ignoreCancel ignores cancellation: an interrupt could roll back others' transactions.
	ignoreCancel bool

	mu       sync.Mutex
	prepared map[string]*sql.Stmt
}

func (c *sqliteConn) run(ctx context.Context, statements ...statement) error {
	if c.ignoreCancel {
		ctx = context.Background()
	}
	for _, s := range statements {
		stmt, err := c.prepare(ctx, s.sql)
		if err != nil {
			return err
		}
		if s.each == nil {
			_, err = stmt.ExecContext(ctx, s.args...)
		} else {
			err = query(ctx, stmt, s)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func query(ctx context.Context, stmt *sql.Stmt, s statement) error {
	rows, err := stmt.QueryContext(ctx, s.args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := s.each(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

func (c *sqliteConn) prepare(ctx context.Context, query string) (*sql.Stmt, error) {
	c.mu.Lock()
	stmt := c.prepared[query]
	c.mu.Unlock()
	if stmt != nil {
		return stmt, nil
	}
	stmt, err := c.conn.PrepareContext(ctx, query)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if first := c.prepared[query]; first != nil {
		return first, stmt.Close()
	}
	if c.prepared == nil {
		c.prepared = map[string]*sql.Stmt{}
	}
	c.prepared[query] = stmt
	return stmt, nil
}

func (c *sqliteConn) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, stmt := range c.prepared {
		stmt.Close()
	}
}
