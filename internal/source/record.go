package source

import (
	"bytes"
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source/applog"
	"github.com/knockwatch/knockwatch/internal/source/cloudtrail"
	"github.com/knockwatch/knockwatch/internal/source/jsonscan"
	"github.com/knockwatch/knockwatch/internal/source/native"
)

// value reads a valid JSON value whose keys are in s.keys.
func (s *stream) value(content []byte) {
	switch k := &s.keys; {
	case k.digest && k.eventName == nil:
		s.sawFormat(formatDigest)
	case (k.logEvents || k.awslogs != nil) && k.eventName == nil:
		s.subscription(content)
	default:
		s.count()
		if !s.record(s.log, content, time.Time{}) {
			s.reject(foreign, s.whyNotRecord(content))
		}
	}
}

// record reads a valid JSON value whose keys are in s.keys, and reports whether
// it knew its format. at is the time that it was delivered with, if any.
func (s *stream) record(log *applog.Parser, content []byte, at time.Time) bool {
	k, first := s.keys.found, len(s.events)
	// In a file that a logs entry matches, every line counts as known. A line in which the entry finds nothing may
	// still be a record.
	if s.claimed && content[0] == '{' {
		unreadable := s.stats.Unreadable
		s.logLine(log, content, at)
		if len(s.events) > first || s.stats.Unreadable > unreadable {
			s.sawFormat(formatJSONLog)
			return true
		}
	}
	switch {
	case s.keys.cloudTrail():
		s.trailRecord(content)
		return true
	case k.embeddedRecord != nil:
		if !s.inner(k.embeddedRecord) {
			s.sawFormat(formatRecords)
			s.fail(fmt.Errorf("CloudTrailEvent holds no CloudTrail record: %w", jsonscan.ErrSyntax))
		}
		return true
	case content[0] != '{':
		return s.inner(content)
	case k.detail != nil && s.inner(k.detail):
		return true
	case !s.claimed && s.logLine(log, content, at):
		s.sawFormat(formatJSONLog)
		return true
	}
	if name, _ := jsonscan.Text(k.eventName); cloudtrail.Wanted(name) {
		s.keys.found = k
		s.trailRecord(content)
		return true
	}
	if s.nativeRecord(content, at) {
		return true
	}
	if s.claimed {
		s.sawFormat(formatJSONLog)
	}
	return s.claimed
}

// inner reads the CloudTrail record that data starts with, even inside a string, and reports whether there was
// one.
func (s *stream) inner(data []byte) bool {
	if text, ok := jsonscan.Text(data); ok {
		data = text
	}
	if start := jsonscan.Space(data, 0); start == len(data) || data[start] != '{' {
		return false
	}
	s.keys.reset()
	n, err := jsonscan.Value(data, s.keys.visit)
	name, _ := jsonscan.Text(s.keys.eventName)
	if err != nil || (!s.keys.cloudTrail() && !cloudtrail.Wanted(name)) {
		return false
	}
	s.trailRecord(data[:n])
	return true
}

// trailRecord decodes a CloudTrail record only if its name is a sign-in's.
func (s *stream) trailRecord(content []byte) {
	s.sawFormat(formatRecords)
	if name, ok := jsonscan.Text(s.keys.eventName); ok && !cloudtrail.Wanted(name) {
		return
	}
	s.add(cloudtrail.Parse(content))
}

func (s *stream) add(e login.Event, ok bool, err error) {
	if err != nil {
		s.fail(err)
	} else if ok {
		s.events = append(s.events, e)
	}
}

// nativeRecord reads an object if it is meant as a native event. Applications' log lines can have fields of
// the same names, so the test is stricter in a log.
func (s *stream) nativeRecord(content []byte, at time.Time) bool {
	likely, pure := nativeKeys(content)
	if !likely || (s.claimed && !pure) {
		return false
	}
	e, err := native.Parse(content, s.nativeOptions(at))
	if err != nil && !pure && s.Formats&(formatJSONLog|formatTextLog) != 0 {
		return false
	}
	s.sawFormat(formatRecords)
	s.add(e, true, err)
	return true
}

func (s *stream) nativeOptions(at time.Time) native.Options {
	if at.IsZero() && s.request != nil {
		at = s.request.received
	}
	return native.Options{Zone: s.reader.opts.Zone, Now: at, Note: s.reader.Note}
}

// whyNotRecord explains why an object is not a record. It may be a native event that has extra fields and
// lacks a required one.
func (s *stream) whyNotRecord(content []byte) error {
	if s.Formats&(formatJSONLog|formatTextLog) == 0 && len(s.pending) < maxPending && content[0] == '{' &&
		(bytes.Contains(content, []byte(`"ip"`)) || bytes.Contains(content, []byte(`"outcome"`))) {
		if _, err := native.Parse(content, s.nativeOptions(time.Time{})); err != nil {
			return fmt.Errorf("%w: %w", errNoEvent, err)
		}
	}
	return errNoRecord
}

// logLine reads a text or JSON line, and reports whether it knew its format.
func (s *stream) logLine(log *applog.Parser, line []byte, at time.Time) (known bool) {
	var err error
	if s.events, known, err = log.ParseAt(s.events, line, at); err != nil {
		s.fail(err)
	}
	return known
}
