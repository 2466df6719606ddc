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
	tasks      []*task
	statements []statement
	places     map[ref]int // in statements
	counts     map[store.Counter]int64
}

func (g *group) maintenance() func(runner) error { return g.tasks[len(g.tasks)-1].maintenance }

func (g *group) full() bool {
	return g.maintenance() != nil || len(g.tasks) >= maxGroup || len(g.seen) >= maxGroupRows
}

// commit runs first, and the tasks that are waiting, in one transaction. It returns the error that they share.
func (g *group) commit(db runner, first *task, waiting <-chan *task) error {
	ctx := context.Background()
	var version int64
	if err := db.run(ctx, command(`BEGIN IMMEDIATE`), into(command(`PRAGMA data_version`), &version)); err != nil {
		// The waiting tasks fail too, rather than each waiting as long again for the lock.
		for t := first; t != nil; t = nextWaiting(waiting) {
			g.tasks = append(g.tasks, t)
		}
		return err
	}
	if version != g.cache.version {
		*g.cache = rowCache{version: version}
	}
	for t := first; t != nil; t = nextWaiting(waiting) {
		g.tasks = append(g.tasks, t)
		g.take(t)
		if g.full() {
			break
		}
	}
	if g.failure != nil {
		return g.failure
	}
	if err := db.run(ctx, append(g.statements, addCounts(g.counts, 0)...)...); err != nil {
		return err
	}
	if maintenance := g.maintenance(); maintenance != nil {
		if err := maintenance(db); err != nil {
			return err
		}
	}
	return db.run(ctx, command(`COMMIT`))
}

// nextWaiting returns nil if no task is waiting.
func nextWaiting(waiting <-chan *task) *task {
	select {
	case t := <-waiting:
		return t
	default:
		return nil
	}
}

func (g *group) take(t *task) {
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
