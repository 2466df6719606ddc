package source

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"unicode/utf8"
	"unsafe"

	"github.com/klauspost/compress/gzip"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source/applog"
)

const (
	// BatchSize is how many events make a batch. One record can overfill it.
	BatchSize = 1000
	// maxBatchBytes is how much input ends a batch, even an empty one.
	maxBatchBytes = 8 << 20
	// binaryProbeBytes is how far a binary-looking file is searched for a known record.
	binaryProbeBytes = 1 << 20
	// maxPending bounds the problems that are kept in full while the format is unknown.
	maxPending = 1000
)

var (
	errRecordSize = fmt.Errorf("%w: over 4 MiB in one record or line", ErrTooLarge)
	errNoRecord   = errors.New("neither a CloudTrail record nor a native event")
	errNoEvent    = errors.New("not a native event")
	errNotJSON    = errors.New("not a JSON record")
)

// formats is the set of formats that a stream has shown. It decides whether an unrecognized item is a bad
// record or just another program's line.
type formats uint8

const (
	formatRecords formats = 1 << iota // CloudTrail or native, as JSON or CSV
	formatJSONLog
	formatTextLog
	formatDigest
)

// rejection is the reason why an item was not recognized.
type rejection uint8

const (
	foreign   rejection = iota // text, or valid JSON, that no parser knows
	malformed                  // starts like JSON but is not valid
	overLimit
	rejectionKinds
)

// reports says whether a rejected item is a problem in a stream with these formats.
func (f formats) reports(o rejection) bool {
	switch o {
	case foreign:
		return f&(formatJSONLog|formatTextLog) == 0
	case malformed:
		return f != formatTextLog
	}
	return true
}

// pendingProblem is a rejection from before the format was known. The format decides whether it is reported.
type pendingProblem struct {
	rejection
	Problem
}

// stream is the state of reading one input. Its Cursor holds everything needed to continue after a restart.
type stream struct {
	Cursor
	window
	reader  *Reader
	name    string
	origin  string // the events' [login.Origin.File]; empty if the input is not a file
	text    *text
	log     *applog.Parser
	claimed bool // the file globs of a logs entry match the input
	// final is set when the window holds the end of the input, so that the last
	// record needs no terminator.
	final   bool
	request *request // nil for a file
	keys    keys
	columns rowParser

	events      []login.Event
	problem     func(Problem)
	stats       Stats
	pending     []pendingProblem
	unlisted    [rejectionKinds]int // pending past maxPending
	headerError error               // why a line that was nearly a CSV header was not accepted
}

func (r *Reader) newStream(in Input, t *text, c Cursor) *stream {
	if in.ModTime.IsZero() {
		in.ModTime = r.Now()
	}
	s := &stream{
		Cursor: c, window: newWindow(t, r.window), reader: r, name: in.Name, text: t,
		claimed: r.opts.Logs.Claims(in.Name), log: r.openLog(in),
	}
	if !in.Transient {
		s.origin = login.Text(in.Name)
	}
	s.crToLF = t.endsLinesWithCR()
	s.keys.init()
	return s
}

func (r *Reader) openLog(in Input) *applog.Parser {
	return r.opts.Logs.Open(applog.Input{Name: in.Name, ModTime: in.ModTime, Zone: r.opts.Zone, Year: r.opts.Year, Note: r.Note})
}

func (s *stream) close() {
	s.release()
	s.text.close()
}

// batches keeps the buffers of events, which are large, from one input to the next.
var batches = sync.Pool{New: func() any { return new([]login.Event) }}

// readAll reads an input that will not grow.
func (s *stream) readAll(ctx context.Context, sink Sink) error {
	s.problem = sink.Problem
	pooled := batches.Get().(*[]login.Event)
	s.events = *pooled
	defer func() {
		*pooled = s.events[:0]
		batches.Put(pooled)
	}()
	for {
		more, err := s.parseBatch(ctx)
		if err != nil {
			return err
		}
		if err := sink.deliver(s.events); err != nil {
			return err
		}
		s.events = s.events[:0]
		if more {
			continue
		}
		// Both of these gzip errors come after all of a member's data.
		complete := errors.Is(s.end, io.EOF) || errors.Is(s.end, gzip.ErrHeader) || errors.Is(s.end, gzip.ErrChecksum)
		if s.final || !complete {
			return s.finish()
		}
		s.final = true // parse once more, for a last record that has no terminator
	}
}

// finish reports what is wrong with the end of the input, or with all of it.
func (s *stream) finish() error {
	if failed, ok := errors.AsType[readError](s.end); ok {
		return failed.error
	}
	if !errors.Is(s.end, io.EOF) {
		s.report(Problem{s.name, s.Lines + 1, s.text.describeDamage(s.end)})
	} else if s.Nest.open() && s.Skip == nil {
		s.reject(malformed, errUnclosed)
	}
	if err := s.unknownFormat(); err != nil {
		s.stats.Records = 0
		return err
	}
	if s.Formats != formatDigest {
		s.stats.Files++
	}
	return nil
}

