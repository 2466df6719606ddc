package sqlstore

import (
	"context"
	"fmt"
	"runtime/debug"

	"github.com/knockwatch/knockwatch/internal/store"
)

// maxGroup and maxGroupRows bound how long the first of a group waits for the last.
const (
	maxGroup     = 256
	maxGroupRows = 4096
)

// group is one SQLite transaction that commits several tasks. Its view sees their changes before the database
// does. A maintenance task is always the last of its group.
type group struct {
	*view
	known      *rowCache
	tasks      []*task
	statements []statement
	places     map[ref]int // in statements
	counts     map[store.Counter]int64

	version int64 // which changes when another connection commits
	err     error // settled once written is closed
	written chan struct{}
}

func (g *group) maintenance() func(runner) error { return g.tasks[len(g.tasks)-1].maintenance }

func (g *group) full() bool {
	return g.maintenance() != nil || len(g.tasks) >= maxGroup || len(g.seen) >= maxGroupRows
}

// start runs the group's tasks from scratch, reading from db what is not cached.
func (g *group) start(db runner) {
	g.view, g.statements, g.places, g.counts = newView(db), nil, map[ref]int{}, map[store.Counter]int64{}
	g.cache = g.known
	for _, t := range g.tasks {
		g.take(t)
	}
}

func (g *group) join(t *task) {
	g.tasks = append(g.tasks, t)
	g.take(t)
}

// runAhead runs tasks while last is being written, assuming that its commit will succeed. It stops accepting
// tasks once last is written, so that some are left to run while this group is written.
func (g *group) runAhead(db runner, last *group, more <-chan *task) {
	defer func() { <-last.written }()
	// In one transaction, the reads take SQLite's locks once and keep their pages.
	ctx := context.Background()
	if last.isWritten() || db.run(ctx, command(`BEGIN`)) != nil {
		return
	}
	for g.start(db); !g.full() && !last.isWritten(); {
		select {
		case t := <-more:
			g.join(t)
		case <-last.written:
		}
	}
	_ = db.run(ctx, command(`ROLLBACK`)) // if it stays open, no BEGIN succeeds and nothing is run ahead
}

func (g *group) isWritten() bool {
	select {
	case <-g.written:
		return true
	default:
		return false
	}
}

// begin takes the database's write lock. The cache, and the results of runAhead, are valid only if last, and
// nothing else, has been committed meanwhile. If the lock times out, the waiting tasks fail too, rather than
// each waiting as long again.
func (g *group) begin(db runner, last *group, waiting <-chan *task) {
	if g.err = db.run(context.Background(), command(`BEGIN IMMEDIATE`), into(command(`PRAGMA data_version`), &g.version)); g.err != nil {
		g.tasks = append(g.tasks, drain(waiting)...)
		return
	}
	if last.err != nil || last.maintenance() != nil || g.version != last.version {
		*g.known, g.view = rowCache{}, nil
	}
	if g.view == nil || g.failure != nil {
		g.start(db)
	}
	g.err = g.failure // which may have ended the transaction
	g.known.add(g.seen)
}

func drain(waiting <-chan *task) (tasks []*task) {
	for {
		select {
		case t := <-waiting:
			tasks = append(tasks, t)
		default:
			return tasks
		}
	}
}

// commit writes the group, and answers its tasks.
func (g *group) commit(db runner, log *checkpointer) {
	ctx := context.Background()
	if g.err == nil {
		g.err = db.run(ctx, g.statements...)
	}
	if g.err == nil {
		g.err = db.run(ctx, addCounts(g.counts, 0)...)
	}
	if maintenance := g.maintenance(); maintenance != nil && g.err == nil {
		g.err = maintenance(db)
	}
	if g.err == nil {
		g.err = db.run(ctx, command(`COMMIT`))
	}
	if g.err != nil {
		_ = db.run(ctx, command(`ROLLBACK`)) // fails when SQLite has rolled back by itself
	}
	log.logged(len(g.statements))
	close(g.written)
	for _, t := range g.tasks {
		if g.err != nil {
			t.done <- fmt.Errorf("write to the database: %w", g.err)
		} else {
			t.done <- t.refused
		}
	}
}

func (g *group) take(t *task) {
	t.crash = ""
	if t.maintenance != nil {
		return
	}
	defer func() {
		if cause := recover(); cause != nil {
			t.crash = fmt.Sprintf("%v\n%s", cause, debug.Stack())
		}
	}()
	var changes *store.Changes
	var writes []write
	if changes, t.refused = t.transaction(g.view); t.refused != nil {
		return
	}
	if writes, t.refused = g.encode(changes); t.refused != nil {
		return
	}
	for _, w := range writes {
		g.add(w)
	}
	for counter, n := range changes.Counts {
		g.counts[counter] += n
	}
}

func (g *group) add(w write) {
	g.seen[w.at] = w.row
	if i, again := g.places[w.at]; again {
		g.statements[i] = w.after(g.statements[i])
	} else {
		g.places[w.at], g.statements = len(g.statements), append(g.statements, w.statement)
	}
}
