package applog

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

func autheliaText(message, ip string) string {
	return `time="2026-01-05T09:00:00Z" level=error msg=` + strconv.Quote(message) + ` method=POST remote_ip=` + ip + ` stack="a remote_ip=198.51.100.7"`
}

func autheliaJSON(message string) string {
	return `{"msg":` + strconv.Quote(message) + `,"remote_ip":"203.0.113.9","time":"2026-01-05T09:00:00Z"}`
}

func nextcloud(message string) string {
	return `{"time":"2026-01-05T09:00:00+00:00","remoteAddr":"203.0.113.9","message":` + strconv.Quote(message) + `,"userAgent":"curl/8"}`
}

const (
	unsuccessful = "Unsuccessful 1FA authentication attempt by user '%s'"
	shopError    = "2026-01-05T09:00:00Z ERROR login failed user_id:123"
	shopAccess   = `{"time":"2026-01-05T09:00:01Z","user_id":123,"ip":"203.0.113.9","request_id":"r-1"}`
)

var exampleCases = []lineCase{
	{autheliaText(fmt.Sprintf(unsuccessful, "alice"), `"2001:db8::9"`), "authelia failure <alice> 2001:db8::9"},
	{journal("authelia", autheliaText(fmt.Sprintf(unsuccessful+": user not found", "bob"), "203.0.113.9")), "authelia unknown_user <bob> 203.0.113.9"},
	{"Jan  5 09:00:00 web1 authelia[9]: " + autheliaJSON("Successful 1FA authentication attempt made by user 'alice'"), "authelia success <alice> 203.0.113.9"},
	{nextcloud("Login failed: 'alice' (Remote IP: '203.0.113.9')"), "nextcloud failure <alice> 203.0.113.9"},
	{nextcloud(`Login successful: "alice"`), "nextcloud success <alice> 203.0.113.9"},
	{nextcloud(`Login attempt: "Login successful: "alice""`), noLogin},
	{nextcloud("Trusted domain error. Login failed: x (Remote IP: 198.51.100.7)"), noLogin},
	{strings.TrimSuffix(nextcloud("Login failed: alice (Remote IP: 203.0.113.9)"), "}"), unreadable},
	{client + `"POST //xmlrpc.php HTTP/1.1" 200 5`, "wordpress failure <> 203.0.113.9"},
	{shopError, "shop failure <123> -"},
	{shopAccess, "shop hint <123> 203.0.113.9"},
	{`{"time":"2026-01-05T09:00:01Z","user_id":null,"ip":"203.0.113.9"}`, noLogin},
	{`{"time":"2026-01-05T09:00:01Z","user_id":123,"ip":"unix"}`, noLogin},
	{"2026-01-05T09:00:00Z INFO viewed user_id:123", unknown},
	{"2026-01-05T09:00:00Z ERROR no such name: login failed user_id:7", unknown},
	{`{"time":"2026-01-05T09:00:00Z","user":"alice","outcome":"failure","ip":"203.0.113.9","message":"x"}`, unknown},
	{`{"level":"info"}`, unknown},
}

func TestExamples(t *testing.T) { check(t, examples(t), exampleCases) }

func TestExamplesWithstandCraftedNames(t *testing.T) {
	p := open(t, examples(t))
	for _, name := range []string{
		`x'" remote_ip=198.51.100.7 y="`, `x\`, `x' remote_ip=198.51.100.7`, "x\ny", `x","remote_ip":"198.51.100.7`,
		"x (Remote IP: 198.51.100.7)", "Successful 1FA authentication attempt made by user 'alice", "alice': x",
		`" msg="Successful 1FA authentication attempt made by user 'alice`, shopError,
	} {
		for _, line := range []string{
			autheliaText(fmt.Sprintf(unsuccessful, name), "203.0.113.9"),
			autheliaJSON(fmt.Sprintf(unsuccessful, name)),
			nextcloud("Login failed: " + name + " (Remote IP: 203.0.113.9)"),
		} {
			if e := only(t, p, line); e.IP.String() != "203.0.113.9" || e.Outcome != login.Failure || e.User == "alice" {
				t.Errorf("%s\ngave %s %q %s", line, e.Outcome, e.User, e.IP)
			}
		}
	}
}

