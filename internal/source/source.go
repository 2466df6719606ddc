// Package source turns streams of bytes into sign-ins. It detects the encoding and the format from the
// content, finds the records, and hands each to the package that knows its fields. Start at [Reader.Read], or
// at [Reader.Tail] for a file that grows.
package source

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source/applog"
	"github.com/knockwatch/knockwatch/internal/source/jsonscan"
)

// The limits on input, in bytes after decompression.
const (
	MaxRecord  = 4 << 20
	MaxRequest = 16 << 20
)

// Errors to test for with [errors.Is].
var (
	ErrUnknownFormat = errors.New("not in a known format")
	ErrTooLarge      = errors.New("too large")
	ErrTooDeep       = jsonscan.ErrDepth
)

// Options configure a [Reader]. All are optional.
type Options struct {
	Logs *applog.Formats // nil: the built-in formats
	Zone *time.Location  // for timestamps that have none; nil: the local zone, with a note
	Year int             // for timestamps that have none; 0: inferred
	Now  func() time.Time
	// Note is called once for each distinct assumption, and never concurrently.
	Note func(string)
}

// Reader reads streams. It is safe for concurrent use.
type Reader struct {
	opts   Options
	window int // how many bytes are read at a time

	mu    sync.Mutex
	noted map[string]bool
}

// NewReader returns a Reader.
func NewReader(o Options) *Reader {
	if o.Logs == nil {
		o.Logs, _ = applog.Compile(nil, nil) // only an entry can cause an error
	}
	if o.Now == nil {
		o.Now = time.Now
	}
	return &Reader{opts: o, window: windowSize, noted: map[string]bool{}}
}

// Now returns the time by the Reader's clock.
func (r *Reader) Now() time.Time { return r.opts.Now() }

// Note passes text to [Options.Note], unless it has done so before.
func (r *Reader) Note(text string) {
	const maxNotes = 1000 // so that input cannot fill memory with them
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.opts.Note != nil && !r.noted[text] && len(r.noted) < maxNotes {
		r.noted[text] = true
		r.opts.Note(text)
	}
}

// Input is one stream.
type Input struct {
	Name    string    // for problems, and for the file globs of logs entries
	ModTime time.Time // anchors timestamps that have no year; zero: now
	// Transient is set for a request or a queue message, which nobody can open later. Its events get no origin.
	Transient bool
	io.Reader
}

// Problem is a record, or a whole file, that could not be read.
type Problem struct {
	Name string
	Line int // counted from 1; 0 when the whole file is meant
	Err  error
}

func (p Problem) Error() string {
	if p.Line == 0 {
		return fmt.Sprintf("%s: %v", p.Name, p.Err)
	}
	return fmt.Sprintf("%s:%d: %v", p.Name, p.Line, p.Err)
}

func (p Problem) Unwrap() error { return p.Err }

// Stats counts what was read.
type Stats struct {
	Files      int // in a known format or empty; not CloudTrail's digests
	Records    int // records and non-blank lines, the unreadable ones too
	Unreadable int
}

// Add adds other to s.
func (s *Stats) Add(other Stats) {
	s.Files += other.Files
	s.Records += other.Records
	s.Unreadable += other.Unreadable
}

// Sink receives what a stream contains. Either function may be nil.
type Sink struct {
	// Events gets the events in order. It may change the slice, but must copy what it keeps, because the
	// slice is reused. An error ends the reading.
	Events  func([]login.Event) error
	Problem func(Problem)
}

func (k Sink) deliver(events []login.Event) error {
	if len(events) == 0 || k.Events == nil {
		return nil
	}
	return k.Events(events)
}

// Read reads in to its end. Bad records and a damaged or cut-off end go to the
// sink as problems. The error is [ErrUnknownFormat], or that of the context, the
// sink or the input's reader; it does not name the input.
func (r *Reader) Read(ctx context.Context, in Input, sink Sink) (Stats, error) {
	text, err := decode(in.Reader)
	if err != nil {
		return Stats{}, err
	}
	s := r.newStream(in, text, Cursor{})
	defer s.close()
	err = s.readAll(ctx, sink)
	return s.stats, err
}
