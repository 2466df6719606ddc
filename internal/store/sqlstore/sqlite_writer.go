package sqlstore

import (
	"context"
	"database/sql"
	"errors"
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

func startWriter(conn, side *sql.Conn, log *checkpointer) *writer {
	w := &writer{work: make(chan *task), closing: make(chan struct{}), log: log}
	w.running.Go(func() { w.serve(conn, side) })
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

// serve commits on conn. While one group is being written, it runs the
// transactions of the next, which read on side.
func (w *writer) serve(conn, side *sql.Conn) {
	db, ahead := &sqliteConn{conn: conn, ignoreCancel: true}, &sqliteConn{conn: side, ignoreCancel: true}
	defer conn.Close()
	defer db.close()
	defer side.Close()
	defer ahead.close()
	last := &group{known: &rowCache{}, err: errClosed, written: make(chan struct{})} // nothing is known yet
	close(last.written)
	for {
		select {
		case <-w.closing:
			<-last.written
			return
		case first := <-w.work:
			g := &group{known: last.known, tasks: []*task{first}, written: make(chan struct{})}
			g.runAhead(ahead, last, w.work)
			w.log.finish(db)
			g.begin(db, last, w.work)
			go g.commit(db, w.log)
			last = g
		}
	}
}
