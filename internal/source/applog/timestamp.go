package applog

import (
	"cmp"
	"errors"
	"strconv"
	"strings"
	"time"
)

var (
	errNoTime  = errors.New("the login line has no timestamp; a logs entry needs a time group or fields.time")
	errBadTime = errors.New("the timestamp of the login line cannot be read; for a logs entry, check time_layout")
)

// layouts are the recognized timestamp formats, after a T between date and time is replaced by
// a space. Go accepts a fraction after the seconds of any of them. Dates that could be
// day-first or month-first need time_layout.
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

// year10000 is the start of the year 10000, in Unix seconds.
const year10000 = 253402300800

// parsedTime is a timestamp as it was written, which may lack a zone, a year or a date.
type parsedTime struct {
	time.Time      // in UTC if it has no zone, and in year 0 if it has no year
	zoned     bool // it has a time zone
	dated     bool // it has a date
}

// timeOf returns the time of the current line. It uses own, the timestamp inside the message,
// or else the header's timestamp or the delivery time.
func (p *Parser) timeOf(own, layout string) (time.Time, error) {
	l := &p.line
	text := own
	if text == "" {
		text, layout = l.timestamp, ""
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
	s, ok := l.parseClassicTimestamp()
	classic := ok && own == ""
	if !classic {
		if s, ok = p.readTimestamp(text, layout); !ok {
			return time.Time{}, errBadTime
		}
	}
	if !s.dated && own != "" && (l.timestamp != "" || !l.at.IsZero()) {
		return p.timeOf("", "")
	}
	t, err := p.complete(s)
	if err != nil {
		return time.Time{}, err
	}
	// JSON, and so the store, cannot hold a year of five digits.
	t = t.UTC()
	if t.Unix() < 0 || t.Unix() >= year10000 {
		return time.Time{}, errBadTime
	}
	if classic && l.at.IsZero() {
		p.minute = cachedMinute{start: t.Add(-time.Duration(s.Second()) * time.Second), year: p.calendar.year}
		copy(p.minute.text[:], l.timestamp)
	}
	return t, nil
}

// cachedMinute is the start of the last classic syslog timestamp, "Jan  2 15:04:", and its
// parsed time.
type cachedMinute struct {
	text  [13]byte
	start time.Time
	year  int // the calendar's year at the time
}

// inSameMinute returns the time of a line that is in the cached minute.
func (p *Parser) inSameMinute() (time.Time, bool) {
	m, s := &p.minute, p.line.timestamp
	if len(s) != len(time.Stamp) || m.year != p.calendar.year || !p.line.at.IsZero() {
		return time.Time{}, false
	}
	prefix, seconds := s[:len(m.text)], s[len(m.text):]
	if prefix != string(m.text[:]) || !matchesMask(seconds, "00") || seconds[0] > '5' {
		return time.Time{}, false
	}
	return m.start.Add(time.Duration((seconds[0]-'0')*10+seconds[1]-'0') * time.Second), true
}

// parseClassicTimestamp is a fast path for the most common format, syslog's "Jan  2 15:04:05".
func (l *line) parseClassicTimestamp() (parsedTime, bool) {
	if l.month == 0 || len(l.timestamp) != len(time.Stamp) {
		return parsedTime{}, false
	}
	if !matchesMask(l.timestamp[4:], "00 00:00:00") && !matchesMask(l.timestamp[4:], " 0 00:00:00") {
		return parsedTime{}, false
	}
	twoDigits := func(i int) int { return int(l.timestamp[i]-'0')*10 + int(l.timestamp[i+1]-'0') }
	hour, minute, second := twoDigits(7), twoDigits(10), twoDigits(13)
	t := time.Date(0, l.month, l.day, hour, minute, second, 0, time.UTC)
	return parsedTime{Time: t, dated: true}, t.Day() == l.day && hour < 24 && minute < 60 && second < 60
}

// complete fills in the date, year and zone that a timestamp leaves out.
func (p *Parser) complete(s parsedTime) (time.Time, error) {
	zone := s.Location()
	if !s.zoned {
		zone = p.zoneOf(s)
	}
	switch {
	case !s.dated:
		p.note("some lines have only the time of day; they are placed in the 24 hours before their file was last written")
		return p.calendar.onLastDay(s.Time, zone), nil
	case s.Year() != 0:
		return onDate(s.Time, s.Year(), s.Month(), s.Day(), zone), nil
	case p.in.Year != 0:
		return p.calendar.inCountedYear(s.Time, zone)
	case !p.line.at.IsZero():
		return inLatestYear(s.Time, zone, p.line.at), nil
	}
	p.note("some lines have no year; the latest year that fits the file's modification time is assumed (--year sets it)")
	return inLatestYear(s.Time, zone, p.calendar.written()), nil
}

// zoneOf returns the zone of a timestamp that has none. A container often runs in a different
// zone from its host. That can be detected when the line also has an exact time, and the two
// differ by a zone's offset.
func (p *Parser) zoneOf(s parsedTime) *time.Location {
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
	p.note("some lines have no time zone; this machine's is assumed (--tz sets it)")
	return time.Local
}

// exactTime returns the header's time if it has a year and zone, or else the delivery time,
// which may be zero.
func (p *Parser) exactTime() time.Time {
	l := &p.line
	if l.timestamp != "" && l.month == 0 {
		if s, ok := p.readTimestamp(l.timestamp, ""); ok && s.zoned {
			return s.Time
		}
	}
	return p.line.at
}

func (p *Parser) readTimestamp(text, layout string) (parsedTime, bool) {
	text = strings.TrimSpace(text)
	if layout != "" {
		return p.parseTimestamp(text, layout)
	}
	if t, ok := epoch(text); ok {
		return parsedTime{Time: t, zoned: true, dated: true}, true
	}
	if matchesMask(text, "0000-00-00T") {
		if t, err := time.Parse(time.RFC3339, text); err == nil {
			return parsedTime{Time: t, zoned: true, dated: true}, true
		}
		text = text[:10] + " " + text[11:]
	}
	utc := strings.HasSuffix(text, " UTC") || strings.HasSuffix(text, " GMT")
	if utc {
		text = text[:len(text)-len(" UTC")]
	}
	for n := range layouts {
		i := (p.layout + n) % len(layouts)
		if s, ok := p.parseTimestamp(text, layouts[i]); ok {
			p.layout = i
			s.zoned = s.zoned || utc
			return s, true
		}
	}
	return parsedTime{}, false
}

func (p *Parser) parseTimestamp(text, layout string) (parsedTime, bool) {
	offset := strings.Contains(layout, "Z07") || strings.Contains(layout, "-07")
	named := !offset && strings.Contains(layout, "MST")
	zone := time.UTC
	if named {
		// A name such as CET means something only in the zone that uses it.
		zone = cmp.Or(p.in.Zone, time.Local)
	}
	t, err := time.ParseInLocation(layout, text, zone)
	name, _ := t.Zone()
	if named && t.Location() != zone && name != "UTC" && name != "GMT" {
		return parsedTime{}, false
	}
	return parsedTime{Time: t, zoned: offset || named, dated: layout != time.TimeOnly}, err == nil
}

// epoch parses seconds, milliseconds, microseconds or nanoseconds since 1970. The number of
// digits determines the unit, for the years 1973 to 2286.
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
