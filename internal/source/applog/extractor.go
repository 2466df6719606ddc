package applog

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

// The parts of a login that a pattern or field can find.
const (
	partTime = iota
	partUser
	partIP
	partOutcome
	partUserAgent
	partRequest
	partMethod
	partHost
	partCredential
	parts
)

var partNames = [parts]string{"time", "user", "ip", "outcome", "user_agent", "request", "method", "host", "credential"}

func (f Fields) paths() [parts]string {
	return [parts]string{f.Time, f.User, f.IP, f.Outcome, f.UserAgent, f.Request, f.Method, f.Host, f.Credential}
}

// compilePattern drops line breaks, so that a long pattern can be a YAML block.
func compilePattern(pattern string) (*regexp.Regexp, error) {
	return regexp.Compile(strings.ReplaceAll(pattern, "\n", ""))
}

// extractor finds the parts of a login in a line, by a pattern, JSON fields or both.
type extractor struct {
	pattern *regexp.Regexp // nil when there are only fields
	groups  []int          // the part that each group of the pattern finds, or -1
	fields  Fields
}

// match is what an extractor found in a line.
type match struct {
	values [parts]string
	object string // the JSON that the values are from, if any
	known  bool   // the line is from this application, even if it did not match
	ok     bool
}

// broken reports whether the values come from invalid or truncated JSON.
func (m *match) broken() bool { return m.object != "" && !json.Valid([]byte(m.object)) }

// newExtractor needs a pattern that has passed [Entry.Validate].
func newExtractor(pattern string, fields Fields) extractor {
	s := extractor{fields: fields}
	if pattern != "" {
		s.pattern, _ = compilePattern(pattern)
		for _, name := range s.pattern.SubexpNames() {
			s.groups = append(s.groups, slices.Index(partNames[:], name))
		}
	}
	return s
}

// match tries the whole line, then the message without its header.
func (s *extractor) match(l *line) match {
	var whole match
	if !l.journal || s.fields != (Fields{}) {
		whole = s.matchText(l.raw)
	}
	if whole.ok || len(l.text) == len(l.raw) {
		return whole
	}
	return s.matchText(l.text)
}

func (s *extractor) matchText(text string) (m match) {
	if s.fields != (Fields{}) {
		if !isObject(text) {
			return m
		}
		m.object = text
		if s.fields.Message != "" {
			message := gjson.Get(text, s.fields.Message)
			if !message.Exists() {
				return m
			}
			text = message.String()
		}
		m.known = s.fields.Time != "" && gjson.Get(m.object, s.fields.Time).Exists() && !s.leavesToNative(m.object)
	}
	var spans []int
	if s.pattern != nil {
		if spans = s.pattern.FindStringSubmatchIndex(text); spans == nil {
			return m
		}
		m.ok = true
	}
	for part, path := range s.fields.paths() {
		if path != "" {
			value := gjson.Get(m.object, path)
			m.values[part] = value.String()
			m.ok = m.ok || (value.Exists() && (part == partUser || part == partIP || part == partRequest))
		}
	}
	for group, part := range s.groups {
		if start, end := spans[2*group], spans[2*group+1]; part >= 0 && start >= 0 {
			m.values[part] = text[start:end]
		}
	}
	// A matching pattern identifies the application. Fields alone also need the time field.
	m.known = s.pattern != nil || (m.known && m.ok)
	return m
}

// leavesToNative reports whether object looks like a native event whose outcome this entry
// does not read. Such an event must not be taken for one of the application's lines just
// because both have "time" and "ip", or it would be lost.
func (s *extractor) leavesToNative(object string) bool {
	return s.fields.Outcome != "outcome" && gjson.Get(object, "outcome").Exists() && gjson.Get(object, "ip").Exists()
}
