package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"

	"github.com/knockwatch/knockwatch/internal/store"
)

var errClosed = errors.New("the store is closed")

// writer is the one goroutine that writes. It commits the transactions that are
// waiting as a group, so that they share one sync to disk, and one read and one
// write of each row that they have in common.
type writer struct {
	work    chan *task
	closing chan struct{}
	log     *checkpointer
	running sync.WaitGroup
}

// task is a transaction, which can fail alone, or maintenance that needs the
// connection, whose error fails its whole group.
type task struct {
	transaction func(store.Reader) (*store.Changes, error)
	maintenance func(runner) error

	refused error
	crash   string // the transaction's panic, for its caller's goroutine
	done    chan error
}

func startWriter(conn *sql.Conn, log *checkpointer) *writer {
	w := &writer{work: make(chan *task), closing: make(chan struct{}), log: log}
	w.running.Go(func() { w.serve(conn) })
	w.running.Go(func() { log.run(w.closing) })
	return w
}

func (w *writer) stop() {
	close(w.closing)
	w.running.Wait()
}

// run runs the statements as a maintenance task.
func (w *writer) run(ctx context.Context, statements ...statement) error {
	return w.submit(ctx, &task{maintenance: func(db runner) error { return db.run(ctx, statements...) }})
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
	err := <-t.done // past this point the caller must learn whether the commit succeeded
	if t.crash != "" {
		panic(t.crash)
	}
	return err
}

// serve commits groups of tasks until the writer is stopped.
func (w *writer) serve(conn *sql.Conn) {
	db := &sqliteConn{conn: conn, ignoreCancel: true}
	defer conn.Close()
	defer db.close()
	cache := &rowCache{}
	for {
		select {
		case <-w.closing:
			return
		case first := <-w.work:
			w.log.finish(db)
			w.commitGroup(db, cache, first)
		}
	}
}

func (w *writer) commitGroup(db runner, cache *rowCache, first *task) {
	g := &group{view: newView(db), places: map[ref]int{}, counts: map[store.Counter]int64{}}
	g.cache = cache
	err := g.commit(db, first, w.work)
	if err != nil {
		_ = db.run(context.Background(), command(`ROLLBACK`)) // fails when SQLite has rolled back by itself
		err = fmt.Errorf("write to the database: %w", err)
	}
	w.log.logged(len(g.statements))
	for _, t := range g.tasks {
		t.done <- cmp.Or(err, t.refused)
	}
	if err == nil && g.maintenance() == nil {
		cache.add(g.seen)
	} else {
		*cache = rowCache{}
	}
}
