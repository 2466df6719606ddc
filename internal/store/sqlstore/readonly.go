package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

var errReadOnly = errors.New("the store was opened only for reading")

// ReadOnly is a [store.Backend] that neither migrates nor writes its database, so an
// earlier version can go on using it. The tables may be in an older format than this version's.
type ReadOnly struct {
	reads
	close func() error
}

// ReadSQLite opens an existing database for reading.
func ReadSQLite(path string) (*ReadOnly, error) {
	// Not mode=ro, which would leave the WAL's files behind.
	pool, err := sql.Open("sqlite", sqliteURL(path)+"&mode=rw&_pragma=query_only(1)")
	if err != nil {
		return nil, err
	}
	conn := &sqliteConn{conn: pool}
	return &ReadOnly{reads{conn}, func() error {
		conn.close()
		return pool.Close()
	}}, nil
}

// ReadPostgres connects to a database for reading. It returns [store.ErrNotFound] if that has no tables yet.
func ReadPostgres(ctx context.Context, url string) (*ReadOnly, error) {
	p, err := connectPostgres(ctx, url, func(p *Postgres, ctx context.Context) error {
		var hasTables bool
		err := p.db.run(ctx, into(command(`SELECT to_regclass('records') IS NOT NULL`), &hasTables))
		if err == nil && !hasTables {
			return store.ErrNotFound
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return &ReadOnly{p.reads, p.Close}, nil
}

// Transact implements [store.Backend], and always fails.
func (*ReadOnly) Transact(context.Context, func(store.Reader) (*store.Changes, error)) error {
	return errReadOnly
}

// Prune implements [store.Backend], and always fails.
func (*ReadOnly) Prune(context.Context, time.Time) error { return errReadOnly }

// BatchSize implements [store.Backend].
func (*ReadOnly) BatchSize() int { return 1 }

// Close implements [store.Backend].
func (r *ReadOnly) Close() error { return r.close() }
