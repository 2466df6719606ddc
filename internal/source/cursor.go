package source

import (
	"errors"
	"io"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// ErrChanged means that the bytes before a [Cursor] are not the ones that were read.
var ErrChanged = errors.New("the file has changed since it was last read")

// Cursor is a position in a file that grows. The zero value is the start. Its JSON form is stored, so fields
// may be added but never renamed.
type Cursor struct {
	Offset int64  `json:"offset"` // in the decoded content
	Check  string `json:"check"`  // a hash of the bytes just before Offset
	// LastID is the id of the last event whose record had no id of its own.
	LastID string `json:"last_id,omitempty"`
	// Ahead is past the start of the last record whose events were delivered before the record was known to be
	// complete.
	Ahead int64 `json:"ahead,omitempty"`

	Lines   int     `json:"lines,omitempty"`   // line ends passed
	Indent  int     `json:"indent,omitempty"`  // of the current line
	Midline bool    `json:"midline,omitempty"` // whether more than its indent has been passed
	Formats formats `json:"forms,omitempty"`
	Nest    nest    `json:"nest,omitzero"`
	Key     string  `json:"key,omitempty"` // the first key of the last object
	Skip    *skip   `json:"skip,omitempty"`
	Resumed bool    `json:"resumed,omitempty"` // whether a Skip has just ended
	CSV     *table  `json:"csv,omitempty"`
	Parser  string  `json:"parser,omitempty"` // the state of the log parser
}

// clone returns a copy that later steps do not change.
func (c Cursor) clone() Cursor {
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

// Head returns the first [HeadSize] bytes of the decoded content, or all of it if it is shorter. It returns
// nothing for a gzip file that is cut off sooner, which may be an unfinished copy of a known file.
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

// Verify returns nil if the file has the bytes that came before c, [ErrChanged] if it has others, and
// [io.ErrUnexpectedEOF] if it ends sooner.
func (f File) Verify(c Cursor) error {
	t, err := f.decode()
	if err != nil {
		return err
	}
	defer t.close()
	w := newWindow(t, 2*history)
	defer w.release()
	return f.seek(t, &w, c)
}

// seek moves w, a new window on t, to c.
func (f File) seek(t *text, w *window, c Cursor) error {
	if c.Offset == 0 {
		return nil
	}
	from := max(0, c.Offset-history)
	if t.plain {
		w.src = taggedErrors{io.NewSectionReader(f, t.bom+from, max(0, f.Size-t.bom-from))}
	} else if _, err := io.CopyN(io.Discard, t, from); err != nil {
		w.end = err
	}
	for w.end == nil && len(w.buf) < int(c.Offset-from) {
		w.more()
	}
	w.pos = int(c.Offset - from)
	if w.pos > len(w.buf) {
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
