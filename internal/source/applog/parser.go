package applog

import (
	"encoding/json"
	"errors"
	"net/netip"
	"time"
	"unsafe"

	"github.com/knockwatch/knockwatch/internal/login"
)

// maxRepeats limits the memory that one "message repeated" line can use.
const maxRepeats = 10_000

var errBrokenJSON = errors.New("the login line is not valid JSON; it may be truncated")

// Parser reads the lines of one stream, in order. It is not safe for concurrent use.
type Parser struct {
	in            Input
	logins, hints []format
	claimed       bool // an entry's file globs match the stream
	readsAccess   bool // an http entry applies to the stream
	noted         map[string]bool
	calendar      calendar
	layout        int // the index in layouts of the one that matched last
	secondSteps   secondSteps

	// Consecutive lines mostly share these values, so the last of each is cached.
	host, user, source string
	ip                 netip.Addr // of source
	minute             cachedMinute
	echoes             []login.Echo // allocated in batches

	// These are valid only during one call. They are fields to avoid allocations.
	line   line
	events []login.Event
}

// Parse appends the events in a text or JSON line to dst, without IDs. It reports whether the
// line, login or not, is in a known format. An error means that the line is a login but cannot
// be read; it never quotes the line. Parse keeps no reference to line.
func (p *Parser) Parse(dst []login.Event, line []byte) (events []login.Event, known bool, err error) {
	return p.ParseAt(dst, line, time.Time{})
}

// ParseAt is [Parser.Parse] for a line with a delivery time. That time is used if the line has
// no timestamp, and supplies a missing year or zone.
func (p *Parser) ParseAt(dst []login.Event, line []byte, at time.Time) (events []login.Event, known bool, err error) {
	// The formats read the line in place, without a copy. Most lines are not logins, and
	// login.Text copies what is kept of the others.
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

// release drops the references to the caller's buffers.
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
	// Every hint format sees every line: one access line can be a login, and also supply the
	// address for several entries.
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

// emit cleans the event, sets its time and appends it. timestamp is the one inside the message,
// and may be empty. An empty layout means any recognized format.
func (p *Parser) emit(e *login.Event, timestamp, layout string) (err error) {
	if e.Time, err = p.timeOf(timestamp, layout); err != nil {
		return err
	}
	if e.Kind == "" {
		e.Kind = login.Log
	}
	if e.User != p.user {
		p.user = login.Name(e.User)
	}
	e.User = p.user
	e.UserAgent = login.Text(e.UserAgent)
	e.Referer = login.Text(e.Referer)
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

// repeat copies the last event until there are n of it.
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
	if p.in.Note != nil && !p.noted[text] {
		p.noted[text] = true
		p.in.Note(text)
	}
}

// address returns the zero value if s is not an IP address, such as a host name.
func address(s string) netip.Addr {
	addr, _ := login.ParseAddr(s)
	return addr
}
