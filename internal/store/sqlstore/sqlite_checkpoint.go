package sqlstore

import (
	"context"
	"os"
	"sync/atomic"
)

const (
	// checkpointRows is how many written rows trigger a checkpoint. They change a few thousand pages.
	checkpointRows = 2500
	// resetPages is the size, 16 MB, at which the WAL is reset. If the load outruns the checkpointer, SQLite's own
	// checkpoint does that: see [writerSettings].
	resetPages = 4000
)

// checkpointer copies the WAL into the database while the writer keeps working.
//
// The WAL can be reset only after a checkpoint that has caught up, so under load the writer must run the last
// one, and logins wait for it. SQLite also leaves the fsync of all the copied pages to that checkpoint. The
// checkpointer syncs them beforehand.
type checkpointer struct {
	db   runner
	file *os.File // the database
	rows int      // written since a copy was last asked for
	due  chan struct{}
	// readyToReset is set while little of a long WAL is left to copy or sync.
	readyToReset atomic.Bool
}

// newCheckpointer opens a file that must stay open until SQLite has closed its own.
func newCheckpointer(db runner, path string) (*checkpointer, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	return &checkpointer{db: db, file: file, due: make(chan struct{}, 1)}, err
}

// logged counts rows that the writer has written.
func (c *checkpointer) logged(rows int) {
	c.rows += rows
	if c.rows >= checkpointRows && len(c.due) == 0 {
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
		if pages, _ := checkpoint(c.db); pages >= resetPages {
			_ = c.file.Sync()
			checkpoint(c.db) // what came meanwhile
			_ = c.file.Sync()
			c.readyToReset.Store(true)
		}
	}
}

// finish runs the last checkpoint, if it is due, on the writer's connection between two of its transactions.
func (c *checkpointer) finish(db runner) {
	if c.readyToReset.Load() {
		pages, copied := checkpoint(db)
		c.readyToReset.Store(copied < pages && pages >= resetPages)
	}
}

// checkpoint copies what it can without waiting. It returns the number of pages in the WAL, and how many of
// them have been copied.
func checkpoint(db runner) (pages, copied int) {
	_ = db.run(context.Background(), statement{sql: `PRAGMA wal_checkpoint(PASSIVE)`, each: func(row scanner) error {
		return row.Scan(new(int), &pages, &copied)
	}})
	return pages, copied
}
