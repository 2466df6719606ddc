package source

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/source/jsonscan"
)

var errUnclosed = errors.New("the JSON is cut off inside a list of records; what came before was read")

// nulRun is the shortest run of NULs that ends a line. A crash leaves long runs;
// a single NUL may be a client's text, and must not start a line of its own.
const nulRun = "\x00\x00\x00\x00\x00\x00\x00\x00"

// nest says which JSON containers are open around the cursor. They are never held in memory, so they may be of
// any size.
type nest struct {
	Array   bool `json:"array,omitempty"`   // a document that is an array
	Wrapper bool `json:"wrapper,omitempty"` // an object that has Records or Events
	List    bool `json:"list,omitempty"`    // the array under that key
}

func (n nest) open() bool { return n != nest{} }

// step consumes one item: a record, a line, a bracket or a stretch of damage. It
// reports false when it needs more input, or there is none.
//
// Commas between records are not checked, since a stray one loses nothing.
func (s *stream) step() bool {
	switch {
	case s.Skip != nil:
		return s.stepSkip()
	case s.CSV != nil:
		return s.stepRow()
	case !s.skipBlanks():
		return false
	}
	switch c := s.rest()[0]; {
	case c == ',' && (s.Midline || s.Nest.open()):
		return s.punctuation()
	case s.Nest.Wrapper && !s.Nest.List:
		return s.stepMember()
	case c == ']' && s.Nest.List:
		s.Nest.List = false
		return s.punctuation()
	case c == ']' && s.Nest.Array:
		s.Nest.Array = false
		return s.punctuation()
	case s.Nest.open():
		return s.stepValue()
	case c == '{':
		return s.stepBrace()
	case c == '[':
		return s.stepBracket()
	case s.Midline && s.Formats == formatRecords:
		// A stray bracket may have closed an array, whose line holds more records.
		return s.stepValue()
	}
	return s.stepLine()
}

func (s *stream) punctuation() bool {
	s.advance(1)
	s.Midline = true
	return true
}

// skipBlanks consumes white space, NULs and the byte-order marks of files that
// were joined. It reports whether something else follows.
func (s *stream) skipBlanks() bool {
	for s.pos < len(s.buf) {
		size := 1
		switch s.buf[s.pos] {
		case '\n':
			s.Lines++
			fallthrough
		case 0:
			s.Indent, s.Midline = 0, false
		case ' ', '\t':
			if !s.Midline {
				s.Indent++
			}
		case '\r':
		case utf8BOM[0]:
			size = len(utf8BOM)
			if !bytes.HasPrefix(s.rest(), []byte(utf8BOM)) {
				return len(s.rest()) >= size || s.final
			}
		default:
			return true
		}
		s.pos += size
		s.Offset += int64(size)
	}
	return false
}

// lookahead is how much white space may follow a bracket before that is taken
// for JSON without waiting to see what comes next.
const lookahead = 1024

// after returns the first byte from offset i on that is not a space, tab or CR, and its offset. The end of the
// input counts as the end of a line.
func (s *stream) after(i int) (at int, c byte, ok bool) {
	rest := s.rest()
	for at = i; at < len(rest) && at < i+lookahead; at++ {
		if c := rest[at]; c != ' ' && c != '\t' && c != '\r' {
			return at, c, true
		}
	}
	return at, '\n', s.final || at == i+lookahead
}

// stepBrace distinguishes an object from a line of text that starts like one.
func (s *stream) stepBrace() bool {
	_, c, ok := s.after(1)
	if !ok {
		return false
	}
	if c == '"' || c == '}' || c == '\n' || s.Midline {
		return s.stepValue()
	}
	return s.stepLine()
}

// stepBracket distinguishes an array from a line such as "[Mon Jan 05 …] [auth:error]".
func (s *stream) stepBracket() bool {
	at, c, ok := s.after(1)
	array := c == '{' || (c == '\n' && s.Formats&formatTextLog == 0)
	switch {
	case !ok || array:
	case c == ']':
		_, c, ok = s.after(at + 1)
		array = c == '\n' || c == '{' || c == '['
	case s.Formats&(formatTextLog|formatJSONLog) == 0:
		// The first element is not a record, but the next may be.
		n, err := s.scan(at, nil)
		array = errors.Is(err, ErrTooDeep)
		if errors.Is(err, jsonscan.ErrShort) {
			ok = s.final
		} else if err == nil {
			if n, c, ok = s.after(at + n); ok && (c == ',' || c == ']') {
				separator := c
				_, c, ok = s.after(n + 1)
				array = separator == ',' || c == '\n'
			}
		}
	}
	if !ok {
		return false
	}
	if !array {
		return s.stepLine()
	}
	s.Nest.Array = true
	return s.punctuation()
}

// scan checks the value that starts at offset i of the rest.
func (s *stream) scan(i int, visit jsonscan.Visit) (int, error) {
	data := s.rest()[i:]
	n, err := jsonscan.Value(data[:min(len(data), MaxRecord)], visit)
	if n == MaxRecord && errors.Is(err, jsonscan.ErrShort) {
		err = errRecordSize
	}
	return n, err
}

