package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"

	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// maxGroup and maxGroupRows bound how long the first of a group waits for the last.
	maxGroup     = 256
	maxGroupRows = 4096
	// checkpointRows rows change some thousand pages.
	checkpointRows = 1000
)

var errClosed = errors.New("the store is closed")

// writer is the one goroutine that writes. It commits the transactions that are
// waiting as a group, so that they share one sync to disk, and one read and one
// write of each row that they have in common.
type writer struct {
	work    chan *task
	closing chan struct{}
	// logged asks for a checkpoint.
	logged  chan struct{}
	running sync.WaitGroup
}

// task is a transaction, which can fail alone, or a chore that needs the
// connection, whose error fails its whole group.
type task struct {
	transaction func(store.Reader) (*store.Changes, error)
	chore       func(runner) error

	refused error
	crash   string // the transaction's panic, for its caller's goroutine
	done    chan error
}

func startWriter(conn *sql.Conn, pool *sql.DB) *writer {
	w := &writer{work: make(chan *task), closing: make(chan struct{}), logged: make(chan struct{}, 1)}
	w.running.Go(func() { w.serve(conn) })
	w.running.Go(func() { w.checkpoint(pool) })
	return w
}

func (w *writer) stop() {
	close(w.closing)
	w.running.Wait()
}

// checkpoint copies the log into the database while the writer goes on. That
// leaves little for the writer's own checkpoints, which start the log afresh,
// and which also make up for one here that fails.
func (w *writer) checkpoint(pool *sql.DB) {
	for range w.logged {
		_, _ = pool.Exec(`PRAGMA wal_checkpoint(PASSIVE)`)
	}
}

// run makes a chore of the statements.
func (w *writer) run(ctx context.Context, statements ...statement) error {
	return w.submit(ctx, &task{chore: func(db runner) error { return db.run(ctx, statements...) }})
}

func (w *writer) submit(ctx context.Context, t *task) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	t.done = make(chan error, 1)
	select {
	case w.work <- t:
	case <-ctx.Done():
		return ctx.Err()
	case <-w.closing:
		return errClosed
	}
	err := <-t.done // past this point the caller must learn what came of it
	if t.crash != "" {
		panic(t.crash)
	}
	return err
}

func (w *writer) serve(conn *sql.Conn) {
	db := &sqliteConn{conn: conn, steady: true}
	defer close(w.logged)
	defer conn.Close()
	defer db.close()
	for rows := 0; ; {
		select {
		case <-w.closing:
			return
		case first := <-w.work:
			g := &group{view: newView(db), tasks: []*task{first}, places: map[ref]int{}, counts: map[store.Counter]int64{}}
			err := g.commit(context.Background(), w.work)
			for _, t := range g.tasks {
				if err != nil {
					t.done <- fmt.Errorf("write to the database: %w", err)
				} else {
					t.done <- t.refused
				}
			}
			if rows += len(g.statements); rows >= checkpointRows && len(w.logged) == 0 {
				rows = 0
				w.logged <- struct{}{}
			}
		}
	}
}

// group is one transaction of SQLite's. Its view has its tasks' changes before the database does.
type group struct {
	*view
	tasks      []*task
	statements []statement
	places     map[ref]int // in statements
	counts     map[store.Counter]int64
}

// commit runs its first task and those that come meanwhile. A chore ends the group.
func (g *group) commit(ctx context.Context, more <-chan *task) (err error) {
	if err := g.db.run(ctx, command(`BEGIN IMMEDIATE`)); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			_ = g.db.run(ctx, command(`ROLLBACK`)) // fails when SQLite has rolled back by itself
		}
	}()
	t := g.tasks[0]
	for t != nil && t.chore == nil {
		g.take(t)
		t = g.next(more)
	}
	if g.failure != nil {
		return g.failure // which may have ended the transaction
	}
	if err := g.db.run(ctx, append(g.statements, addCounts(g.counts, 0)...)...); err != nil {
		return err
	}
	if t != nil {
		if err := t.chore(g.db); err != nil {
			return err
		}
	}
	return g.db.run(ctx, command(`COMMIT`))
}

func (g *group) next(more <-chan *task) *task {
	if len(g.tasks) >= maxGroup || len(g.seen) >= maxGroupRows {
		return nil
	}
	select {
	case t := <-more:
		g.tasks = append(g.tasks, t)
		return t
	default:
		return nil
	}
}

func (g *group) take(t *task) {
	defer func() {
		if cause := recover(); cause != nil {
			t.crash = fmt.Sprintf("%v\n%s", cause, debug.Stack())
		}
	}()
	var changes *store.Changes
	var writes []write
	if changes, t.refused = t.transaction(g.view); t.refused == nil {
		writes, t.refused = g.encode(changes)
	}
	if t.refused != nil {
		return
	}
	for _, w := range writes {
		g.seen[w.at] = w.row
		if i, again := g.places[w.at]; again {
			g.statements[i] = w.after(g.statements[i])
		} else {
			g.places[w.at], g.statements = len(g.statements), append(g.statements, w.statement)
		}
	}
	for counter, n := range changes.Counts {
		g.counts[counter] += n
	}
}
