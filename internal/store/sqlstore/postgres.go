package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	defaultConnections = 16
	connectTimeout     = 5 * time.Second
	// answerTimeout is how long to wait for a server that has stopped answering.
	answerTimeout = 30 * time.Second
)

// Postgres is a [store.Backend] that any number of machines can share.
type Postgres struct {
	reads
	pool *pgxpool.Pool
}

// OpenPostgres connects to the database at a postgres:// URL and migrates it.
// No error contains the URL's password.
func OpenPostgres(ctx context.Context, url string) (*Postgres, error) {
	return connectPostgres(ctx, url, (*Postgres).migrate)
}

// connectPostgres connects to a database and runs prepare on it.
func connectPostgres(ctx context.Context, url string, prepare func(*Postgres, context.Context) error) (*Postgres, error) {
	cfg, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, urlError(err)
	}
	if !strings.Contains(url, "pool_max_conns=") {
		cfg.MaxConns = defaultConnections
	}
	c := cfg.ConnConfig
	c.ConnectTimeout = cmp.Or(c.ConnectTimeout, connectTimeout)
	c.RuntimeParams["application_name"] = cmp.Or(c.RuntimeParams["application_name"], "knockwatch")
	pool, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), cfg)
	if err != nil {
		return nil, err
	}
	p := &Postgres{reads{postgresConn{conn: pool}}, pool}
	if err := prepare(p, ctx); err != nil {
		pool.Close()
		return nil, fmt.Errorf("open the PostgreSQL database %s on %s: %w", cmp.Or(c.Database, c.User), net.JoinHostPort(c.Host, strconv.Itoa(int(c.Port))), err)
	}
	return p, nil
}

// urlError keeps the end of the driver's message, which names the parameter,
// and drops its quotation of the URL.
func urlError(err error) error {
	_, cause, _ := strings.Cut(err.Error(), "`: ")
	if cause == "" || strings.ContainsAny(cause, "`@") || strings.Contains(cause, "URL") || strings.Contains(cause, "://") {
		cause = "write postgres://USER:PASSWORD@HOST:PORT/DATABASE"
	}
	return errors.New("the PostgreSQL URL is not valid: " + cause)
}

func (p *Postgres) migrate(ctx context.Context) error {
	return pgx.BeginTxFunc(ctx, p.pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock($1, -1)`, lockSpace); err != nil {
			return err
		}
		return migrate(ctx, postgresConn{conn: tx, noTimeout: true}, strings.NewReplacer())
	})
}

// BatchSize implements [store.Backend]. A larger batch would hold most of the
// locks, and logins would wait for it.
func (p *Postgres) BatchSize() int { return 100 }

// Prune implements [store.Backend]. It skips the rows that others are changing.
func (p *Postgres) Prune(ctx context.Context, now time.Time) error {
	return prune(ctx, p.db, now, "FOR UPDATE SKIP LOCKED")
}

// Close waits for the transactions under way.
func (p *Postgres) Close() error {
	p.pool.Close()
	return nil
}

// Transact implements [store.Backend].
func (p *Postgres) Transact(ctx context.Context, fn func(store.Reader) (*store.Changes, error)) error {
	waiting, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	conn, err := p.pool.Acquire(waiting)
	if err != nil {
		return fmt.Errorf("reach the database: %w", err)
	}
	defer conn.Release() // which closes one that is left in a transaction
	t := &postgresTx{view: newView(postgresConn{conn: conn})}
	return t.run(ctx, fn)
}

// postgresConn is a [runner].
type postgresConn struct {
	conn interface {
		SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	}
	// noTimeout waits for as long as a statement takes, since a migration may rewrite a table.
	noTimeout bool
}

func (c postgresConn) run(ctx context.Context, statements ...statement) error {
	if !c.noTimeout {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, answerTimeout)
		defer cancel()
	}
	var batch pgx.Batch
	for _, s := range statements {
		queued := batch.Queue(s.sql, s.args...)
		if s.each == nil {
			continue
		}
		queued.Query(func(rows pgx.Rows) error {
			for rows.Next() {
				if err := s.each(rows); err != nil {
					return err
				}
			}
			return rows.Err()
		})
	}
	return c.conn.SendBatch(ctx, &batch).Close()
}
