package file

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"syscall"
	"time"

	"github.com/knockwatch/knockwatch/internal/source"
)

const (
	// idleAfter is how long a file must be unchanged for its last line to be read
	// without a newline.
	idleAfter = 3 * time.Second
	// abandonAfter is how long until a half-written end is read as it is, or else causes a warning. It is less
	// than watchAfterMove, so that this also happens for a rotated file.
	abandonAfter = 3 * time.Minute
	// waitForCopy is how long a growing file that starts like a long one is left alone.
	// If it is a copy, it need not be read at all once it is whole.
	waitForCopy = time.Minute
	// watchAfterMove is how long a quiet file is watched after it has left its path: its
	// writer may not have reopened the log yet.
	watchAfterMove = 5 * time.Minute
	retryAfter     = time.Second
	renewAfter     = 24 * time.Hour
	// maxOpen is how many files stay open between rounds, the last changed ones.
	maxOpen = 64
)

var errNotRegular = errors.New("neither a regular file nor a folder")

// trackedFile is one file that is being followed, under whatever name it has now.
type trackedFile struct {
	path    string // where it was last seen
	absPath string
	root    *root
	named   bool // whether path is the root's own
	// rotatedFrom is the followed path beside which the file was found.
	rotatedFrom string

	info    fs.FileInfo
	file    *os.File
	changed time.Time
	dirty   bool      // whether it has to be read
	due     time.Time // when it has to be read even if it stays as it is
	busy    bool      // whether it is being read
	copying time.Time // since when it has looked like an unfinished copy

	position  *position // nil until the content has been recognized
	warnings  warningLimiter
	lastError string
}

func (t *trackedFile) observe(info fs.FileInfo, now time.Time) {
	if differs(t.info, info) {
		t.info, t.changed, t.dirty = info, now, true
	}
	t.dirty = t.dirty || (!t.due.IsZero() && !now.Before(t.due))
}

// restart forgets the position in the file, and triggers a search for its rotated copy.
func (t *trackedFile) restart() {
	t.position = nil
	t.root.rotated = t.root.rotated || t.named
}

// openRegular does not block even if a FIFO has just taken the file's place.
func openRegular(path string) (*os.File, fs.FileInfo, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, nil, err
	}
	info, err := file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = errNotRegular
	}
	if err != nil {
		file.Close()
		return nil, nil, err
	}
	return file, info, nil
}

// read reads a file to its current end. It returns only errors of the store or the context; the file's own
// errors are logged.
func (f *Follower) read(ctx context.Context, t *trackedFile) error {
	t.dirty, t.busy = false, true
	err := f.openAndRead(ctx, t)
	t.busy = false
	f.limitOpen(t)
	if _, ok := errors.AsType[storeError](err); ok || (err != nil && ctx.Err() != nil) {
		t.dirty = true
		return err
	}
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		if t.lastError != "" {
			t.lastError = ""
			f.clearError(t.root, t.path)
		}
		return nil
	}
	unknown := errors.Is(err, source.ErrUnknownFormat)
	if !unknown {
		t.due = f.reader.Now().Add(retryAfter)
	}
	if err.Error() == t.lastError {
		return nil
	}
	t.lastError = err.Error()
	if unknown && !t.named {
		f.log.Info("skipping a file", "path", t.path, "error", err)
		return nil
	}
	f.setError(t.root, t.path, err)
	f.warn(t, "cannot read a file", "error", withoutPath(err))
	return nil
}

// openAndRead opens the file if need be, and starts over if its content has been replaced.
func (f *Follower) openAndRead(ctx context.Context, t *trackedFile) error {
	if t.file == nil {
		file, info, err := openRegular(t.path)
		if err != nil {
			return err
		}
		if !os.SameFile(t.info, info) {
			return file.Close() // the next poll finds the new file
		}
		t.file = file
		f.open = append(f.open, t)
	}
	info, err := t.file.Stat()
	if err != nil {
		return err
	}
	now := f.reader.Now()
	t.observe(info, now)
	t.dirty, t.due = false, now.Add(renewAfter)
	file := snapshot(t.path, t.file, info)
	head, err := file.Head()
	if err != nil {
		return err
	}

	if t.position != nil && t.position.key != "" && !t.position.isPrefixOf(head) {
		t.restart()
	}
	err = f.readFromPosition(ctx, t, file, head, now)
	if errors.Is(err, source.ErrChanged) || errors.Is(err, io.ErrUnexpectedEOF) {
		t.restart()
		err = f.readFromPosition(ctx, t, file, head, now)
	}
	return err
}