// stepValue consumes a record, or the start of a wrapper of records.
func (s *stream) stepValue() bool {
	s.keys.reset()
	s.keys.stopAtList = true
	s.keys.inLog = s.claimed || s.Formats&formatJSONLog != 0
	n, err := s.scan(0, s.keys.visit)
	switch {
	case err == nil:
		content, first := s.rest()[:n], len(s.events)
		s.rememberKey(content)
		s.value(content)
		s.identify(first, content)
	case errors.Is(err, jsonscan.ErrStopped):
		if s.Nest.List && !s.Resumed {
			s.reject(malformed, errUnclosed)
		}
		s.Nest.Wrapper, s.Nest.List, s.Key = true, true, ""
		n++
	case errors.Is(err, jsonscan.ErrShort) && !s.final:
		return false
	case s.Formats&formatTextLog != 0 && !s.Nest.open() && !s.keys.suggestRecord():
		return s.stepLine()
	default:
		if _, pure := nativeKeys(s.rest()[:n]); pure || s.Nest.List || s.keys.suggestRecord() {
			s.sawFormat(formatRecords)
		}
		s.count()
		return s.damaged(n, err)
	}
	s.advance(n)
	s.Midline, s.Resumed = true, false
	return true
}

// stepMember consumes what a wrapper holds after its list, such as NextToken.
func (s *stream) stepMember() bool {
	rest := s.rest()
	switch rest[0] {
	case '}':
		s.Nest.Wrapper = false
		return s.punctuation()
	case '{', '[':
		s.Nest.Wrapper = false
		s.reject(malformed, errUnclosed)
		return true
	}
	n, err := s.scan(0, nil)
	if err == nil {
		switch n = jsonscan.Space(rest, n); {
		case n > MaxRecord:
			err = errRecordSize
		case n == len(rest):
			err = jsonscan.ErrShort
		case rest[n] != ':':
			err = jsonscan.ErrSyntax
		default:
			var size int
			size, err = s.scan(n+1, nil)
			n += 1 + size
		}
	}
	switch {
	case err == nil:
		s.advance(n)
		s.Midline = true
		return true
	case errors.Is(err, jsonscan.ErrShort) && !s.final:
		return false
	}
	// A stray bracket may have closed the list early, so look for more records.
	s.Nest.List = true
	return s.damaged(n, err)
}

// damaged reports the value at the cursor, in which err was met at offset n, and
// starts to look for the next.
func (s *stream) damaged(n int, err error) bool {
	seen := s.rest()[:n]
	breaks := bytes.Count(seen, []byte{'\n'})
	reason := malformed
	if errors.Is(err, ErrTooLarge) || errors.Is(err, ErrTooDeep) {
		reason = overLimit
	} else if breaks > 0 && errors.Is(err, jsonscan.ErrSyntax) {
		err = fmt.Errorf("%w, noticed on line %d", err, s.Lines+1+breaks)
	}
	s.reject(reason, err)
	if s.Key == "" && s.keys.members > 0 {
		s.rememberKey(seen)
	}
	s.Skip = &skip{JSON: true, ByKey: reason == malformed, Wide: breaks > 0 || s.Nest.open(), Indent: s.Indent}
	s.Midline = true
	return true
}

// line returns the line at the cursor without its end, and its size. When the line
// is too long, it is reported and size is -1.
func (s *stream) line() (line []byte, size int, ok bool) {
	line = s.rest()
	if i := bytes.IndexByte(line, '\n'); i >= 0 {
		line, ok = line[:i], true
	}
	if i := bytes.IndexByte(line, 0); i >= 0 {
		if j := bytes.Index(line[i:], []byte(nulRun)); j >= 0 {
			line, ok = line[:i+j], true
		}
	}
	size = len(line)
	if size > 0 && line[size-1] == '\r' {
		line = line[:size-1]
	}
	if len(line) > MaxRecord {
		s.count()
		s.reject(overLimit, errRecordSize)
		s.Skip = &skip{}
		return nil, -1, true
	}
	return line, size, ok || s.final
}

// stepLine consumes a line of text.
func (s *stream) stepLine() bool {
	line, size, ok := s.line()
	if !ok || size < 0 {
		return ok
	}
	first, start := len(s.events), line[0]
	if s.Indent > 0 && s.Indent <= history && !s.Midline {
		line = s.buf[s.pos-s.Indent : s.pos+len(line)]
	}
	if s.request != nil || !s.csvHeader(line) {
		s.count()
		switch {
		case s.request == nil && s.logLine(s.log, line, time.Time{}):
			s.sawFormat(formatTextLog)
		case start == '{':
			s.reject(malformed, jsonscan.ErrSyntax)
		default:
			s.reject(foreign, errNotJSON)
		}
		s.identify(first, line)
	}
	s.pos += size
	s.Offset += int64(size)
	s.Midline = true
	return true
}
