package source

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// rereadSpan is up to what size a file in no known format is read from its start
// each time it grows, so that its first lines are judged once the format shows.
const rereadSpan = 1 << 20

// ErrChanged means that a file does not hold what a [Cursor] was taken after.
var ErrChanged = errors.New("the file is not what was read before")

// Cursor is a place in a file that grows. The zero value is the start.
// Its JSON form is stored, so fields may be added but never renamed.
type Cursor struct {
	Offset int64  `json:"offset"` // in the decoded content
	Check  string `json:"check"`  // a hash of the bytes just before Offset
	// LastID is that of the last event that had no id of its own.
	LastID string `json:"last_id,omitempty"`
	// Ahead is past the start of the last record whose events were given before
	// the record was known to be whole.
	Ahead int64 `json:"ahead,omitempty"`

	Lines   int    `json:"lines,omitempty"`   // line ends passed
	Indent  int    `json:"indent,omitempty"`  // of the current line
	Midline bool   `json:"midline,omitempty"` // whether more than its indent has been passed
	Forms   forms  `json:"forms,omitempty"`
	Nest    nest   `json:"nest,omitzero"`
	Key     string `json:"key,omitempty"` // the first key of the last object
	Skip    *skip  `json:"skip,omitempty"`
	Resumed bool   `json:"resumed,omitempty"` // whether a Skip has just ended
	CSV     *table `json:"csv,omitempty"`
	Parser  string `json:"parser,omitempty"` // the state of the log parser
}

// detached gives a copy that later steps do not change.
func (c Cursor) detached() Cursor {
	if c.Skip != nil {
		c.Skip = new(*c.Skip)
	}
	return c
}

// File is a file that may still be written to, as it is at one moment.
type File struct {
	Name    string
	ModTime time.Time
	Size    int64
	io.ReaderAt
}

func (f File) decode() (*text, error) { return decode(io.NewSectionReader(f, 0, f.Size)) }

// Head gives the first [HeadSize] bytes of the decoded content, or all there are.
// It gives none for a gzip file that is cut off sooner: that may be the start of
// a copy of a file that is known by its whole head.
func (f File) Head() ([]byte, error) {
	t, err := f.decode()
	if err != nil {
		return nil, err
	}
	defer t.close()
	var failed readError
	if errors.As(t.headErr, &failed) {
		return nil, failed.error
	}
	if t.gzipped && errors.Is(t.headErr, io.ErrUnexpectedEOF) {
		return nil, nil
	}
	return t.head, nil
}

// Holds gives nil if the file has the bytes that came before c, [ErrChanged] if
// it has others, and [io.ErrUnexpectedEOF] if it ends sooner.
func (f File) Holds(c Cursor) error {
	t, err := f.decode()
	if err != nil {
		return err
	}
	defer t.close()
	w := newWindow(t, 2*history)
	defer w.release()
	return f.seek(t, &w, c)
}

// seek brings w, a fresh window on t, to c.
func (f File) seek(t *text, w *window, c Cursor) error {
	if c.Offset == 0 {
		return nil
	}
	from := max(0, c.Offset-history)
	if t.plain {
		w.src = markErrors{io.NewSectionReader(f, t.bom+from, max(0, f.Size-t.bom-from))}
	} else if _, err := io.CopyN(io.Discard, t, from); err != nil {
		w.end = err
	}
	for w.end == nil && len(w.buf) < int(c.Offset-from) {
		w.more()
	}
	if w.pos = int(c.Offset - from); w.pos > len(w.buf) {
		var failed readError
		if errors.As(w.end, &failed) {
			return failed.error
		}
		return io.ErrUnexpectedEOF
	}
	if login.Hash(string(w.behind())) != c.Check {
		return ErrChanged
	}
	return nil
}

// Resumption says how [Reader.Resume] is to read.
type Resumption struct {
	From Cursor
	// AtRest says that the writer seems done, so that a last line is read even
	// without its newline. If the line does go on, it is not counted again. One
	// that could be cut short within its user or address waits for Abandoned.
	AtRest, Abandoned bool
	// FormerName keeps a rotated file under the logs entry that named it.
	FormerName string
	// Commit is called for each batch, and its error ends the reading.
	Commit  func(Batch) error
	Problem func(Problem)
}