// readFromPosition finds the stored position for the file's content, and reads on from there.
func (f *Follower) readFromPosition(ctx context.Context, t *trackedFile, file source.File, head []byte, now time.Time) error {
	if t.named {
		if err := f.saveCurrentFile(ctx, t.root, file, head); err != nil {
			return err
		}
	}
	if len(head) == 0 {
		return nil
	}
	quiet := now.Sub(t.changed)
	if t.position == nil || t.position.key == "" {
		at, copying, err := f.positions.locate(ctx, t, file, head)
		if err != nil {
			return err
		}
		if copying && !t.named && quiet < idleAfter {
			t.copying = cmp.Or(t.copying, now)
			if now.Sub(t.copying) < waitForCopy {
				t.due = t.changed.Add(idleAfter)
				return nil
			}
		}
		t.position = &at
	}
	if t.position.Done == versionOf(file) {
		t.due = t.position.Saved.Add(renewAfter)
		if t.position.Path == t.absPath && now.Before(t.due) {
			return nil
		}
		t.due = now.Add(renewAfter)
		return f.commitBatch(ctx, t, file, head, source.Batch{Cursor: t.position.Cursor, Done: true})
	}

	return f.commitNewRecords(ctx, t, file, head, quiet)
}

// commitNewRecords parses what the file has after its position, and commits it batch by batch. quiet is
// how long the file has been unchanged.
func (f *Follower) commitNewRecords(ctx context.Context, t *trackedFile, file source.File, head []byte, quiet time.Duration) error {
	tail, err := f.reader.Tail(file, source.TailOptions{
		From:       t.position.Cursor,
		Idle:       quiet >= idleAfter,
		Abandoned:  quiet >= abandonAfter,
		FormerName: t.position.FirstPath,
		Problem:    func(p source.Problem) { f.reportBadRecord(t, p) },
	})
	if err != nil {
		return err
	}
	defer tail.Close()
	for tail.Next(ctx) {
		progress := tail.Batch.Cursor.Offset - t.position.Offset
		if err := f.commitBatch(ctx, t, file, head, tail.Batch); err != nil {
			return err
		}
		if err := f.yieldToOthers(ctx, t, progress); err != nil {
			return err
		}
	}
	switch {
	case tail.Unfinished == nil:
	case quiet < idleAfter:
		t.due = t.changed.Add(idleAfter)
	case quiet < abandonAfter:
		t.due = t.changed.Add(abandonAfter)
	case tail.Err == nil && t.position.key != "":
		f.warn(t, "a file has stayed half written", "line", tail.Unfinished.Line, "error", tail.Unfinished.Err)
	}
	return tail.Err
}

func (f *Follower) reportBadRecord(t *trackedFile, p source.Problem) {
	f.update(t.root, func(s *Status) { s.LastError = p.Error() })
	f.warn(t, "cannot read a record", "line", p.Line, "error", p.Err)
}

// commitBatch stores a batch's events together with the position after them, and updates the status.
func (f *Follower) commitBatch(ctx context.Context, t *trackedFile, file source.File, head []byte, b source.Batch) error {
	now := f.reader.Now()
	next := position{fingerprint: fingerprintOf(head), Cursor: b.Cursor, Path: t.absPath, FirstPath: t.position.FirstPath, Saved: now, key: keyOf(head)}
	if b.Done {
		next.Done = versionOf(file)
	}
	if err := f.positions.save(ctx, b.Events, *t.position, next); err != nil {
		return err
	}
	t.position = &next
	f.update(t.root, func(s *Status) {
		s.Records += b.Stats.Records
		s.Unreadable += b.Stats.Unreadable
		if b.Stats.Records > 0 {
			s.LastRead = now
		}
	})
	return nil
}

// limitOpen closes what need not stay open after t was read. On Windows that is
// everything, since an open file cannot be renamed there.
func (f *Follower) limitOpen(t *trackedFile) {
	if runtime.GOOS == "windows" {
		f.closeFile(t)
	}
	if len(f.open) <= maxOpen {
		return
	}
	var stalest *trackedFile
	for _, o := range f.open {
		if !o.busy && !o.dirty && (stalest == nil || o.changed.Before(stalest.changed)) {
			stalest = o
		}
	}
	if stalest != nil {
		f.closeFile(stalest)
	}
}

func (f *Follower) closeFile(t *trackedFile) {
	if t.file != nil {
		t.file.Close()
		t.file = nil
		f.open = slices.DeleteFunc(f.open, func(o *trackedFile) bool { return o == t })
	}
}
