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
	// At most warningsPerSpan warnings are logged of one file in a warningSpan.
	warningsPerSpan = 10
	warningSpan     = time.Minute
)

// Status tells how one of the followed paths is doing. Its counts start at zero
// with the Follower.
type Status struct {
	Path       string    `json:"path"`
	Files      int       `json:"files"` // that are there now
	Records    int       `json:"records"`
	Unreadable int       `json:"unreadable"`
	LastRead   time.Time `json:"last_read,omitzero"`
	// LastError is the last bad record, or why a file or the path cannot be read.
	// The latter is taken back once it can.
	LastError string `json:"last_error,omitempty"`
}

// Follower reads files as they grow, and the files that appear in folders. It
// knows a file by its content, so that one that is renamed, copied or compressed
// is not read again. It is safe for concurrent use.
type Follower struct {
	// Ignore, if set before the first Poll, leaves out the files and folders inside
	// a followed folder for which it is true. It is given the absolute path, and
	// then that path without symlinks if they differ.
	Ignore func(path string) bool

	reader *source.Reader
	ledger ledger
	log    *slog.Logger
	roots  []*root

	round    sync.Mutex // held by Poll and Close, for the fields below
	nodes    []*node    // a folder comes before its children
	swept    int        // where in nodes the next sweep starts
	folders  map[string]*node
	departed []*track // files that are no longer at a followed path
	open     []*track
	turn     int64 // bytes read since others had a turn
	yielding bool
	closed   bool

	statuses sync.Mutex // for each root's status
}

// root is a path that was named.
type root struct {
	node     *node
	status   Status
	rotated  bool      // whether its file may have been rotated since siblings were last read
	searched time.Time // when they were
	occupant occupant
}

// NewFollower gives a Follower of the paths, which need not exist yet. It does
// nothing until it is polled.
func NewFollower(r *source.Reader, paths []string, store Store, log *slog.Logger) *Follower {
	f := &Follower{reader: r, ledger: ledger{store}, log: log, folders: map[string]*node{}}
	for _, path := range paths {
		rt := &root{status: Status{Path: path}, rotated: true}
		rt.node = &node{path: path, root: rt}
		f.roots, f.nodes = append(f.roots, rt), append(f.nodes, rt.node)
	}
	return f
}

// Poll reads what has changed, oldest file first, each to the end that it has
// when its turn comes. Among thousands of files, one that has long been quiet may
// take some rounds to be noticed.
//
// The error is the store's or the context's, and the next round goes on from
// what was committed. What is wrong with a file is logged instead.
func (f *Follower) Poll(ctx context.Context) error {
	f.round.Lock()
	defer f.round.Unlock()
	if f.closed {
		return errors.New("the follower is closed")
	}
	f.turn = 0
	f.look(f.reader.Now())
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
		if err := f.giveWay(ctx, t, turnPerFile); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// waiting gives the tracks that have to be read.
func (f *Follower) waiting() []*track {
	var tracks []*track
	for _, t := range f.departed {
		if t.dirty {
			tracks = append(tracks, t)
		}
	}
	for _, n := range f.nodes {
		if n.track != nil && n.track.dirty {
			tracks = append(tracks, n.track)
		}
	}
	slices.SortStableFunc(tracks, oldestFirst)
	return tracks
}

func oldestFirst(a, b *track) int { return a.info.ModTime().Compare(b.info.ModTime()) }

// giveWay counts progress through a backlog, and now and then gives a turn to the
// files that would starve behind it: those that were up to date, and those of the
// other paths. New files of one path keep their order.
func (f *Follower) giveWay(ctx context.Context, current *track, progress int64) error {
	if f.turn += progress; f.turn < turnSize || f.yielding {
		return nil
	}
	f.yielding = true
	defer func() { f.yielding, f.turn = false, 0 }()
	f.look(f.reader.Now())
	spent := map[*root]int64{current.root: turnSize}
	for _, t := range f.waiting() {
		if t.at == nil {
			if spent[t.root] += t.info.Size() + turnPerFile; spent[t.root] > turnSize {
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

// Status gives the status of each path, in the order in which they were named.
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
	f.round.Lock()
	defer f.round.Unlock()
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

// limiter counts the warnings of one file.
type limiter struct {
	since      time.Time
	said, held int
}

// warn logs unless the file has had its share, and tells how many it held back.
func (f *Follower) warn(t *track, message string, args ...any) {
	l := &t.warnings
	if now := f.reader.Now(); now.Sub(l.since) >= warningSpan {
		l.since, l.said = now, 0
	}
	if l.said == warningsPerSpan {
		l.held++
		return
	}
	if l.said++; l.held > 0 {
		args, l.held = append(args, "suppressed", l.held), 0
	}
	f.log.Warn(message, append([]any{"path", t.path}, args...)...)
}