// Batch is a stretch of a file. It may have no events.
type Batch struct {
	Events []login.Event
	Stats  Stats
	Cursor Cursor // after the stretch
	Done   bool   // whether the file ends there, with nothing half written
}

// Resume reads the whole records that f has after a cursor. What is half written
// is left for the next time; unfinished, if not nil, describes it. The error is
// one of [File.Holds], [ErrUnknownFormat], or that of the context or the commit.
func (r *Reader) Resume(ctx context.Context, f File, o Resumption) (unfinished *Problem, err error) {
	t, err := f.decode()
	if err != nil {
		return nil, err
	}
	defer t.close()
	in := Input{Name: f.Name, ModTime: f.ModTime}
	if o.FormerName != "" && r.opts.Logs.Claims(o.FormerName) && !r.opts.Logs.Claims(f.Name) {
		in.Name = o.FormerName
	}
	s := r.newStream(in, t, o.From.detached())
	s.name, s.origin = f.Name, login.Text(f.Name)
	defer s.release()
	if err := f.seek(t, &s.window, o.From); err != nil {
		return nil, err
	}
	s.log.Restore(o.From.Parser)
	s.problem = o.Problem
	commit := func(events []login.Event, c Cursor, done bool) error {
		stats := s.stats
		if s.stats = (Stats{}); s.Forms == 0 {
			stats.Records = 0
		}
		return o.Commit(Batch{events, stats, c, done})
	}
	s.deliver = func(events []login.Event) error { return commit(events, s.cursor(), false) }
	if err := s.run(ctx); err != nil {
		return nil, err
	}
	var failed readError
	if errors.As(s.end, &failed) {
		return nil, failed.error
	}

	c := s.cursor()
	if !errors.Is(s.end, io.EOF) {
		unfinished = &Problem{s.name, s.Lines + 1, t.damage(s.end)}
	} else if s.Skip == nil && (len(s.rest()) > 0 || s.Nest.open()) {
		unfinished = &Problem{s.name, s.Lines + 1, errUnfinished}
		// Whole gzip data is not half written.
		o.Abandoned = o.Abandoned || t.gzipped
		if (o.AtRest || o.Abandoned) && s.readAhead(&c, o) {
			unfinished = nil
		}
	}
	if s.Forms == 0 && s.Offset < rereadSpan {
		return unfinished, s.unknown()
	}
	if c.Forms == 0 && c.Offset < rereadSpan {
		c = Cursor{Ahead: c.Ahead}
	}
	if err := commit(s.events, c, unfinished == nil); err != nil {
		return nil, err
	}
	return unfinished, s.unknown()
}

var errUnfinished = errors.New("the file ends inside a record or a list of records; what came before was read")

func (s *stream) cursor() Cursor {
	c := s.detached()
	c.Check, c.Parser = login.Hash(string(s.behind())), s.log.State()
	return c
}

// readAhead reads the rest as if the file ended there, and notes in c which
// events that gave. It reports whether the rest was free of faults. Those are not
// told: they will be if they are still there when their record is whole.
func (s *stream) readAhead(c *Cursor, o Resumption) (clean bool) {
	s.final, s.problem = true, nil
	before, doubts := s.stats, len(s.doubts)
	records, tail, doubtful := before.Records, string(s.rest()), false
	mayBeCut := func(e login.Event) bool {
		return !e.IP.IsValid() || strings.HasSuffix(tail, e.IP.String()) || e.User != "" && strings.HasSuffix(tail, e.User)
	}
	for s.skipBlanksOutsideCSV() {
		start, events := s.Offset, len(s.events)
		if !s.step() {
			break
		}
		if doubtful = !o.Abandoned && slices.ContainsFunc(s.events[events:], mayBeCut); doubtful {
			s.events = s.events[:events]
			break
		}
		if len(s.events) > events {
			c.Ahead, records = start+1, s.stats.Records
		}
	}
	clean = !doubtful && s.stats.Unreadable == before.Unreadable && !s.Nest.open()
	s.stats = Stats{Records: records, Unreadable: before.Unreadable}
	s.doubts = s.doubts[:min(doubts, len(s.doubts))]
	return clean
}

// skipBlanksOutsideCSV brings the cursor to where the next step's item starts.
func (s *stream) skipBlanksOutsideCSV() bool {
	return s.CSV != nil || s.Skip != nil || s.skipBlanks()
}
