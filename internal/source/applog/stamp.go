package applog

import (
	"errors"
	"strconv"
	"strings"
	"time"
)

var (
	errNoTime  = errors.New("the line tells of a login but has no time; a logs entry needs a time group or fields.time")
	errBadTime = errors.New("the line tells of a login but its time cannot be read; for a logs entry, check time_layout")
)

// layouts are the stamps that are recognized, once a T between date and time is
// a space. Go reads a fraction after the seconds of any of them. Dates that could
// be day or month first are left to time_layout.
var layouts = [...]string{
	time.Stamp,
	"2006-01-02 15:04:05Z07:00",
	"2006-01-02 15:04:05Z0700",
	"2006-01-02 15:04:05Z07",
	"2006-01-02 15:04:05",
	"2006-01-02 15:04:05 Z07:00",
	"2006-01-02 15:04:05 Z0700",
	"2006-01-02 15:04:05 Z0700 MST",
	"2006/01/02 15:04:05",
	"2006/01/02 15:04:05 Z0700",
	"02/Jan/2006:15:04:05 Z0700",
	"02/Jan/2006:15:04:05",
	"02/Jan/2006 15:04:05",
	"02-Jan-2006 15:04:05",
	time.ANSIC,
	time.RubyDate,
	time.RFC1123Z,
	"Mon, 02 Jan 2006 15:04:05",
	time.TimeOnly,
}

// year10000 is when it begins, in Unix seconds.
const year10000 = 253402300800

// stamp is a time as it was written.
type stamp struct {
	time.Time      // in UTC as a stand-in when there is no zone; in year 0 when there is no year
	zoned     bool // it names its zone
	dated     bool // it names its day
}

// timeOf gives the time of the current line: that of own, its own stamp, or
// else that of its wrapping or delivery.
func (p *Parser) timeOf(own, layout string) (time.Time, error) {
	l := &p.line
	text := own
	if text == "" {
		text, layout = l.stamp, ""
	}
	if text == "" {
		if l.at.IsZero() {
			return time.Time{}, errNoTime
		}
		return l.at.UTC(), nil
	}
	if t, ok := p.inSameMinute(); ok && own == "" {
		return t, nil
	}
	s, ok := l.plainStamp()
	plain := ok && own == ""
	if !plain {
		if s, ok = p.readStamp(text, layout); !ok {
			return time.Time{}, errBadTime
		}
	}
	if !s.dated && own != "" && (l.stamp != "" || !l.at.IsZero()) {
		return p.timeOf("", "")
	}
	t, err := p.complete(s)
	if err != nil {
		return time.Time{}, err
	}
	// JSON, and so the store, cannot hold a year of five digits.
	if t = t.UTC(); t.Unix() < 0 || t.Unix() >= year10000 {
		return time.Time{}, errBadTime
	}
	if plain && l.at.IsZero() {
		p.minute = minute{start: t.Add(-time.Duration(s.Second()) * time.Second), year: p.calendar.year}
		copy(p.minute.text[:], l.stamp)
	}
	return t, nil
}

// minute is the start of a plain stamp, "Jan  2 15:04:", and the time that it stood for.
type minute struct {
	text  [13]byte
	start time.Time
	year  int // the calendar's
}

// inSameMinute dates a line whose stamp differs from the last plain one only in its seconds.
func (p *Parser) inSameMinute() (time.Time, bool) {
	m, s := &p.minute, p.line.stamp
	if len(s) != len(time.Stamp) || s[:13] != string(m.text[:]) || m.year != p.calendar.year || !p.line.at.IsZero() || !fits(s[13:], "00") || s[13] > '5' {
		return time.Time{}, false
	}
	return m.start.Add(time.Duration((s[13]-'0')*10+s[14]-'0') * time.Second), true
}

// plainStamp is a shortcut for the commonest stamp, syslog's "Jan  2 15:04:05".
func (l *line) plainStamp() (stamp, bool) {
	if l.month == 0 || len(l.stamp) != len(time.Stamp) || !fits(l.stamp[4:], "00 00:00:00") && !fits(l.stamp[4:], " 0 00:00:00") {
		return stamp{}, false
	}
	two := func(i int) int { return int(l.stamp[i]-'0')*10 + int(l.stamp[i+1]-'0') }
	hour, minute, second := two(7), two(10), two(13)
	t := time.Date(0, l.month, l.day, hour, minute, second, 0, time.UTC)
	return stamp{t, false, true}, t.Day() == l.day && hour < 24 && minute < 60 && second < 60
}