// parseBatch parses records into s.events. It returns true when it has a batch, and false when the next
// record needs more than the input has.
func (s *stream) parseBatch(ctx context.Context) (more bool, err error) {
	for start := s.Offset; ; {
		stepped := s.step()
		if s.request != nil && s.request.refusal != nil {
			return false, s.request.refusal
		}
		if len(s.events) >= BatchSize || s.Offset-start >= maxBatchBytes {
			return true, nil
		}
		if stepped {
			continue
		}
		if err := ctx.Err(); err != nil || s.end != nil {
			return false, err
		}
		if s.Formats == 0 && s.Offset > binaryProbeBytes && s.text.binary() {
			s.stats.Records = 0
			return false, ErrUnknownFormat
		}
		s.more()
	}
}

// advance consumes n bytes.
func (s *stream) advance(n int) {
	s.Lines += bytes.Count(s.rest()[:n], []byte{'\n'})
	s.pos += n
	s.Offset += int64(n)
}

// count counts the record at the cursor.
func (s *stream) count() {
	if s.Offset >= s.Ahead {
		s.stats.Records++
	}
}

// identify sets the origin and id of the events from index first on, which were parsed from content, the
// record at the cursor. In a file, each id is a hash of the previous id and the record. So it stands for a
// position in a log, whatever the file's name, line endings or encoding, and however far the log has grown.
// Reading a copy, or reading a file again, yields the same ids, and two equal lines get different ones.
func (s *stream) identify(first int, content []byte) {
	if len(s.events) > first && !utf8.Valid(content) && s.CSV == nil {
		s.reader.Note("some sign-ins hold text that is not UTF-8, which is shown as \uFFFD; if names look wrong, convert the file to UTF-8")
	}
	for i := first; i < len(s.events); i++ {
		e := &s.events[i]
		if s.origin != "" {
			e.Origin = login.Origin{File: s.origin, Line: s.Lines + 1}
		}
		switch {
		case e.ID != "":
		case s.request != nil:
			e.ID = login.NewID(s.request.received)
		default:
			if bytes.IndexByte(content, '\n') >= 0 {
				content = bytes.Join(bytes.Fields(content), nil)
			}
			content = bytes.TrimSpace(content)
			s.LastID = login.Hash(s.LastID, unsafe.String(unsafe.SliceData(content), len(content))) // a view, which Hash does not keep
			e.ID, content = s.LastID, nil
		}
	}
	if s.Offset < s.Ahead {
		s.events = s.events[:first]
	}
}

// sawFormat records a format that the stream has shown. The first one decides which pending problems to
// report.
func (s *stream) sawFormat(f formats) {
	first := s.Formats == 0
	s.Formats |= f
	if !first {
		return
	}
	for _, d := range s.pending {
		if s.Formats.reports(d.rejection) {
			s.report(d.Problem)
		}
	}
	more := 0
	for o, n := range s.unlisted {
		if s.Formats.reports(rejection(o)) {
			more += n
		}
	}
	if more > 0 {
		s.stats.Unreadable += more - 1
		s.fail(fmt.Errorf("%d more records before this one could not be read", more))
	}
	s.pending = nil
}

// reject handles an item at the cursor that was not recognized.
func (s *stream) reject(o rejection, err error) {
	switch {
	case o == overLimit && s.request != nil:
		s.request.refusal = s.here(err)
	case s.Formats != 0:
		if s.Formats.reports(o) {
			s.fail(err)
		}
	case len(s.pending) < maxPending:
		s.pending = append(s.pending, pendingProblem{o, s.here(err)})
	default:
		s.unlisted[o]++
	}
}

// fail reports the record at the cursor.
func (s *stream) fail(err error) { s.report(s.here(err)) }

func (s *stream) here(err error) Problem {
	if s.Midline {
		// A whole file can be one line.
		err = fmt.Errorf("%w (at byte %d)", err, s.Offset)
	}
	return Problem{s.name, s.Lines + 1, err}
}

func (s *stream) report(p Problem) {
	s.stats.Unreadable++
	if s.problem != nil {
		s.problem(p)
	}
}

// unknownFormat returns an error if the stream had content, but none in a known format.
func (s *stream) unknownFormat() error {
	if s.Formats != 0 || len(s.pending) == 0 {
		return nil
	}
	if s.claimed {
		s.sawFormat(formatJSONLog)
		return nil
	}
	if s.headerError != nil {
		return fmt.Errorf("%w: %w", ErrUnknownFormat, s.headerError)
	}
	if d := s.pending[0]; d.rejection != foreign || errors.Is(d.Err, errNoEvent) {
		return fmt.Errorf("%w: line %d: %w", ErrUnknownFormat, d.Line, d.Err)
	}
	if s.request != nil {
		return fmt.Errorf("%w: send CloudTrail records or native events, as JSON", ErrUnknownFormat)
	}
	return fmt.Errorf("%w; an application's own log needs an entry in the logs setting (see docs/input.md)", ErrUnknownFormat)
}
