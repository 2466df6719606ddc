package native

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	// zoneSuffix splits a timestamp into its clock and its zone, which may be followed
	// by the name that Go or Java adds.
	zoneSuffix = regexp.MustCompile(`^(.*(?::\d\d|T\d{6})(?:[.,]\d+)?(?: [AP]M)?) ?` +
		`(?:Z|UTC|GMT|(?:UTC|GMT)?([+-](?:[01]\d|2[0-3])):?([0-5]\d)?)(?: [A-Z]{3,5}|\[[^\]]+\])?$`)
	number     = regexp.MustCompile(`^\d+(\.\d+)?(E\+?\d+)?$`)
	compact    = regexp.MustCompile(`^20\d{10}(\d\d)?$`) // as an epoch time, it would be centuries ahead
	dayOrMonth = regexp.MustCompile(`^\d\d?[-/.]\d\d?[-/.]\d\d`)
	dayNumber  = regexp.MustCompile(`^\d{5}([.,]\d+)?$`)
)

// clocks are the layouts of a timestamp without its zone. Any may have a fraction.
var clocks = []string{
	"2006-01-02T15:04:05", "2006-1-2 15:04:05", "2006-01-02T15:04", "2006-1-2 15:04", "2006-1-2 3:04:05 PM",
	"2006/1/2 15:04:05", "2006/1/2 15:04", "20060102T150405", "20060102150405", "200601021504",
}

func (o Options) parseTime(s string) (time.Time, error) {
	if s == "" {
		if o.Now.IsZero() {
			return time.Time{}, errors.New("time is missing; write it like 2026-01-05T09:00:00Z")
		}
		return o.Now.UTC(), nil
	}
	t, zoneless, ok := o.readTime(s)
	t = t.UTC()
	switch {
	case t.Year() < 1990 && dayNumber.MatchString(s):
		return time.Time{}, fmt.Errorf("time %.60q looks like a spreadsheet's day number; format the column as yyyy-mm-dd hh:mm:ss", s)
	case !ok && dayOrMonth.MatchString(s):
		return time.Time{}, fmt.Errorf("time %.60q is a local date as spreadsheets write it, so day and month are ambiguous; "+
			"format the column as yyyy-mm-dd hh:mm:ss", s)
	case !ok:
		return time.Time{}, fmt.Errorf("time %.60q is not a timestamp like 2026-01-05T09:00:00Z, or seconds since 1970", s)
	case t.Year() < 1990 || t.Year() > 9000:
		return time.Time{}, fmt.Errorf("time %.60q is outside the years 1990 to 9000", s)
	}
	if zoneless && o.Zone == nil && o.Note != nil {
		o.Note("some events have no time zone; this machine's is assumed (--tz sets it)")
	}
	return t, nil
}

func (o Options) readTime(s string) (t time.Time, zoneless, ok bool) {
	if t, err := time.Parse(time.RFC3339, s); err == nil {
		return t, false, true
	}
	if t, err := time.Parse("Mon, 2 Jan 2006 15:04:05 GMT", s); err == nil {
		return t, false, true
	}
	s = strings.ToUpper(s)
	if number.MatchString(s) && !compact.MatchString(s) {
		return epoch(s), false, true
	}
	zone, zoneless := cmp.Or(o.Zone, time.Local), true
	if m := zoneSuffix.FindStringSubmatch(s); m != nil {
		offset, _ := time.ParseDuration(cmp.Or(m[2], "0") + "h" + cmp.Or(m[3], "0") + "m") // the pattern lets only valid ones through
		s = m[1]
		zone = time.FixedZone("", int(offset.Seconds()))
		zoneless = false
	}
	for _, layout := range clocks {
		if t, err := time.ParseInLocation(layout, s, zone); err == nil {
			return t, zoneless, true
		}
	}
	return time.Time{}, false, false
}

// epoch parses seconds, milliseconds, microseconds or nanoseconds since 1970. The size
// determines the unit: the year 9000 in one unit is below 5e11, and 1990 in the next is above.
// It returns the zero time for a number that is too big for any unit.
func epoch(s string) time.Time {
	v, _ := strconv.ParseFloat(s, 64) // +Inf when out of range
	for perSecond := int64(1); perSecond <= 1e9; perSecond *= 1000 {
		seconds := v / float64(perSecond)
		if seconds >= 5e11 {
			continue
		}
		if n, err := strconv.ParseInt(s, 10, 64); err == nil {
			return time.Unix(n/perSecond, n%perSecond*(1e9/perSecond))
		}
		return time.UnixMicro(int64(math.Round(seconds * 1e6)))
	}
	return time.Time{}
}
