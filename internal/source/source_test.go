package source

import (
	"context"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"github.com/knockwatch/knockwatch/internal/login"
)

func TestEveryFormHoweverItIsSaved(t *testing.T) {
	replace := func(from, to string) func(string) string {
		return func(s string) string { return strings.ReplaceAll(s, from, to) }
	}
	powerShell := func(s string) string { return utf16(unicode.LittleEndian, unicode.UseBOM)(replace("\n", "\r\n")(s)) }
	savings := map[string]func(string) string{
		"BOM":              func(s string) string { return utf8BOM + s },
		"PowerShell":       powerShell,
		"UTF-16BE":         utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16, no BOM":   utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"CRLF":             replace("\n", "\r\n"),
		"CR":               replace("\n", "\r"),
		"blank lines":      func(s string) string { return "\n \n" + replace("\n", "\n\n \t\n")(s) + "\n\n" },
		"trailing spaces":  replace("\n", "  \n"),
		"no final newline": strings.TrimSpace,
		"NULs of a crash":  func(s string) string { return s + strings.Repeat("\x00", 100) },
		"gzip":             gzipped,
		"gzip twice":       func(s string) string { return gzipped(gzipped(s)) },
		"gzip in members":  func(s string) string { return gzipped(s[:50]) + gzipped(s[50:]) },
		"gzip of UTF-16":   func(s string) string { return gzipped(powerShell(s)) },
	}
	for form, text := range samples {
		want := read(t, text)
		if want.users() != "ann bob cy" || want.Stats != (Stats{Files: 1, Records: 3}) || want.err != nil {
			t.Errorf("%s: %v", form, want)
		}
		for _, e := range want.events {
			if e.ID == "" || e.IP.String() != "203.0.113.9" || e.Time.Unix() != 1767603600 {
				t.Errorf("%s: %+v", form, e)
			}
		}
		for how, save := range savings {
			for _, window := range []int{1, 7, windowSize} {
				got := readBy(t, save(text), window)
				for i := 0; how == "blank lines" && i < min(len(got.events), len(want.events)); i++ {
					got.events[i].Origin.Line = want.events[i].Origin.Line
				}
				if !reflect.DeepEqual(got, want) {
					t.Errorf("%s, %s, %d bytes at a time: %v", form, how, window, got)
				}
			}
		}
	}
}

func TestEventsSayWhereTheyWereRead(t *testing.T) {
	for text, want := range map[string]login.Origin{
		sshd("ann") + "\n\nother\n" + sshd("bob"):  {File: "in", Line: 4},
		"[\n" + pretty(event("ann")) + "\n]":       {File: "in", Line: 2},
		header + row("\"a\nb\"") + "\n" + row("c"): {File: "in", Line: 4},
	} {
		got := read(t, text)
		if len(got.events) == 0 || got.events[len(got.events)-1].Origin != want {
			t.Errorf("%q: the events are %+v; want the last from %v", text, got.events, want)
		}
	}
	for body, want := range map[string]login.Origin{event("ann"): {}, packed(payloadOf(sshd("ann"))): {File: "cloudwatch://g"}} {
		if got := post(t, body); len(got.events) != 1 || got.events[0].Origin != want {
			t.Errorf("the request %q: the events are %+v; want one from %v", body, got.events, want)
		}
	}
}

func TestInputWithoutSignIns(t *testing.T) {
	for text, want := range map[string]Stats{
		"": {Files: 1}, "[]": {Files: 1}, `{"Records":[]}`: {Files: 1}, header: {Files: 1}, otherCall: {Files: 1, Records: 1},
		`{"awsAccountId":"111122223333","digestStartTime":"2026-01-05T09:00:00Z","logFiles":[]}`: {},
	} {
		if got := read(t, text); !reflect.DeepEqual(got, result{Stats: want}) {
			t.Errorf("%s: %v", text, got)
		}
	}
}

func TestUnknownFormatsNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"Dear diary,\nnothing.\n":                "needs an entry in the logs setting",
		`{"name":"a package"}`:                   "needs an entry in the logs setting",
		`{"Records":[{"eventSource":"aws:s3"}]}`: "not in a known format",
		"time;user;ip\n1;2;3\n":                  `no column "outcome"`,
		"Event time,Event name\n":                `no column "User name"`,
		`{"ip":"192.0.2.1","result":"ok"}`:       "line 1: not a native event: time is missing",
		`{"name":`:                               "line 1: the JSON is cut off",
		"PK\x03\x04[Content_Types].xml":          "save the sheet as CSV",
		"PK\x03\x04auth.log":                     "a zip archive is not read; unpack it first",
		"LPKSHHRH":                               "journalctl -o json",
		strings.Repeat("\x01\x02\n", 1<<20):      "not in a known format",
	} {
		if got := read(t, text); !errors.Is(got.err, ErrUnknownFormat) || !strings.Contains(got.err.Error(), want) || got.Stats != (Stats{}) {
			t.Errorf("%.50q: %v; want %q", text, got, want)
		}
	}
}

