package applog

import (
	"errors"
	"fmt"
	"time"
)

const (
	// slack is how far after its file's time a line may seem to be: zones
	// differ by up to 26 hours.
	slack = 26 * time.Hour
	// newYearGap is the longest silence, in days, across which the turn of a
	// year is believed. A longer jump is taken for lines out of order.
	newYearGap = 45
)

var errNoSuchDay = errors.New("the line is of 29 February, but its year has none; check --year")

// calendar dates the stamps that have no year.
//
// An inferred year depends on the stamp and the file's time alone, never on
// other lines, so their order does not matter. Only a given year is counted on
// from line to line.
type calendar struct {
	modTime time.Time
	set     time.Time // when modTime was given

	year    int // of the last line; 0 when years are inferred
	yearDay int // of the last line; 0 before the first
}

// SetModTime tells the parser when its file was last written. Call it before
// passing on lines that were appended since the file was opened.
func (p *Parser) SetModTime(t time.Time) {
	now := time.Now().Round(0) // the wall clock, which runs on while a machine sleeps
	if t.IsZero() {
		t = now
	}
	p.calendar.modTime, p.calendar.set, p.minute = t, now, minute{}
}

// written gives the file's time, moved on by how long it has been held, since a
// live stream has no file to ask again.
func (c *calendar) written() time.Time { return c.modTime.Add(max(time.Since(c.set), 0)) }

// State gives what is needed to resume the stream in mid-file. It is empty when
// there is nothing to remember.
func (p *Parser) State() string {
	if p.calendar.yearDay == 0 {
		return ""
	}
	return fmt.Sprintf("%d/%d", p.calendar.year, p.calendar.yearDay)
}

// Restore takes what [Parser.State] gave, and ignores anything else.
func (p *Parser) Restore(state string) {
	var year, yearDay int
	if _, err := fmt.Sscanf(state, "%d/%d", &year, &yearDay); err == nil && p.in.Year != 0 {
		p.calendar.year, p.calendar.yearDay = year, yearDay
	}
}

// daysBefore counts the days of a leap year before each month.
var daysBefore = [...]int{0, 31, 60, 91, 121, 152, 182, 213, 244, 274, 305, 335}

// advance moves a given year across New Year, forwards or, for a straggler, back.
func (c *calendar) advance(month time.Month, day int) {
	if c.year == 0 || day < 1 || day > 31 {
		return
	}
	const days = 366
	yearDay := daysBefore[month-1] + day
	switch step := yearDay - c.yearDay; {
	case c.yearDay == 0:
	case step+days <= newYearGap:
		c.year++
	case days-step <= newYearGap:
		c.year--
	}
	c.yearDay = yearDay
}

func (c *calendar) inCountedYear(s time.Time, zone *time.Location) (time.Time, error) {
	_, month, day := s.Date()
	if c.advance(month, day); !exists(s, c.year) {
		return time.Time{}, errNoSuchDay
	}
	return onDate(s, c.year, month, day, zone), nil
}

// inLatestYear gives s the latest year that does not put it after written.
func inLatestYear(s time.Time, zone *time.Location, written time.Time) time.Time {
	limit := written.Add(slack)
	for year := limit.In(zone).Year(); ; year-- {
		if t := onDate(s, year, s.Month(), s.Day(), zone); exists(s, year) && !t.After(limit) {
			return t
		}
	}
}

// onLastDay gives a time of day the latest date that does not put it after the
// file's time.
func (c *calendar) onLastDay(s time.Time, zone *time.Location) time.Time {
	limit := c.written().Add(time.Minute).In(zone)
	year, month, day := limit.Date()
	if t := onDate(s, year, month, day, zone); !t.After(limit) {
		return t
	}
	return onDate(s, year, month, day-1, zone)
}

func exists(s time.Time, year int) bool {
	_, month, day := s.Date()
	return day < 29 || onDate(s, year, month, day, time.UTC).Day() == day
}

func onDate(clock time.Time, year int, month time.Month, day int, zone *time.Location) time.Time {
	hour, minute, second := clock.Clock()
	return time.Date(year, month, day, hour, minute, second, clock.Nanosecond(), zone)
}
