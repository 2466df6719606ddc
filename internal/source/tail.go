package source

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

// rereadLimit is the size up to which a file in no known format is read from its start each time it
// grows, so that its first lines are parsed once the format becomes clear.
const rereadLimit = 1 << 20

var errUnfinished = errors.New("the file ends inside a record or a list of records; what came before was read")

// TailOptions configure [Reader.Tail].
type TailOptions struct {
	From Cursor
	// Idle says that the writer seems to be done, so a last line is read even without its newline. If the
	// line later continues, it is not counted again.
	Idle bool
	// Abandoned says that the file has been idle for long, so a last line is read even if its user name or
	// IP address may be cut short.
	Abandoned bool
	// FormerName keeps a rotated file under the logs entry that matched its old name.
	FormerName string
	Problem    func(Problem)
}

// Batch is the result of reading a part of a file. It may have no events.
type Batch struct {
	Events []login.Event
	Stats  Stats
	Cursor Cursor // where to continue after this batch
	Done   bool   // whether the file ends here, with nothing half written
}

// Tail reads the complete records that a file has after a cursor. Use it like a [bufio.Scanner]: call
// [Tail.Next] until it returns false, and then check Err.
type Tail struct {
	// Batch is the result of the last call to Next.
	Batch Batch
	// Unfinished describes a half-written end of the file, which is left for the next time.
	Unfinished *Problem
	// Err is [ErrUnknownFormat], or the error of the context or the file.
	Err error

	stream  *stream
	options TailOptions
	ended   bool
}

// Tail starts reading f at o.From. It returns [ErrUnknownFormat], or an error of [File.Verify].
func (r *Reader) Tail(f File, o TailOptions) (*Tail, error) {
	text, err := f.decode()
	if err != nil {
		return nil, err
	}
	in := Input{Name: f.Name, ModTime: f.ModTime}
	if o.FormerName != "" && r.opts.Logs.Claims(o.FormerName) && !r.opts.Logs.Claims(f.Name) {
		in.Name = o.FormerName
	}
	s := r.newStream(in, text, o.From.clone())
	s.name, s.origin = f.Name, login.Text(f.Name)
	s.problem = o.Problem
	if err := f.seek(text, &s.window, o.From); err != nil {
		s.close()
		return nil, err
	}
	s.log.Restore(o.From.Parser)
	return &Tail{stream: s, options: o}, nil
}

// Close frees the tail's buffers. It does not close the file.
func (t *Tail) Close() { t.stream.close() }

// Next reads the next batch, and reports whether there is one.
func (t *Tail) Next(ctx context.Context) bool {
	if t.ended {
		return false
	}
	s := t.stream
	more, err := s.parseBatch(ctx)
	if more {
		t.Batch = s.takeBatch(s.cursor())
		return true
	}
	t.ended = true
	if failed, ok := errors.AsType[readError](s.end); ok && err == nil {
		err = failed.error
	}
	if err != nil {
		t.Err = err
		return false
	}
	return t.lastBatch()
}

// lastBatch handles the end of the file, which may be in the middle of a record.
func (t *Tail) lastBatch() bool {
	s := t.stream
	c := s.cursor()
	if !errors.Is(s.end, io.EOF) {
		t.Unfinished = &Problem{s.name, s.Lines + 1, s.text.describeDamage(s.end)}
	} else if s.Skip == nil && (len(s.rest()) > 0 || s.Nest.open()) {
		t.Unfinished = &Problem{s.name, s.Lines + 1, errUnfinished}
		abandoned := t.options.Abandoned || s.text.gzipped // complete gzip data is not being written
		if (t.options.Idle || abandoned) && s.parseUnterminated(&c, abandoned) {
			t.Unfinished = nil
		}
	}
	if s.Formats == 0 && s.Offset < rereadLimit {
		t.Err = s.unknownFormat()
		return false
	}
	if c.Formats == 0 && c.Offset < rereadLimit {
		c = Cursor{Ahead: c.Ahead}
	}
	t.Batch = s.takeBatch(c)
	t.Batch.Done = t.Unfinished == nil
	t.Err = s.unknownFormat()
	return true
}

func (s *stream) takeBatch(c Cursor) Batch {
	b := Batch{Events: s.events, Stats: s.stats, Cursor: c}
	if s.Formats == 0 {
		b.Stats.Records = 0
	}
	s.events, s.stats = nil, Stats{}
	return b
}

func (s *stream) cursor() Cursor {
	c := s.clone()
	c.Check = login.Hash(string(s.behind()))
	c.Parser = s.log.State()
	return c
}

// parseUnterminated parses the rest as if the file ended there, and notes in c.Ahead which events that
// produced. It reports whether the rest was free of problems. Problems are not reported now: they will be
// if they are still there once their record is complete.
func (s *stream) parseUnterminated(c *Cursor, abandoned bool) (clean bool) {
	s.final, s.problem = true, nil
	before, pending := s.stats, len(s.pending)
	records := before.Records
	rest := string(s.rest())
	mayBeCut := func(e login.Event) bool {
		return !e.IP.IsValid() || strings.HasSuffix(rest, e.IP.String()) || (e.User != "" && strings.HasSuffix(rest, e.User))
	}
	clean = true
	for s.CSV != nil || s.Skip != nil || s.skipBlanks() {
		start, events := s.Offset, len(s.events)
		if !s.step() {
			break
		}
		if !abandoned && slices.ContainsFunc(s.events[events:], mayBeCut) {
			s.events, clean = s.events[:events], false
			break
		}
		if len(s.events) > events {
			c.Ahead = start + 1
			records = s.stats.Records
		}
	}
	clean = clean && s.stats.Unreadable == before.Unreadable && !s.Nest.open()
	s.stats = Stats{Records: records, Unreadable: before.Unreadable}
	s.pending = s.pending[:min(pending, len(s.pending))]
	return clean
}