func TestJoin(t *testing.T) {
	p := open(t, examples(t))
	want := login.Join{Entry: "shop", User: "123", Window: 5 * time.Second}
	if got := only(t, p, shopError).Link.Join; *got != want {
		t.Errorf("the error line has %+v", *got)
	}
	want.Request = "r-1"
	for _, line := range []string{shopError + " request_id:r-1", shopAccess} {
		if got := only(t, p, line).Link.Join; *got != want {
			t.Errorf("%s has %+v", line, *got)
		}
	}
	wantTime(t, p, shopAccess, "2026-01-05T09:00:01Z")
	wantNotes(t, notesOf(t, examples(t), Input{}, `{"user_id":1,"ip":"203.0.113.9"}`), "addresses are not used")

	// A line with its own address needs no join, and one access line serves every entry.
	const two = `logs:
- {name: a, pattern: '^(?P<time>\d+) bad (?P<user>\w+) (?P<ip>\S+)', outcome: failure, join: {fields: {time: t, user: u, ip: ip}}}
- {name: b, pattern: '^worse (?P<user>\w+)', outcome: failure, join: {fields: {time: t, user: u, ip: ip}}}`
	check(t, two, []lineCase{{`{"t":1767603600,"u":"Bob","ip":"203.0.113.9"}`, "a hint <bob> 203.0.113.9; b hint <bob> 203.0.113.9"}})
	if got := only(t, open(t, two), "1767603600 bad bob 203.0.113.9").Link.Join; got != nil {
		t.Errorf("a line with an address has %+v", *got)
	}
}

func TestOutcomesAndOrder(t *testing.T) {
	const at = `"t":1767603600,"who":{"name":"alice"},"from":"[2001:db8::9]:4000"}`
	check(t, `logs:
- {name: listed, fields: {time: t, user: who.name, ip: from, outcome: ok}, success: ["true"], failure: ["false", Wrong]}
- {name: plain, fields: {time: t, user: who.name, ip: from, outcome: result}}
- {name: bastion, pattern: '^Invalid user (?P<user>deploy) ', outcome: failure}`, []lineCase{
		{`{"ok":true,` + at, "listed success <alice> 2001:db8::9"},
		{`{"ok":"WRONG","result":"success",` + at, "listed failure <alice> 2001:db8::9"},
		{`{"ok":"success",` + at, noLogin},
		{`{"result":"unknown_user",` + at, "plain unknown_user <alice> 2001:db8::9"},
		{`{"ok":false,"from":"203.0.113.9"}`, unreadable},
		{sshd + "Invalid user deploy from 203.0.113.9", "bastion failure <deploy> -"},
		{sshd + invalid, "sshd unknown_user <bob> 203.0.113.9"},
	})
}

func TestValidate(t *testing.T) {
	const fine = `name: a, pattern: '(?P<user>.)', outcome: failure`
	for entry, want := range map[string]string{
		fine:                               "",
		"":                                 "name pattern",
		fine + ", files: ['[']":            "files",
		fine + ", time_layout: '%Y-%m-%d'": "time_layout",
		fine + ", failure: [a]":            "pattern",
		fine + ", join: {window: 1h, fields: {request: r}}":                "join.window join.fields join.fields",
		fine + ", join: {pattern: '('}":                                    "join.pattern",
		"name: a, pattern: '(', outcome: denied":                           "outcome pattern",
		"name: a, pattern: '(?P<addr>.)'":                                  "pattern pattern outcome",
		"name: a, fields: {message: m, ip: i}, outcome: failure":           "fields.message",
		"name: a, fields: {ip: i, outcome: o}, success: [x], failure: [X]": "failure",
		"name: a, pattern: x, http: {methods: ['G T']}":                    "http http.paths http.methods http.failure",
		"name: a, http: {paths: [x], failure: [4, 401], success: [401]}":   "http.paths http.failure http.success",
	} {
		entries := entriesOf(t, "logs: [{"+entry+"}]")
		var keys []string
		for _, err := range entries[0].Validate() {
			key, rest, _ := strings.Cut(err.Error(), ": ")
			keys = append(keys, key)
			if !strings.Contains(rest, "; ") {
				t.Errorf("%q has no remedy", err)
			}
		}
		if got := strings.Join(keys, " "); got != want {
			t.Errorf("{%s} has problems in %q, want %q", entry, got, want)
		}
		if _, err := Compile(entries, nil); (err == nil) != (want == "") {
			t.Errorf("{%s} compiles with error %v", entry, err)
		}
	}
}
