package applog

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/knockwatch/knockwatch/internal/login"
)

// fuzz checks that any line produces clean events that do not refer to its buffer.
func fuzz(f *testing.F, settings string, cases []lineCase, lines ...string) {
	for _, c := range cases {
		f.Add([]byte(c.line))
	}
	for _, line := range lines {
		f.Add([]byte(line))
	}
	formats := formatsOf(f, settings)
	f.Fuzz(func(t *testing.T, line []byte) {
		buffer := bytes.Clone(line)
		events, known, err := formats.Open(Input{ModTime: modTime}).Parse(nil, buffer)
		if len(events) > 0 && (err != nil || !known) {
			t.Fatalf("%d events with known %v and error %v", len(events), known, err)
		}
		events = events[:min(len(events), 3)]
		before, err := json.Marshal(events)
		if err != nil {
			t.Fatal(err)
		}
		clear(buffer)
		if after, _ := json.Marshal(events); !bytes.Equal(before, after) {
			t.Fatalf("events changed with the buffer:\n%s\n%s", before, after)
		}
		for _, e := range events {
			if e.App == "" || e.Time.Unix() < 0 || e.Time.Location().String() != "UTC" || (e.Outcome == "") != (e.Kind == login.Hint) {
				t.Fatalf("incomplete event %+v", e)
			}
			for _, text := range []string{e.User, e.UserAgent, e.Referer} {
				if len(text) > login.MaxField || !utf8.ValidString(text) || strings.Contains(text, "\x00") {
					t.Fatalf("unclean text %q", text)
				}
			}
		}
	})
}

func FuzzSSHD(f *testing.F)        { fuzz(f, "", sshdCases, wrappedLines...) }
func FuzzKeycloak(f *testing.F)    { fuzz(f, "", keycloakCases, keycloakLayouts...) }
func FuzzAccessLog(f *testing.F)   { fuzz(f, site, accessCases) }
func FuzzErrorLog(f *testing.F)    { fuzz(f, "", errorLogCases) }
func FuzzApplication(f *testing.F) { fuzz(f, examples(f), exampleCases) }

func FuzzTimestamp(f *testing.F) {
	fuzz(f, timestampEntries, nil, "a bob 1767603600.25", "a bob Feb 29 09:00:00", "a bob 9999-12-31T23:00:00-09:00", "a bob 09:00:00", "c bob 2026-01-05 09:00 UTC")
}

// FuzzBlame puts any name into a failure, as each program would write it.
func FuzzBlame(f *testing.F) {
	for _, name := range []string{"x from 198.51.100.7 port 22", "x, ipAddress=198.51.100.7", `x" remote_ip=198.51.100.7`} {
		f.Add(name)
	}
	formats := formatsOf(f, examples(f))
	f.Fuzz(func(t *testing.T, name string) {
		basic := strings.ReplaceAll(name, ":", "")
		for _, line := range []string{
			sshd + "Failed password for invalid user " + name + " from 203.0.113.9 port 4000 ssh2",
			sshd + "Disconnecting invalid user " + name + " 203.0.113.9 port 4000: Too many authentication failures [preauth]",
			pam + "ruser= rhost=203.0.113.9  user=" + name,
			keycloak + plainError + "user_not_found, username=" + name,
			nginxError + `user "` + basic + `": password mismatch` + nginxTail,
			apacheError + "[client 203.0.113.9:4000] AH01618: user " + name + " not found: /",
			autheliaText("Unsuccessful 1FA authentication attempt by user '"+name+"'", "203.0.113.9"),
		} {
			events, _, _ := formats.Open(Input{ModTime: modTime}).Parse(nil, []byte(line))
			for _, e := range events {
				if e.IP.String() != "203.0.113.9" || !e.Outcome.Guess() {
					t.Fatalf("%s\ngave %s from %s", line, e.Outcome, e.IP)
				}
			}
		}
	})
}
