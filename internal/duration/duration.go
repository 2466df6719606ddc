// Package duration reads and writes lengths of time as the settings do: 90s,
// 15m, 4h, 30d, or several of those in a row.
package duration

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// Day is 24 hours, regardless of daylight saving time.
const Day = 24 * time.Hour

// Parse reads a duration that is not negative.
func Parse(s string) (time.Duration, error) {
	bad := fmt.Errorf("%q is not a duration; write it like 90s, 15m, 4h or 30d", s)
	var total float64
	rest := strings.ToLower(strings.TrimSpace(s))
	if days, after, ok := strings.Cut(rest, "d"); ok {
		n, err := strconv.ParseFloat(days, 64)
		if err != nil || n < 0 {
			return 0, bad
		}
		total, rest = n*float64(Day), "0s"+after
	}
	d, err := time.ParseDuration(rest)
	if err != nil || d < 0 || !(total+float64(d) < math.MaxInt64/2) {
		return 0, bad
	}
	return time.Duration(total) + d, nil
}

// Format writes d so that [Parse] reads it back, with no zero parts.
func Format(d time.Duration) string {
	var b strings.Builder
	for _, unit := range []struct {
		size time.Duration
		name string
	}{{Day, "d"}, {time.Hour, "h"}, {time.Minute, "m"}} {
		if d >= unit.size {
			fmt.Fprintf(&b, "%d%s", d/unit.size, unit.name)
			d %= unit.size
		}
	}
	if d != 0 || b.Len() == 0 {
		b.WriteString(d.String())
	}
	return b.String()
}

// ParseTime reads a bound of a time range: RFC 3339, a date or a date and time
// in zone, or a duration before now.
func ParseTime(s string, now time.Time, zone *time.Location) (time.Time, error) {
	if d, err := Parse(s); err == nil {
		return now.Add(-d), nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, strings.Replace(s, " ", "T", 1), zone); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%q is not a time; write it like 2026-01-05, 2026-01-05T09:00:00Z, or 24h for that long ago", s)
}
