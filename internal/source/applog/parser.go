package applog

import (
	"encoding/json"
	"errors"
	"net/netip"
	"time"
	"unsafe"

	"github.com/knockwatch/knockwatch/internal/login"
)

// maxRepeats bounds the memory that one "message repeated" line can ask for.
const maxRepeats = 10_000

var errBrokenJSON = errors.New("the line tells of a login but is no valid JSON; it may be cut short")

// Parser reads the lines of one stream, in order. It is not safe for concurrent use.
type Parser struct {
	in            Input
	logins, hints []format
	claimed       bool // an entry's globs name the stream
	readsAccess   bool // an http entry applies to the stream
	said          map[string]bool
	calendar      calendar
	layout        int // the index in layouts of the one that fitted last
	secondSteps   secondSteps

	// Neighbouring lines mostly share these, so the last of each is kept.
	host, user, source string
	ip                 netip.Addr // of source
	minute             minute
	echoes             []login.Echo // room for the next few

	// These hold only during one call. As fields, they cost no allocation.
	line   line
	events []login.Event
}

// Parse appends the events that a text or JSON line tells of, with no ID. It
// reports whether the line, login or not, is in a known format. An error means
// that the line tells of a login but cannot be read; it never quotes the line.
// Nothing refers to line after the call.
func (p *Parser) Parse(dst []login.Event, line []byte) (events []login.Event, known bool, err error) {
	return p.ParseAt(dst, line, time.Time{})
}

// ParseAt is [Parser.Parse] for a line that was delivered with a time. That time
// stands in when the line has none, and settles the year and zone of one it has.
func (p *Parser) ParseAt(dst []login.Event, line []byte, at time.Time) (events []login.Event, known bool, err error) {
	// The formats work on a view of the line, not a copy: most lines are no
	// logins, and what is kept of the others is copied by login.Text.
	p.line.unwrap(unsafe.String(unsafe.SliceData(line), len(line)), at)
	p.events = dst
	known, err = p.read(&p.line)
	events = p.events
	p.release()
	if err != nil {
		return dst, true, err
	}
	return events, known, nil
}

func (p *Parser) release() { p.line, p.events = line{}, nil }

func (p *Parser) read(l *line) (known bool, err error) {
	if l.month != 0 {
		p.calendar.advance(l.month, l.day)
	}
	known = l.syslog || p.claimed
	start := len(p.events)
	for _, read := range p.logins {
		ok, err := read(p, l)
		if err != nil {
			return true, err
		}
		known = known || ok
		if len(p.events) > start {
			p.repeat(l.repeats)
			break
		}
	}
	// A hint takes a line from nobody: one access line can be a login, and lend
	// its address to several entries too.
	for _, read := range p.hints {
		ok, err := read(p, l)
		if err != nil {
			return true, err
		}
		known = known || ok
	}
	if l.journal && len(p.events) > start && !json.Valid([]byte(l.raw)) {
		return true, errBrokenJSON
	}
	return known, nil
}

// emit cleans the event and appends it. Its time is that of stamp, the line's
// own, which may be empty; layout is empty when the stamp is to be recognized.
func (p *Parser) emit(e *login.Event, stamp, layout string) (err error) {
	if e.Time, err = p.timeOf(stamp, layout); err != nil {
		return err
	}
	if e.Kind == "" {
		e.Kind = login.Log
	}
	if e.User != p.user {
		p.user = login.Name(e.User)
	}
	e.User, e.UserAgent, e.Referer = p.user, login.Text(e.UserAgent), login.Text(e.Referer)
	if e.Host == "" {
		e.Host = p.cleanHost(p.line.hostName())
	}
	p.events = append(p.events, *e)
	return nil
}

// cleanHost is [login.Text], with no new copy while the host stays the same.
func (p *Parser) cleanHost(host string) string {
	if host != p.host {
		p.host = login.Text(host)
	}
	return p.host
}

// repeat makes n events of the last one.
func (p *Parser) repeat(n int) {
	if n > maxRepeats {
		p.note(`a "message repeated" line counts as at most 10,000 logins`)
		n = maxRepeats
	}
	for ; n > 1; n-- {
		e := p.events[len(p.events)-1]
		if e.Link.Echo != nil {
			e.Link.Echo = new(*e.Link.Echo)
		}
		if e.Link.Join != nil {
			e.Link.Join = new(*e.Link.Join)
		}
		p.events = append(p.events, e)
	}
}

func (p *Parser) note(text string) {
	if p.in.Note != nil && !p.said[text] {
		p.said[text] = true
		p.in.Note(text)
	}
}

// address gives the zero value for a source that is no address.
func address(s string) netip.Addr {
	addr, _ := login.ParseAddr(s)
	return addr
}
