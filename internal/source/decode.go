package source

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/gzip"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// HeadSize is how much of its decoded content identifies a file.
const HeadSize = 4 << 10

// maxGzipLayers allows for Firehose, which can compress what CloudWatch Logs
// has compressed already.
const maxGzipLayers = 3

const (
	gzipMagic = "\x1f\x8b"
	utf8BOM   = "\xef\xbb\xbf"
)

// PackagingError is an [ErrUnknownFormat] that names what wraps the content.
type PackagingError struct{ What, Remedy string }

func (e PackagingError) Error() string { return e.What + " is not read; " + e.Remedy }
func (e PackagingError) Unwrap() error { return ErrUnknownFormat }

// packaging recognizes the archives and other containers that are not supported.
func packaging(head []byte) error {
	at := func(offset int, magic string) bool {
		return len(head) >= offset && bytes.HasPrefix(head[offset:], []byte(magic))
	}
	const unpack, saveCSV = "unpack it first", "save the sheet as CSV"
	switch {
	case at(0, "PK\x03\x04"):
		for _, part := range []string{"[Content_Types].xml", "xl/", "opendocument.spreadsheet"} {
			if bytes.Contains(head, []byte(part)) {
				return PackagingError{"a workbook (xlsx or ods)", saveCSV}
			}
		}
		return PackagingError{"a zip archive", unpack}
	case at(0, "\xd0\xcf\x11\xe0"):
		return PackagingError{"a workbook (xls)", saveCSV}
	case at(0, "\x28\xb5\x2f\xfd"):
		return PackagingError{"zstd compression", unpack}
	case at(0, "BZh") && at(4, "1AY&SY"):
		return PackagingError{"bzip2 compression", unpack}
	case at(0, "\xfd7zXZ\x00"):
		return PackagingError{"xz compression", unpack}
	case at(0, "\x04\x22\x4d\x18"):
		return PackagingError{"lz4 compression", unpack}
	case at(0, "7z\xbc\xaf\x27\x1c"):
		return PackagingError{"a 7z archive", unpack}
	case at(257, "ustar\x00"), at(257, "ustar  \x00"):
		return PackagingError{"a tar archive", unpack}
	case at(0, gzipMagic):
		return PackagingError{"gzip inside several layers of gzip", unpack}
	case at(0, "LPKSHHRH"):
		return PackagingError{"a binary journal", "export it with journalctl -o json"}
	case at(0, "\xff\xfe\x00\x00"), at(0, "\x00\x00\xfe\xff"):
		return PackagingError{"UTF-32 text", "save it as UTF-8"}
	}
	return nil
}

// text is the content of a stream as UTF-8. Once it has ended, every Read returns
// the same error: io.EOF, a readError, or the damage that decoding met.
type text struct {
	io.Reader
	head    []byte // the first HeadSize bytes
	headErr error  // what ended the text within its head
	gzipped bool
	plain   bool  // whether offsets in the text are offsets in the stream,
	bom     int64 // apart from this many bytes at its start
	closers []func()
}

// readError is a failure of the input's own reader, as opposed to damaged content.
type readError struct{ error }

func (e readError) Unwrap() error { return e.error }

type taggedErrors struct{ io.Reader }

func (r taggedErrors) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil && err != io.EOF {
		err = readError{err}
	}
	return n, err
}

// decode undoes gzip, byte-order marks and UTF-16.
func decode(raw io.Reader) (*text, error) {
	t := &text{plain: true}
	t.setReader(taggedErrors{raw})
	for range maxGzipLayers {
		if bytes.HasPrefix(t.head, []byte(gzipMagic)) {
			t.gunzip()
		}
	}
	if err := packaging(t.head); err != nil {
		t.close()
		return nil, err
	}
	if bytes.HasPrefix(t.head, []byte(utf8BOM)) {
		t.bom, _ = io.CopyN(io.Discard, t.Reader, int64(len(utf8BOM))) // these come from the head
		t.setReader(t.Reader)
	} else if order, ok := utf16Order(t.head); ok {
		t.plain = false
		t.setReader(transform.NewReader(t.Reader, wholeUnits{unicode.UTF16(order, unicode.UseBOM).NewDecoder()}))
	}
	return t, nil
}

