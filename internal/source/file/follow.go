package file

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/source"
)

const (
	// turnSize is how many bytes of a backlog are read before others get a turn.
	turnSize = 8 << 20
	// turnPerFile is what opening a file and committing to the store count as.
	turnPerFile = 64 << 10
	// At most maxWarnings warnings about one file are logged in a warningPeriod.
	maxWarnings   = 10
	warningPeriod = time.Minute
)

// Status describes one of the followed paths. Its counts start at zero with each Follower.
type Status struct {
	Path       string    `json:"path"`
	Files      int       `json:"files"` // that are there now
	Records    int       `json:"records"`
	Unreadable int       `json:"unreadable"`
	LastRead   time.Time `json:"last_read,omitzero"`
	// LastError is the last bad record, or why a file or the path cannot be read. The latter is cleared once it
	// can be read again.
	LastError string `json:"last_error,omitempty"`
}

// Follower reads files as they grow, and the files that appear in folders. It identifies a file by its
// content, so one that is renamed, copied or compressed is not read again. It is safe for concurrent use.
//
// From a changed file to its commit:
//
//  1. [Follower.Poll] finds the changed files, and calls [Follower.read] (track.go) for each.
//  2. [Follower.openAndRead] opens the file, and [Follower.readFromPosition] finds its stored position.
//  3. [Follower.commitNewRecords] takes batches of events from a [source.Tail].
//  4. [Follower.commitBatch] passes each, with the position after it, through [positions.save] to [Store.Commit].
//  5. The server's Store (app/server/sources.go) commits both with Engine.Ingest.
type Follower struct {
	// Ignore, if set before the first Poll, leaves out the files and folders inside
	// a followed folder for which it is true. It is given the absolute path, and
	// then that path without symlinks if they differ.
	Ignore func(path string) bool

	reader    *source.Reader
	positions positions
	log       *slog.Logger
	roots     []*root

	polling  sync.Mutex // held by Poll and Close, for the fields below
	nodes    []*node    // a folder comes before its children
	swept    int        // where in nodes the next sweep starts
	folders  map[string]*node
	moved    []*trackedFile // files that are no longer at a followed path
	open     []*trackedFile
	turn     int64 // bytes read since others had a turn
	yielding bool
	closed   bool

	statuses sync.Mutex // for each root's status
}

// root is a path from the settings.
type root struct {
	node        *node
	status      Status
	rotated     bool      // whether its file may have been rotated since siblings were last read
	searched    time.Time // when its siblings were last read
	currentFile currentFile
}

// NewFollower returns a Follower of the paths, which need not exist yet. It does
// nothing until it is polled.
func NewFollower(r *source.Reader, paths []string, store Store, log *slog.Logger) *Follower {
	f := &Follower{reader: r, positions: positions{store}, log: log, folders: map[string]*node{}}
	for _, path := range paths {
		rt := &root{status: Status{Path: path}, rotated: true}
		rt.node = &node{path: path, root: rt}
		f.roots = append(f.roots, rt)
		f.nodes = append(f.nodes, rt.node)
	}
	return f
}

// Poll reads what has changed, oldest file first. It reads each file up to the size
// that it has at that moment. Among thousands of files, one that has long been quiet
// may take some rounds to be noticed.
//
// The error is the store's or the context's, and the next round goes on from
// what was committed. A file's own errors are only logged.
func (f *Follower) Poll(ctx context.Context) error {
	f.polling.Lock()
	defer f.polling.Unlock()
	if f.closed {
		return errors.New("the follower is closed")
	}
	f.turn = 0
	f.checkPaths(f.reader.Now())
	for _, r := range f.roots {
		if err := f.finishRotated(ctx, r); err != nil {
			return err
		}
	}
	for _, t := range f.waiting() {
		if err := ctx.Err(); err != nil {
			return err
		}
		if !t.dirty {
			continue
		}
		if err := f.read(ctx, t); err != nil {
			return err
		}
		if err := f.yieldToOthers(ctx, t, turnPerFile); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// waiting returns the files that have to be read.
func (f *Follower) waiting() []*trackedFile {
	var files []*trackedFile
	for _, t := range f.moved {
		if t.dirty {
			files = append(files, t)
		}
	}
	for _, n := range f.nodes {
		if n.tracked != nil && n.tracked.dirty {
			files = append(files, n.tracked)
		}
	}
	slices.SortStableFunc(files, oldestFirst)
	return files
}

func oldestFirst(a, b *trackedFile) int { return a.info.ModTime().Compare(b.info.ModTime()) }

// yieldToOthers counts progress through a backlog, and now and then reads the files that would otherwise
// starve behind it: those that were up to date, and those of the other paths. New files of one path keep their
// order.
func (f *Follower) yieldToOthers(ctx context.Context, current *trackedFile, progress int64) error {
	f.turn += progress
	if f.turn < turnSize || f.yielding {
		return nil
	}
	f.yielding = true
	defer func() { f.yielding, f.turn = false, 0 }()
	f.checkPaths(f.reader.Now())
	spent := map[*root]int64{current.root: turnSize}
	for _, t := range f.waiting() {
		if t.position == nil {
			spent[t.root] += t.info.Size() + turnPerFile
			if spent[t.root] > turnSize {
				continue
			}
		}
		if t.dirty && !t.busy {
			if err := f.read(ctx, t); err != nil {
				return err
			}
		}
	}
	return nil
}

// Status returns the status of each path, in the order in which they were named.
func (f *Follower) Status() []Status {
	f.statuses.Lock()
	defer f.statuses.Unlock()
	statuses := make([]Status, len(f.roots))
	for i, r := range f.roots {
		statuses[i] = r.status
	}
	return statuses
}

// Close waits for a round that is under way, and closes the files.
func (f *Follower) Close() error {
	f.polling.Lock()
	defer f.polling.Unlock()
	var errs []error
	for _, t := range f.open {
		errs = append(errs, t.file.Close())
	}
	f.open, f.closed = nil, true
	return errors.Join(errs...)
}

func (f *Follower) update(r *root, change func(*Status)) {
	f.statuses.Lock()
	defer f.statuses.Unlock()
	change(&r.status)
}

func (f *Follower) setError(r *root, path string, err error) {
	f.update(r, func(s *Status) { s.LastError = fmt.Sprintf("%s: %v", path, withoutPath(err)) })
}

func (f *Follower) clearError(r *root, path string) {
	f.update(r, func(s *Status) {
		if strings.HasPrefix(s.LastError, path+": ") {
			s.LastError = ""
		}
	})
}

// warningLimiter counts the warnings of one file.
type warningLimiter struct {
	since              time.Time
	logged, suppressed int
}

// warn logs a warning unless the file has reached its limit. The next one that is logged says how many were
// suppressed.
func (f *Follower) warn(t *trackedFile, message string, args ...any) {
	l := &t.warnings
	if now := f.reader.Now(); now.Sub(l.since) >= warningPeriod {
		l.since, l.logged = now, 0
	}
	if l.logged == maxWarnings {
		l.suppressed++
		return
	}
	l.logged++
	if l.suppressed > 0 {
		args = append(args, "suppressed", l.suppressed)
		l.suppressed = 0
	}
	f.log.Warn(message, append([]any{"path", t.path}, args...)...)
}