// complete supplies the day, year and zone that a stamp leaves out.
func (p *Parser) complete(s stamp) (time.Time, error) {
	zone := s.Location()
	if !s.zoned {
		zone = p.zoneOf(s)
	}
	switch {
	case !s.dated:
		p.note("some lines give only the time of day; they are placed in the 24 hours before their file was last written")
		return p.calendar.onLastDay(s.Time, zone), nil
	case s.Year() != 0:
		return onDate(s.Time, s.Year(), s.Month(), s.Day(), zone), nil
	case p.in.Year != 0:
		return p.calendar.inCountedYear(s.Time, zone)
	case !p.line.at.IsZero():
		return inLatestYear(s.Time, zone, p.line.at), nil
	}
	p.note("some lines give no year; each gets the latest that is not after its file was last written (--year sets it)")
	return inLatestYear(s.Time, zone, p.calendar.written()), nil
}

// zoneOf gives the zone of a stamp that names none. A container's clock is often
// in another zone than its host's, which shows when the line comes with an exact
// time that differs from the stamp by a zone's offset.
func (p *Parser) zoneOf(s stamp) *time.Location {
	if p.in.Zone != nil {
		return p.in.Zone
	}
	if exact := p.exactTime(); !exact.IsZero() && s.dated {
		wall := s.Time
		if wall.Year() == 0 {
			wall = inLatestYear(wall, time.UTC, exact)
		}
		gap := wall.Sub(exact)
		if offset := gap.Round(15 * time.Minute); offset.Abs() <= 14*time.Hour && (gap-offset).Abs() < time.Minute {
			return time.FixedZone("", int(offset.Seconds()))
		}
	}
	p.note("some lines give no time zone; they are read in this machine's (--tz sets it)")
	return time.Local
}

// exactTime gives the time of the line's wrapping or delivery, or zero when
// neither is beyond doubt.
func (p *Parser) exactTime() time.Time {
	if l := &p.line; l.stamp != "" && l.month == 0 {
		if s, ok := p.readStamp(l.stamp, ""); ok && s.zoned {
			return s.Time
		}
	}
	return p.line.at
}

func (p *Parser) readStamp(text, layout string) (stamp, bool) {
	if text = strings.TrimSpace(text); layout != "" {
		return p.parseStamp(text, layout)
	}
	if t, ok := epoch(text); ok {
		return stamp{t, true, true}, true
	}
	if fits(text, "0000-00-00T") {
		if t, err := time.Parse(time.RFC3339, text); err == nil {
			return stamp{t, true, true}, true
		}
		text = text[:10] + " " + text[11:]
	}
	utc := strings.HasSuffix(text, " UTC") || strings.HasSuffix(text, " GMT")
	if utc {
		text = text[:len(text)-len(" UTC")]
	}
	for n := range layouts {
		i := (p.layout + n) % len(layouts)
		if s, ok := p.parseStamp(text, layouts[i]); ok {
			p.layout = i
			s.zoned = s.zoned || utc
			return s, true
		}
	}
	return stamp{}, false
}

func (p *Parser) parseStamp(text, layout string) (stamp, bool) {
	offset := strings.Contains(layout, "Z07") || strings.Contains(layout, "-07")
	named := !offset && strings.Contains(layout, "MST")
	zone := time.UTC
	if named {
		// A name such as CET means something only in the zone that uses it.
		if zone = p.in.Zone; zone == nil {
			zone = time.Local
		}
	}
	t, err := time.ParseInLocation(layout, text, zone)
	if name, _ := t.Zone(); named && t.Location() != zone && name != "UTC" && name != "GMT" {
		return stamp{}, false
	}
	return stamp{t, offset || named, layout != time.TimeOnly}, err == nil
}

// epoch reads seconds, milliseconds, microseconds or nanoseconds since 1970. The
// number of digits tells which, for the years 1973 to 2286.
func epoch(text string) (time.Time, bool) {
	whole, fraction, _ := strings.Cut(text, ".")
	if len(whole) < 9 || len(whole) > 19 || len(whole)%3 == 2 || !isNumber(whole) || !isNumber("0"+fraction) {
		return time.Time{}, false
	}
	size := 9 + len(whole)%3
	seconds, err := strconv.ParseInt(whole[:size], 10, 64)
	nanoseconds := number((whole[size:] + fraction + "000000000")[:9])
	return time.Unix(seconds, int64(nanoseconds)).UTC(), err == nil
}