func TestAssumptionsAreNotedOnce(t *testing.T) {
	for line, want := range map[string][]string{
		strings.Replace(sshd("ann"), "2026-01-05T09:00:00Z", "Jan  5 09:00:00", 1): {"no time zone", "no year"},
		strings.Replace(event("ann"), "00Z", "00", 1):                              {"no time zone"},
		event("jos\xe9"):             {"not UTF-8"},
		samples["Event history CSV"]: {"does not say how a sign-in ended"},
	} {
		if got := read(t, line+"\n"+line); !slices.EqualFunc(got.notes, want, strings.Contains) {
			t.Errorf("%s: %v; want %q", line, got, want)
		}
	}
}

func TestIDsOfLines(t *testing.T) {
	ids := func(users string) (ids []string) {
		for _, e := range read(t, join(sshd, "\n", users)).events {
			ids = append(ids, e.ID)
		}
		return ids
	}
	early, grown, other := ids("ann ann"), ids("ann ann bob"), ids("cy ann")
	if early[0] == early[1] {
		t.Error("two equal lines are one event")
	}
	if !slices.Equal(early, grown[:2]) {
		t.Error("the ids change as a file grows")
	}
	if slices.Contains(early, other[1]) {
		t.Error("the same line of another log is the same event")
	}
}

func TestCSVAsSpreadsheetsSaveIt(t *testing.T) {
	table := header + row("ann") + "\n" + row("bob") + "\n"
	for text, want := range map[string]string{
		"sep=;\n" + strings.ReplaceAll(table, ",", ";"):                           "ann bob",
		strings.ReplaceAll(table, ",", "\t"):                                      "ann bob",
		"Sign-ins of January,,,\n,,,\n" + table + ",,,\n\x1a":                     "ann bob",
		strings.ReplaceAll(table, "\n", ",,\n"):                                   "ann bob",
		utf8BOM + table + utf8BOM + table:                                         "ann bob ann bob",
		`"Time", "User", "Outcome", "IP"` + "\n" + row(`"a, ""b""`+"\r\n"+`c"`):   "a, \"b\"\nc",
		header + row("jos\xe9"):                                                   "josé",
		"ip,extra,outcome,time,user\n203.0.113.9,x,FAILURE,2026-01-05 9:00Z,ann ": "ann",
	} {
		if got := read(t, text); got.users() != want || got.Records != len(got.events) || got.problems != nil || got.err != nil {
			t.Errorf("%q: %v", text, got)
		}
	}
}

func TestOtherRecordsAreNotDecoded(t *testing.T) {
	allocations := func(n int) float64 {
		text := `{"Records":[` + strings.Repeat(otherCall+",", n) + trail("ann") + "]}"
		return testing.AllocsPerRun(5, func() { read(t, text) })
	}
	if few, many := allocations(1), allocations(10_000); many > few+100 {
		t.Errorf("one record takes %v allocations, and 10,000 take %v", few, many)
	}
}

func TestErrorsEndTheReading(t *testing.T) {
	failure, lines := errors.New("failure"), strings.Repeat(sshd("ann")+"\n", 30_000)
	var r result
	reader := r.reader(windowSize)
	broken := io.MultiReader(strings.NewReader(lines), iotest.ErrReader(failure))
	if _, err := reader.Read(t.Context(), Input{Reader: broken}, r.sink()); !errors.Is(err, failure) || len(r.events) != 30_000 {
		t.Errorf("a failing input gave %d events and %v", len(r.events), err)
	}
	refusing := Sink{Events: func([]login.Event) error { return failure }}
	if _, err := reader.Read(t.Context(), Input{Reader: strings.NewReader(gzipped(lines))}, refusing); !errors.Is(err, failure) {
		t.Errorf("a failing sink gave %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	late := Sink{Events: func([]login.Event) error {
		r.Records++
		if r.Records == 20 { // by then another goroutine inflates
			cancel()
		}
		return nil
	}}
	if stats, err := reader.Read(ctx, Input{Reader: strings.NewReader(gzipped(lines))}, late); !errors.Is(err, context.Canceled) || stats.Records == 30_000 {
		t.Errorf("a canceled context gave %+v, %v", stats, err)
	}
}

// FuzzRead checks that what is read does not depend on how the bytes arrive.
func FuzzRead(f *testing.F) {
	for _, text := range samples {
		f.Add(text, uint8(0))
		f.Add(text[:len(text)/2]+"\n"+text, uint8(9))
	}
	f.Add(gzipped(samples["array"]), uint8(3))
	f.Fuzz(func(t *testing.T, text string, window uint8) {
		whole, pieces := read(t, text), readBy(t, text, int(window)+1)
		if !reflect.DeepEqual(whole.events, pieces.events) || whole.Stats != pieces.Stats {
			t.Errorf("at once: %v\nin pieces: %v", whole, pieces)
		}
		if got := post(t, text); got.err == nil && got.Unreadable < len(got.problems) {
			t.Errorf("as a request: %v", got)
		}
	})
}
