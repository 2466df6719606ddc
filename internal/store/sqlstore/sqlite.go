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
// Reads go to a pool, and writes to one [writer]. A process opens the file once:
// closing one store would drop the locks of another.
type SQLite struct {
	reads
	pool    *sql.DB
	readers *sqliteConn
	writer  *writer
}

// writerSettings give the one connection that writes a page cache of 44 MB, which takes
// twice that in memory, and have it checkpoint a WAL of 40 MB if the [checkpointer] has not.
const writerSettings = `PRAGMA cache_size = -44000; PRAGMA wal_autocheckpoint = 10000`

var sqliteDialect = strings.NewReplacer(` COLLATE "C"`, "")

// OpenSQLite opens the database at path, creating it readable only by its owner
// if it does not exist, and migrates it.
func OpenSQLite(ctx context.Context, path string) (*SQLite, error) {
	s, err := openSQLite(ctx, path)
	if err != nil {
		return nil, fmt.Errorf("open the database %s: %w", path, err)
	}
	return s, nil
}

func sqliteURL(path string) string {
	return "file:" + (&url.URL{Path: filepath.ToSlash(filepath.Clean(path))}).EscapedPath() + "?_pragma=busy_timeout(30000)"
}

func openSQLite(ctx context.Context, path string) (*SQLite, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	if err := create(path); err != nil && !errors.Is(err, os.ErrExist) {
		return nil, err
	}
	pool, err := sql.Open("sqlite", sqliteURL(path)+"&_pragma=synchronous(FULL)&_pragma=journal_size_limit(67108864)")
	if err != nil {
		return nil, err
	}
	pool.SetMaxOpenConns(8)
	pool.SetMaxIdleConns(8)
	conn, err := pool.Conn(ctx)
	if err != nil {
		return nil, errors.Join(err, pool.Close())
	}
	readers := &sqliteConn{conn: pool}
	log, err := newCheckpointer(readers, path)
	if err != nil {
		return nil, errors.Join(err, conn.Close(), pool.Close())
	}
	s := &SQLite{reads{readers}, pool, readers, startWriter(conn, log)}
	if err = s.enableWAL(ctx); err == nil {
		_, err = conn.ExecContext(ctx, writerSettings)
	}
	if err == nil {
		err = s.writer.submit(ctx, &task{maintenance: func(db runner) error { return migrate(ctx, db, sqliteDialect) }})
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

// enableWAL refuses another program's database, and turns on write-ahead logging.
func (s *SQLite) enableWAL(ctx context.Context) error {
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
	return s.writer.submit(ctx, &task{transaction: fn})
}

// BatchSize implements [store.Backend].
func (s *SQLite) BatchSize() int { return 1000 }

// Prune implements [store.Backend].
func (s *SQLite) Prune(ctx context.Context, now time.Time) error {
	return prune(ctx, s.writer, now, "")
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
	s.writer.stop()
	s.readers.close()
	err := s.pool.Close()
	if s.pool.Stats().OpenConnections > 0 {
		return err // a read goes on, and closing the checkpointer's file would drop its lock
	}
	return errors.Join(err, s.writer.log.file.Close())
}
