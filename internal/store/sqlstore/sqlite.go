// Package sqlstore keeps the store in a SQL database. Start at [OpenSQLite].
package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/knockwatch/knockwatch/internal/store"
)

// SQLite is a [store.Backend] in one file, which several processes may share.
// Reads go to a pool. One goroutine writes, and commits the transactions that
// are waiting as a group, so that they share one sync to disk.
type SQLite struct {
	*session
	pool    *sql.DB
	work    chan *task
	closing chan struct{}
	closed  chan struct{}
}

// task is one transaction. It sets refused to fail alone, before it has written
// anything; an error that it returns fails its whole group.
type task struct {
	run     func(context.Context, *session) error
	refused error
	done    chan error
}

const maxGroup = 256

var errClosed = errors.New("the store is closed")

// OpenSQLite opens the database at path, creating it for its owner's eyes only
// if it is not there, and migrates it.
func OpenSQLite(ctx context.Context, path string) (*SQLite, error) {
	s, err := openSQLite(ctx, path)
	if err != nil {
		return nil, fmt.Errorf("open the database %s: %w", path, err)
	}
	return s, nil
}

func openSQLite(ctx context.Context, path string) (*SQLite, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	if err := create(path); err != nil && !errors.Is(err, os.ErrExist) {
		return nil, err
	}
	escaped := (&url.URL{Path: filepath.ToSlash(filepath.Clean(path))}).EscapedPath()
	pool, err := sql.Open("sqlite", "file:"+escaped+"?_pragma=busy_timeout(30000)&_pragma=synchronous(FULL)&_pragma=journal_size_limit(67108864)")
	if err != nil {
		return nil, err
	}
	pool.SetMaxOpenConns(8)
	pool.SetMaxIdleConns(8)
	writer, err := pool.Conn(ctx)
	if err != nil {
		pool.Close()
		return nil, err
	}
	s := &SQLite{session: newSession(pool), pool: pool, work: make(chan *task), closing: make(chan struct{}), closed: make(chan struct{})}
	go s.write(writer)
	if err = s.adopt(ctx); err == nil {
		err = s.submit(ctx, &task{run: migrate})
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// create makes an empty file. It never opens one that exists, because closing
// it would drop the locks that SQLite holds on it in this process.
func create(path string) error {
	f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	return f.Close()
}

// adopt refuses another program's database, and turns on write-ahead logging.
func (s *SQLite) adopt(ctx context.Context) error {
	var tables string
	if err := s.pool.QueryRowContext(ctx, `SELECT COALESCE(group_concat(name), '') FROM sqlite_schema`).Scan(&tables); err != nil {
		return err
	}
	if tables != "" && !strings.Contains(tables, "knockwatch_migrations") {
		return errors.New("it belongs to another program; choose another file with --store")
	}
	// The change of mode does not wait for other processes, as statements do.
	for tries := 0; ; tries++ {
		_, err := s.pool.ExecContext(ctx, `PRAGMA journal_mode = WAL`)
		if e, ok := errors.AsType[*sqlite.Error](err); !ok || e.Code()&0xff != sqlite3.SQLITE_BUSY || tries == 100 {
			return err
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// Transact implements [store.Backend].
func (s *SQLite) Transact(ctx context.Context, fn func(store.Reader) (*store.Changes, error)) error {
	t := &task{}
	t.run = func(ctx context.Context, w *session) error {
		var changes *store.Changes
		if changes, t.refused = fn(uninterrupted{w}); t.refused == nil {
			return w.apply(ctx, changes)
		}
		return nil
	}
	return s.submit(ctx, t)
}

// BatchSize implements [store.Backend].
func (s *SQLite) BatchSize() int { return 1000 }

// Prune implements [store.Backend].
func (s *SQLite) Prune(ctx context.Context, now time.Time) (err error) {
	for more := true; more && err == nil; {
		err = s.submit(ctx, &task{run: func(ctx context.Context, w *session) (err error) {
			more, err = w.pruneSome(ctx, now)
			return err
		}})
	}
	return err
}

// Backup writes a consistent copy of the database to a new file, also while
// others write.
func (s *SQLite) Backup(ctx context.Context, path string) error {
	if err := create(path); err != nil {
		return err
	}
	if _, err := s.pool.ExecContext(ctx, `VACUUM INTO $1`, path); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

// Close waits for the transactions under way.
func (s *SQLite) Close() error {
	close(s.closing)
	<-s.closed
	s.close()
	return s.pool.Close()
}

func (s *SQLite) submit(ctx context.Context, t *task) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	t.done = make(chan error, 1)
	select {
	case s.work <- t:
		return <-t.done // past this point the caller must learn what came of it
	case <-ctx.Done():
		return ctx.Err()
	case <-s.closing:
		return errClosed
	}
}

func (s *SQLite) write(conn *sql.Conn) {
	w := newSession(conn)
	defer close(s.closed)
	defer conn.Close()
	defer w.close()
	for {
		select {
		case <-s.closing:
			return
		case first := <-s.work:
			group := s.gather(first)
			err := commit(context.Background(), w, group)
			for _, t := range group {
				if err != nil {
					t.done <- fmt.Errorf("write to the database: %w", err)
				} else {
					t.done <- t.refused
				}
			}
		}
	}
}

func (s *SQLite) gather(first *task) []*task {
	group := []*task{first}
	for len(group) < maxGroup {
		select {
		case t := <-s.work:
			group = append(group, t)
		default:
			return group
		}
	}
	return group
}

func commit(ctx context.Context, w *session, group []*task) (err error) {
	if err := w.exec(ctx, `BEGIN IMMEDIATE`); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			_ = w.exec(ctx, `ROLLBACK`) // fails when SQLite has rolled back by itself
		}
	}()
	for _, t := range group {
		if err := t.run(ctx, w); err != nil {
			return err
		}
	}
	return w.exec(ctx, `COMMIT`)
}
