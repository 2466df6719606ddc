package source

import (
	"bytes"

	"github.com/knockwatch/knockwatch/internal/source/jsonscan"
	"github.com/knockwatch/knockwatch/internal/source/native"
)

// maxKey bounds the key that records are recognized by after damage.
const maxKey = 64

// skip is the state of a search for the next record after a bad one. It takes
// the first of three signs, since any one can be what was damaged:
//
//   - the brackets opened since have all been closed;
//   - a line starts with a brace that is indented no deeper than the bad record;
//   - an object starts with the key that records have been starting with.
type skip struct {
	JSON bool `json:"json,omitempty"` // if not, only the end of the line is sought
	// ByKey is off for a record that is merely over a limit: its brackets can be
	// trusted, and what a client nested in it must not pass for a record.
	ByKey  bool `json:"by_key,omitempty"`
	Wide   bool `json:"wide,omitempty"`   // whether the record may span lines
	Indent int  `json:"indent,omitempty"` // of the line that it started on

	Depth    int  `json:"depth,omitempty"`
	InString bool `json:"in_string,omitempty"`
	Escaped  bool `json:"escaped,omitempty"`
	Previous byte `json:"previous,omitempty"` // the last byte that is not white space; 0 at first
}

// rememberKey notes the key that the object starts with.
func (s *stream) rememberKey(object []byte) {
	if key, ok := firstKey(object); ok && string(key) != s.Key {
		s.Key = string(key)
	}
}

func firstKey(object []byte) ([]byte, bool) {
	object = object[:min(len(object), lookahead)]
	if len(object) == 0 || object[0] != '{' {
		return nil, false
	}
	key, ok := jsonscan.Text(object[jsonscan.Space(object, 1):])
	return key, ok && len(key) <= maxKey
}

func (s *stream) stepSkip() bool {
	if !s.Skip.JSON {
		i := bytes.IndexByte(s.rest(), '\n')
		if i < 0 {
			s.advance(len(s.rest()))
			return false
		}
		s.advance(i)
		s.Skip = nil
		return true
	}
	k, rest := s.Skip, s.rest()
	for i, c := range rest {
		found, sure := s.resumesAt(rest[i:])
		if found || !sure {
			s.advance(i)
			if found {
				s.Skip, s.Resumed = nil, true
			}
			return found
		}
		k.pass(c)
		switch c {
		case '\n':
			s.Indent, s.Midline = 0, false
		case ' ', '\t', '\r':
			if !s.Midline {
				s.Indent++
			}
		default:
			s.Midline = true
		}
	}
	s.advance(len(rest))
	return false
}

// resumesAt reports whether reading can go on at the start of rest. It is not
// sure when it has to see more.
func (s *stream) resumesAt(rest []byte) (found, sure bool) {
	k, c := s.Skip, rest[0]
	if k.Previous == 0 {
		return false, true
	}
	outdented := !s.Midline && s.Indent <= k.Indent
	balanced := k.Depth == 0 && !k.InString
	switch c {
	case '\n':
		return !k.Wide, true
	case 0:
		return bytes.HasPrefix(rest, []byte(nulRun)), len(rest) >= len(nulRun) || s.final
	case ' ', '\t', '\r', '"', '}', ',':
		return false, true
	case ']':
		closes := (balanced && k.Previous != ':') || (!s.Midline && s.Indent < k.Indent)
		return closes && (s.Nest.List || s.Nest.Array), true
	case '[':
		return outdented && !s.Nest.open(), true
	case '{':
		if outdented || (balanced && (k.Previous == ',' || k.Previous == '}')) {
			return true, true
		}
		if !k.ByKey || k.Previous == ':' {
			return false, true
		}
		key, ok := firstKey(rest)
		found = ok && (string(key) == s.Key || string(key) == "eventVersion" || string(key) == "Records" || (s.Key == "" && native.IsField(key)))
		return found, ok || s.final || len(rest) >= lookahead || bytes.ContainsAny(rest, ":}")
	}
	// What looked like JSON may have been a line of a text log.
	if outdented && (s.Formats&formatRecords == 0 || s.Formats&formatTextLog != 0) {
		s.Nest = nest{}
		return true, true
	}
	return false, true
}

// pass follows strings and brackets through one byte.
func (k *skip) pass(c byte) {
	switch {
	case c == '\n':
		k.InString, k.Escaped = false, false
	case k.Escaped:
		k.Escaped = false
	case c == '"':
		k.InString = !k.InString
	case k.InString:
		k.Escaped = c == '\\'
	case c == '{' || c == '[':
		k.Depth++
	case c == '}' || c == ']':
		k.Depth = max(0, k.Depth-1)
	}
	if c > ' ' {
		k.Previous = c
	} else if k.Previous == 0 {
		k.Previous = ' '
	}
}
