package applog

import (
	"errors"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

const timestampEntries = `logs:
- {name: a, pattern: '^a (?P<user>\w+) ?(?P<time>.*)', outcome: failure}
- {name: b, pattern: '^b (?P<user>\w+) (?P<time>.*)', outcome: failure, time_layout: "02.01.2006 15:04"}
- {name: c, pattern: '^c (?P<user>\w+) (?P<time>.*)', outcome: failure, time_layout: "2006-01-02 15:04 MST"}`

func TestTimestamps(t *testing.T) {
	p := formatsOf(t, timestampEntries).Open(Input{ModTime: modTime, Zone: time.FixedZone("KST", 9*3600)})
	for _, timestamp := range []string{
		"2026-01-05T09:00:00Z", "2026-01-05T10:00:00+0100", "2026-01-05 10:00:00+01", "2026-01-05 18:00:00,000", "2026-01-05T18:00:00",
		"2026-01-05 09:00:00 UTC", "2026-01-05 10:00:00 +0100 CET", "2026-01-05 09:00:00 +0000 UTC", "2026/01/05 18:00:00",
		"05/Jan/2026:04:00:00 -0500", "05-Jan-2026 09:00:00 UTC", "Mon Jan  5 18:00:00 2026", "Mon, 05 Jan 2026 09:00:00 GMT", "Jan 5 18:00:00",
		"1767603600", "1767603600000", "1767603600000000", "1767603600000000000",
	} {
		wantTime(t, p, "a bob "+timestamp, "2026-01-05T09:00:00Z")
	}
	wantTime(t, p, "a bob 1767603600.25", "2026-01-05T09:00:00.25Z")
	wantTime(t, p, "b bob 05.01.2026 18:00", "2026-01-05T09:00:00Z")
	wantTime(t, p, "c bob 2026-01-05 18:00 KST", "2026-01-05T09:00:00Z")
	wantTime(t, p, "c bob 2026-01-05 09:00 UTC", "2026-01-05T09:00:00Z")
	for _, line := range []string{"a bob", "a bob 05/01/2026 09:00:00", "a bob 20260105090000", "a bob 0001-01-01T00:00:00Z", "c bob 2026-01-05 10:00 CET"} {
		if got := describe(p, line); got != unreadable {
			t.Errorf("%s gave %s", line, got)
		}
	}
}

func TestTheClassicTimestampIsReadAsTimeParseWould(t *testing.T) {
	for _, date := range []string{"Jan  0", "Jan  5", "Jan 05", "Feb 29", "Feb 30", "Apr 31", "Dec 31", "Dec 32", "Dec 99"} {
		for _, clock := range []string{"00:00:00", "23:59:59", "24:00:00", "12:60:00", "12:00:60", "99:99:99"} {
			var l line
			l.unwrap(date+" "+clock+" host sshd[1]: text", time.Time{})
			got, ok := l.parseClassicTimestamp()
			if want, err := time.Parse(time.Stamp, l.timestamp); ok != (err == nil) || (ok && !got.Equal(want)) {
				t.Errorf("%s gave %v and %v, want %v and %v", l.timestamp, got, ok, want, err)
			}
		}
	}
}

// Each line is read after others that it shares parts with, and by a new parser.
func TestALineIsReadAloneAsAfterItsNeighbours(t *testing.T) {
	zone, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	r := rand.New(rand.NewPCG(1, 1))
	pick := func(from ...string) string { return from[r.IntN(1+r.IntN(len(from)))] }
	for _, year := range []int{0, 2025} {
		formats, in := formatsOf(t, timestampEntries), Input{ModTime: modTime, Zone: zone, Year: year}
		p := formats.Open(in)
		for range 1000 {
			line := pick("Mar 30 01:59:", "Mar 30 02:00:", "Oct 26 02:30:", "Feb 29 00:00:") + pick("07", "59", "00", "60", "1x") +
				" h sshd[1]: Invalid user " + pick("bob", "bob ", "***", "", "\xff") + " from " + pick("192.0.2.1", "192.0.2.2", "example.com") + " port 1"
			got, _, gotErr := p.Parse(nil, []byte(line))
			want, _, wantErr := formats.Open(in).Parse(nil, []byte(line))
			if !reflect.DeepEqual(got, want) || !errors.Is(gotErr, wantErr) {
				t.Fatalf("%q gave %+v and %v, and alone %+v and %v", line, got, gotErr, want, wantErr)
			}
		}
	}
}

func TestDeliveredTime(t *testing.T) {
	at := time.Date(2024, time.January, 5, 9, 0, 2, 0, time.UTC)
	p := formatsOf(t, timestampEntries).Open(Input{ModTime: modTime})
	for line, want := range map[string]time.Time{
		"a bob":                      at,
		"a bob 2024-01-05T08:00:00Z": at.Add(-time.Hour - 2*time.Second),
		"a bob 2024-01-05 18:00:00":  at.Add(-2 * time.Second),
		"a bob Jan  5 03:30:00":      at.Add(-2 * time.Second),
	} {
		if events, _, err := p.ParseAt(nil, []byte(line), at); err != nil || len(events) != 1 || !events[0].Time.Equal(want) {
			t.Errorf("%s gave %v and error %v, want %s", line, events, err, want)
		}
	}
}

func guessOn(day string) string { return day + " 09:00:00 web1 sshd[71]: " + invalid }

// wantDates takes "Jan 5=2026-01-05, …".
func wantDates(t *testing.T, p *Parser, dates string) {
	t.Helper()
	for pair := range strings.SplitSeq(dates, ", ") {
		day, date, _ := strings.Cut(pair, "=")
		wantTime(t, p, guessOn(day), date+"T09:00:00Z")
	}
}

func TestInferredYears(t *testing.T) {
	wantDates(t, open(t, ""), "Dec 31=2025-12-31, Jan 1=2026-01-01, Dec 31=2025-12-31, Mar 2=2026-03-02, Mar 3=2025-03-03, Feb 29=2024-02-29, Nov 2=2025-11-02, Jun 8=2025-06-08")
	newYearsEve := time.Date(2025, time.December, 31, 23, 0, 0, 0, time.UTC)
	wantDates(t, formatsOf(t, "").Open(Input{ModTime: newYearsEve, Zone: time.UTC}), "Jan 1=2026-01-01, Jan 3=2025-01-03")
	wantNotes(t, notesOf(t, "", Input{}, guessOn("Jan 5"), guessOn("Jan 6")), "--tz", "--year")
	wantNotes(t, notesOf(t, "", Input{}, sshd+"Server listening", "2026-01-05T09:00:00Z web1 sshd[71]: "+invalid))
}

func TestGivenYear(t *testing.T) {
	in := Input{ModTime: modTime, Zone: time.UTC, Year: 2019}
	f := formatsOf(t, "")
	wantDates(t, f.Open(in), "Feb 12=2019-02-12, Nov 2=2019-11-02, Jun 8=2019-06-08, Dec 31=2019-12-31, Jan 1=2020-01-01, Dec 31=2019-12-31, Jan 1=2020-01-01, Feb 29=2020-02-29")

	p := f.Open(in)
	describe(p, "Dec 31 23:59:00 web1 CRON[5]: no login, but the first line")
	resumed := f.Open(in)
	resumed.Restore(p.State())
	wantDates(t, resumed, "Jan 2=2020-01-02")

	if got := describe(f.Open(in), guessOn("Feb 29")); got != unreadable {
		t.Errorf("29 February 2019 gave %s", got)
	}
}

func TestYearsOfAFollowedFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := open(t, "")
		time.Sleep(320 * 24 * time.Hour)
		wantDates(t, p, "Jan 15=2027-01-15")
		p.SetModTime(time.Date(2027, time.June, 1, 9, 0, 0, 0, time.UTC))
		wantDates(t, p, "Jun 1=2027-06-01")
	})
}
