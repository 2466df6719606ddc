package duration_test

import (
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
)

func TestParseAndFormat(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"30d": 720 * time.Hour, "1d12h": 36 * time.Hour, "4h": 4 * time.Hour, "1m30s": 90 * time.Second, "250ms": 250 * time.Millisecond, "0s": 0,
	} {
		if got, err := duration.Parse(text); err != nil || got != want || duration.Format(got) != text {
			t.Errorf("Parse(%q) = %v (written %s), %v", text, got, duration.Format(got), err)
		}
	}
	for _, text := range []string{"", "15", "-1h", "-1d", "1d-1h", "1d5", "d", "nand", "infd", "1w", "99999999d", "15 min"} {
		if got, err := duration.Parse(text); err == nil {
			t.Errorf("Parse(%q) = %v, want an error", text, got)
		}
	}
}

func TestParseTime(t *testing.T) {
	now, seoul := time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC), time.FixedZone("", 9*3600)
	for text, want := range map[string]string{
		"2d": "2026-01-03T09:00:00Z", "2026-01-05": "2026-01-04T15:00:00Z", "2026-01-05 09:30": "2026-01-05T00:30:00Z",
		"2026-01-05T09:00:00-01:00": "2026-01-05T10:00:00Z",
	} {
		if got, err := duration.ParseTime(text, now, seoul); err != nil || got.UTC().Format(time.RFC3339) != want {
			t.Errorf("ParseTime(%q) = %v, %v; want %s", text, got, err, want)
		}
	}
	if _, err := duration.ParseTime("01/02/2026", now, seoul); err == nil {
		t.Error("an ambiguous date was taken")
	}
}
