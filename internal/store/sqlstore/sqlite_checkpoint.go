package sqlstore

import (
	"context"
	"os"
	"sync/atomic"
)

const (
	// checkpointRows rows change some thousand pages.
	checkpointRows = 2500
	// longLog is the pages at which the log is begun afresh: 16 MB. Under a load that
	// outruns the checkpointer, [writerSettings] have SQLite do it.
	longLog = 4000
)

// checkpointer copies the log into the database while the writer goes on.
//
// Only a copy that has caught up lets the log begin afresh, so under load the last
// step is the writer's, and logins wait for it. SQLite also leaves the sync of all
// the copied pages to that step. The checkpointer syncs them beforehand.
type checkpointer struct {
	db   runner
	file *os.File // the database
	rows int      // written since a copy was last asked for
	due  chan struct{}
	// ripe is set while little of a long log is left to copy or sync.
	ripe atomic.Bool
}

// newCheckpointer opens a file that must stay open until SQLite has closed its own.
func newCheckpointer(db runner, path string) (*checkpointer, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	return &checkpointer{db: db, file: file, due: make(chan struct{}, 1)}, err
}

// logged is told by the writer how many rows it has written.
func (c *checkpointer) logged(rows int) {
	if c.rows += rows; c.rows >= checkpointRows && len(c.due) == 0 {
		c.rows = 0
		c.due <- struct{}{}
	}
}

// run lasts until closing. SQLite's own checkpoints make up for whatever fails here.
func (c *checkpointer) run(closing <-chan struct{}) {
	for {
		select {
		case <-closing:
			return
		case <-c.due:
		}
		if pages, _ := checkpoint(c.db); pages >= longLog {
			_ = c.file.Sync()
			checkpoint(c.db) // what came meanwhile
			_ = c.file.Sync()
			c.ripe.Store(true)
		}
	}
}

// finish takes the last step, if it is due, on the writer's connection between two of its transactions.
func (c *checkpointer) finish(db runner) {
	if c.ripe.Load() {
		pages, copied := checkpoint(db)
		c.ripe.Store(copied < pages && pages >= longLog)
	}
}

// checkpoint copies what it can without waiting. It returns the pages in the log, and how many of them have been copied.
func checkpoint(db runner) (pages, copied int) {
	_ = db.run(context.Background(), statement{sql: `PRAGMA wal_checkpoint(PASSIVE)`, each: func(row scanner) error {
		return row.Scan(new(int), &pages, &copied)
	}})
	return pages, copied
}
