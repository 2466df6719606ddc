package source

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"
	"unsafe"

	"github.com/klauspost/compress/gzip"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source/applog"
)

const (
	// BatchSize is how many events make a batch. One record can overfill it.
	BatchSize = 1000
	// quietSpan is how many bytes may pass without a batch, be it an empty one.
	quietSpan = 8 << 20
	// binarySpan is how far a binary-looking file is searched for a known record.
	binarySpan = 1 << 20
	// maxDoubts bounds the items kept one by one while the format is unknown.
	maxDoubts = 1000
)

var (
	errRecordSize = fmt.Errorf("%w: over 4 MiB in one record or line", ErrTooLarge)
	errNoRecord   = errors.New("neither a CloudTrail record nor a native event")
	errNoEvent    = errors.New("no native event")
	errNotJSON    = errors.New("no JSON record")
)

// forms is a set of the sorts of content that a stream has shown. They decide
// whether something unrecognized is a bad record or another program's line.
type forms uint8

const (
	formRecords forms = 1 << iota // CloudTrail or native, as JSON or CSV
	formJSONLog
	formTextLog
	formDigest
)

// oddity is a sort of item that was not recognized.
type oddity uint8

const (
	foreign   oddity = iota // text, or valid JSON, that no parser knows
	malformed               // starts as JSON but is none
	overLimit
	oddities
)

func (f forms) minds(o oddity) bool {
	switch o {
	case foreign:
		return f&(formJSONLog|formTextLog) == 0
	case malformed:
		return f != formTextLog
	}
	return true
}

// doubt is an oddity that came before the format was known.
type doubt struct {
	oddity
	Problem
}

// stream is one reading of an input. All that it needs in order to go on from
// where it is, is in its Cursor.
type stream struct {
	Cursor
	window
	reader  *Reader
	name    string
	origin  string // the events' [login.Origin.File]; empty if the input is not a file
	text    *text
	log     *applog.Parser
	claimed bool // a logs entry names the input
	// final is set when the window holds the end of the input, so that the last
	// record needs no terminator.
	final   bool
	request *request // nil for a file
	keys    keys
	columns rowParser

	events  []login.Event
	problem func(Problem)
	stats   Stats
	doubts  []doubt
	surplus [oddities]int // doubts past maxDoubts
	almost  error         // why a line that was nearly a CSV header is none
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

// readAll reads an input that will not grow.
func (s *stream) readAll(ctx context.Context, sink Sink) error {
	s.problem = sink.Problem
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
		s.report(Problem{s.name, s.Lines + 1, s.text.damage(s.end)})
	} else if s.Nest.open() && s.Skip == nil {
		s.odd(malformed, errUnclosed)
	}
	if err := s.unknown(); err != nil {
		s.stats.Records = 0
		return err
	}
	if s.Forms != formDigest {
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
		if len(s.events) >= BatchSize || s.Offset-start >= quietSpan {
			return true, nil
		}
		if stepped {
			continue
		}
		if err := ctx.Err(); err != nil || s.end != nil {
			return false, err
		}
		if s.Forms == 0 && s.Offset > binarySpan && s.text.binary() {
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

// identify gives ids to the events from first on, which were made of content,
// the record at the cursor. In a file, each id is a hash of the id before it and
// the record. So it stands for a place in a log whatever the file's name, line
// ends or encoding, and however far the log has grown: to read a copy, or to read
// a file again, gives the same ids, and two equal lines get different ones.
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

// saw records a form that the stream has shown. The first settles the doubts.
func (s *stream) saw(f forms) {
	first := s.Forms == 0
	s.Forms |= f
	if !first {
		return
	}
	for _, d := range s.doubts {
		if s.Forms.minds(d.oddity) {
			s.report(d.Problem)
		}
	}
	unlisted := 0
	for o, n := range s.surplus {
		if s.Forms.minds(oddity(o)) {
			unlisted += n
		}
	}
	if unlisted > 0 {
		s.stats.Unreadable += unlisted - 1
		s.fail(fmt.Errorf("%d more records before this one could not be read", unlisted))
	}
	s.doubts = nil
}

// odd deals with an item at the cursor that was not recognized.
func (s *stream) odd(o oddity, err error) {
	switch {
	case o == overLimit && s.request != nil:
		s.request.refusal = s.here(err)
	case s.Forms != 0:
		if s.Forms.minds(o) {
			s.fail(err)
		}
	case len(s.doubts) < maxDoubts:
		s.doubts = append(s.doubts, doubt{o, s.here(err)})
	default:
		s.surplus[o]++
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

// unknown gives an error if the stream held something, and nothing known.
func (s *stream) unknown() error {
	if s.Forms != 0 || len(s.doubts) == 0 {
		return nil
	}
	if s.claimed {
		s.saw(formJSONLog)
		return nil
	}
	if s.almost != nil {
		return fmt.Errorf("%w: %w", ErrUnknownFormat, s.almost)
	}
	if d := s.doubts[0]; d.oddity != foreign || errors.Is(d.Err, errNoEvent) {
		return fmt.Errorf("%w: line %d: %w", ErrUnknownFormat, d.Line, d.Err)
	}
	if s.request != nil {
		return fmt.Errorf("%w: send CloudTrail records or native events, as JSON", ErrUnknownFormat)
	}
	return fmt.Errorf("%w; an application's own log needs an entry in the logs setting (see docs/input.md)", ErrUnknownFormat)
}
