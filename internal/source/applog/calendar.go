package applog

import (
	"errors"
	"fmt"
	"time"
)

const (
	// maxZoneGap is how far after its file's modification time a line may appear to be: time zones
	// differ by up to 26 hours.
	maxZoneGap = 26 * time.Hour
	// newYearGap is the longest gap between two lines, in days, that is read as crossing New Year.
	// A longer jump means that the lines are out of order.
	newYearGap = 45
)

var errNoSuchDay = errors.New("the line is dated 29 February, but its year is not a leap year; check --year")

// calendar supplies the year of timestamps that have none. An inferred year depends only on
// the timestamp and the file's modification time, so the order of lines does not matter. Only
// a year set with --year is carried from line to line.
type calendar struct {
	modTime time.Time
	setAt   time.Time // when modTime was set

	year    int // of the last line; 0 when years are inferred
	yearDay int // of the last line; 0 before the first
}

// SetModTime tells the parser when its file was last written. Call it before
// passing on lines that were appended since the file was opened.
func (p *Parser) SetModTime(t time.Time) {
	now := time.Now().Round(0) // the wall clock, which keeps running while a machine sleeps
	if t.IsZero() {
		t = now
	}
	p.calendar.modTime = t
	p.calendar.setAt = now
	p.minute = cachedMinute{}
}

// written returns the file's modification time plus the time since it was set, because a live
// stream has no file to check again.
func (c *calendar) written() time.Time { return c.modTime.Add(max(time.Since(c.setAt), 0)) }

// State returns what is needed to resume in the middle of a file, or "" if nothing is.
func (p *Parser) State() string {
	if p.calendar.yearDay == 0 {
		return ""
	}
	return fmt.Sprintf("%d/%d", p.calendar.year, p.calendar.yearDay)
}

// Restore loads the result of [Parser.State], and ignores anything else.
func (p *Parser) Restore(state string) {
	var year, yearDay int
	if _, err := fmt.Sscanf(state, "%d/%d", &year, &yearDay); err == nil && p.in.Year != 0 {
		p.calendar.year, p.calendar.yearDay = year, yearDay
	}
}

// daysBefore counts the days of a leap year before each month.
var daysBefore = [...]int{0, 31, 60, 91, 121, 152, 182, 213, 244, 274, 305, 335}

// advance moves the year forward at New Year, or back for a late line from December.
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
	c.advance(month, day)
	if !exists(s, c.year) {
		return time.Time{}, errNoSuchDay
	}
	return onDate(s, c.year, month, day, zone), nil
}

// inLatestYear returns s in the latest year that does not put it after written.
func inLatestYear(s time.Time, zone *time.Location, written time.Time) time.Time {
	limit := written.Add(maxZoneGap)
	for year := limit.In(zone).Year(); ; year-- {
		if t := onDate(s, year, s.Month(), s.Day(), zone); exists(s, year) && !t.After(limit) {
			return t
		}
	}
}

// onLastDay returns a time of day on the latest date that does not put it after the file's
// modification time.
func (c *calendar) onLastDay(s time.Time, zone *time.Location) time.Time {
	limit := c.written().Add(time.Minute).In(zone)
	year, month, day := limit.Date()
	if t := onDate(s, year, month, day, zone); !t.After(limit) {
		return t
	}
	return onDate(s, year, month, day-1, zone)
}

// exists reports whether s's day exists in year, which 29 February may not.
func exists(s time.Time, year int) bool {
	_, month, day := s.Date()
	return day < 29 || onDate(s, year, month, day, time.UTC).Day() == day
}

func onDate(clock time.Time, year int, month time.Month, day int, zone *time.Location) time.Time {
	hour, minute, second := clock.Clock()
	return time.Date(year, month, day, hour, minute, second, clock.Nanosecond(), zone)
}
