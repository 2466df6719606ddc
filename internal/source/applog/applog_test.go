package applog

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/goccy/go-yaml"

	"github.com/knockwatch/knockwatch/internal/login"
)

var modTime = time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)

func entriesOf(tb testing.TB, settings string) []Entry {
	tb.Helper()
	var file struct {
		Logs []Entry `yaml:"logs"`
	}
	if err := yaml.UnmarshalWithOptions([]byte(settings), &file, yaml.Strict()); err != nil {
		tb.Fatal(err)
	}
	return file.Logs
}

func formatsOf(tb testing.TB, settings string) *Formats {
	tb.Helper()
	f, err := Compile(entriesOf(tb, settings), login.Networks{netip.MustParsePrefix("192.0.2.0/28")})
	if err != nil {
		tb.Fatal(err)
	}
	return f
}

func examples(tb testing.TB) string {
	tb.Helper()
	settings, err := os.ReadFile("../../../examples/apps.yaml")
	if err != nil {
		tb.Fatal(err)
	}
	return string(settings)
}

func open(tb testing.TB, settings string) *Parser {
	tb.Helper()
	return formatsOf(tb, settings).Open(Input{Name: "test.log", ModTime: modTime, Zone: time.UTC})
}

// lineCase wants "app outcome <user> ip" for each event, or one of the words below.
type lineCase struct{ line, want string }

const (
	noLogin    = "no login"
	unknown    = "unknown format"
	unreadable = "unreadable"
)

func describe(p *Parser, line string) string {
	events, known, err := p.Parse(nil, []byte(line))
	switch {
	case err != nil:
		return unreadable
	case !known:
		return unknown
	case len(events) == 0:
		return noLogin
	}
	var all []string
	for _, e := range events {
		outcome, user, ip := string(e.Outcome), e.User, "-"
		if e.Kind == login.Hint {
			outcome, user = "hint", e.Link.Join.User
		}
		if e.IP.IsValid() {
			ip = e.IP.String()
		}
		all = append(all, fmt.Sprintf("%s %s <%s> %s", e.App, outcome, user, ip))
	}
	return strings.Join(all, "; ")
}

func check(t *testing.T, settings string, cases []lineCase) {
	t.Helper()
	p := open(t, settings)
	for _, c := range cases {
		if got := describe(p, c.line); got != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.line, got, c.want)
		}
	}
}

func only(t *testing.T, p *Parser, line string) login.Event {
	t.Helper()
	events, _, err := p.Parse(nil, []byte(line))
	if err != nil || len(events) != 1 {
		t.Fatalf("%s\ngave %d events and error %v, want one event", line, len(events), err)
	}
	return events[0]
}

func wantTime(t *testing.T, p *Parser, line, want string) {
	t.Helper()
	if got := only(t, p, line).Time.Format(time.RFC3339Nano); got != want {
		t.Errorf("%s\n got %s\nwant %s", line, got, want)
	}
}

func notesOf(t *testing.T, settings string, in Input, lines ...string) (notes []string) {
	t.Helper()
	in.Note = func(text string) { notes = append(notes, text) }
	p := formatsOf(t, settings).Open(in)
	for _, line := range lines {
		describe(p, line)
	}
	return notes
}

func wantNotes(t *testing.T, notes []string, words ...string) {
	t.Helper()
	if !slices.EqualFunc(notes, words, strings.Contains) {
		t.Errorf("notes are %q, want one with each of %q", notes, words)
	}
}

func TestFilesLimitAnEntry(t *testing.T) {
	f := formatsOf(t, `logs: [{name: Shop, files: ["/srv/*/login.log", "shop-*.log", "./site/app.log"], pattern: '^(?P<time>\d+) bad (?P<ip>\S+)', outcome: failure}]`)
	for name, claimed := range map[string]bool{
		"/srv/a/login.log": true, "/old/srv/a/login.log": false, "/srv/a/b/login.log": false,
		"shop-1.log": true, "/var/log/shop-1.log": true, "/var/log/myshop-1.log": false,
		"/var/site/app.log": true, "/var/app.log": false, "-": false,
	} {
		login, other := unknown, unknown
		if claimed {
			login, other = "shop failure <> 203.0.113.9", noLogin
		}
		p := f.Open(Input{Name: name})
		if f.Claims(name) != claimed || describe(p, "1767603600 bad 203.0.113.9") != login || describe(p, "started") != other {
			t.Errorf("%s: want claimed to be %v", name, claimed)
		}
	}
}

func TestParseAppends(t *testing.T) {
	p := open(t, "")
	events, _, _ := p.Parse([]login.Event{{ID: "first"}}, []byte(sshd+"Invalid user bob from 203.0.113.9 port 4"))
	events, _, err := p.Parse(events, []byte(sshd+"Invalid user secret"))
	if len(events) != 2 || events[0].ID != "first" || events[1].User != "bob" || events[1].Kind != login.Log {
		t.Errorf("events are %+v", events)
	}
	if err == nil || strings.Contains(err.Error(), "secret") {
		t.Errorf("error is %v, want one that does not quote the line", err)
	}
}