// setReader makes r the source of the text, and reads its head.
func (t *text) setReader(r io.Reader) {
	head := make([]byte, HeadSize)
	n, err := fill(r, head)
	t.head, t.headErr = head[:n], err
	if err != nil {
		r = failing{err}
	}
	t.Reader = io.MultiReader(bytes.NewReader(t.head), r)
}

type inflater struct {
	gzip.Reader
	in *bufio.Reader
}

// CloudTrail delivers many small files, so an inflater's tables are worth keeping.
var inflaters = sync.Pool{New: func() any { return &inflater{in: bufio.NewReaderSize(nil, 64<<10)} }}

func (t *text) gunzip() {
	t.gzipped, t.plain = true, false
	z := inflaters.Get().(*inflater)
	t.closers = append(t.closers, func() {
		z.in.Reset(nil)
		inflaters.Put(z)
	})
	z.in.Reset(t.Reader)
	if err := z.Reset(z.in); err != nil {
		t.setReader(failing{err})
		return
	}
	ahead := &readAhead{src: &z.Reader}
	t.closers = append(t.closers, ahead.close)
	t.setReader(ahead)
}

func (t *text) close() {
	for i := len(t.closers) - 1; i >= 0; i-- {
		t.closers[i]()
	}
}

// endsLinesWithCR reports whether lines end in a bare CR, as in Excel's
// "CSV (Macintosh)". A CR at the very end may yet be followed by its LF.
func (t *text) endsLinesWithCR() bool {
	return bytes.IndexByte(t.head, '\n') < 0 && bytes.IndexByte(bytes.TrimRight(t.head, "\r"), '\r') >= 0
}

// binary reports whether the head has more control codes than text does. A run
// of NULs counts as one, since a crash leaves those in text too.
func (t *text) binary() bool {
	controls, previous := 0, byte(' ')
	for _, c := range t.head {
		if c < ' ' && c != previous && c != '\t' && c != '\n' && c != '\r' && c != '\x1b' {
			controls++
		}
		previous = c
	}
	return controls > HeadSize/64
}

// describeDamage turns a decoding error into a message for the user.
func (t *text) describeDamage(err error) error {
	switch {
	case errors.Is(err, transform.ErrShortSrc):
		return errors.New("the UTF-16 text is cut off inside a character")
	case errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("the gzip data is cut off; what came before was read")
	case errors.Is(err, gzip.ErrHeader):
		return errors.New("the gzip data is followed by bytes that are not gzip; what came before was read")
	}
	return fmt.Errorf("the gzip data is damaged (%w); what came before was read", err)
}

// utf16Order detects UTF-16 by its byte-order mark or, since logs start mostly in ASCII, by every other byte
// being zero.
func utf16Order(head []byte) (unicode.Endianness, bool) {
	head = head[:min(len(head), 128)]
	var little, big int
	for i := 0; i+1 < len(head); i += 2 {
		if head[i] != 0 && head[i+1] == 0 {
			little++
		} else if head[i] == 0 && head[i+1] != 0 {
			big++
		}
	}
	half := len(head) / 4
	switch {
	case bytes.HasPrefix(head, []byte("\xff\xfe")):
		return unicode.LittleEndian, true
	case bytes.HasPrefix(head, []byte("\xfe\xff")), big > half:
		return unicode.BigEndian, true
	}
	return unicode.LittleEndian, little > half
}

// wholeUnits fails on half a character at the end, where its decoder would give
// U+FFFD: the other half may not have been written yet.
type wholeUnits struct{ transform.Transformer }

func (w wholeUnits) Transform(dst, src []byte, _ bool) (int, int, error) {
	if len(src) == 0 {
		return 0, 0, nil
	}
	return w.Transformer.Transform(dst, src, false)
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }

// fill reads until p is full or r fails. Unlike io.ReadFull it leaves the error
// as it is, so that a clean end differs from cut-off gzip.
func fill(r io.Reader, p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var m int
		m, err = r.Read(p[n:])
		n += m
	}
	return n, err
}
