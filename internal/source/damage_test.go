package source

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
)

// layouts put records into a file.
var layouts = map[string]struct {
	open, between, close string
	indent               string // of pretty records; "-" for compact ones
}{
	"lines":         {"", "\n", "\n", "-"},
	"one-line file": {`{"Records":[`, ",", "]}", "-"},
	"file of lines": {"{\"Records\":[\n", ",\n", "\n]}\n", "-"},
	"array":         {"[", ",", "]", "-"},
	"pretty file":   {"{\n  \"Records\": [\n    ", ",\n    ", "\n  ]\n}\n", "    "},
	"pretty array":  {"[\n  ", ",\n  ", "\n]\n", "  "},
	"output of jq":  {"", "\n", "\n", ""},
}

// Each byte of each record is in turn dropped, replaced, and made the record's last.
// Two kinds of damage are beyond telling: to the brace that shows a line to be an
// array, and what makes the records after it valid parts of the bad one.
func TestOneBadRecordCostsThatRecord(t *testing.T) {
	users := []string{"ann", "bob", "cy"}
	for name, l := range layouts {
		for _, sample := range []func(string) string{trail, event} {
			records := make([]string, len(users))
			for i, user := range users {
				records[i] = sample(user)
				if l.indent != "-" {
					records[i] = strings.ReplaceAll(pretty(records[i]), "\n", "\n"+l.indent)
				}
			}
			failures := 0
			for victim, whole := range records {
				for _, bad := range damages(whole) {
					if (l.open == "[" && victim == 0 && bad[0] != '{') || adoptsNext(bad) {
						continue
					}
					text := l.open + strings.Join(slices.Replace(slices.Clone(records), victim, victim+1, bad), l.between) + l.close
					got := read(t, text)
					found := strings.Fields(got.users())
					lost := func(user string) bool { return user != users[victim] && !slices.Contains(found, user) }
					// Damage inside a string can leave a valid record of something else.
					silent := len(found) < len(users) && got.Unreadable == 0 && !json.Valid([]byte(bad))
					if got.err != nil || slices.ContainsFunc(users, lost) || silent {
						failures++
						if failures <= 5 {
							t.Errorf("%s, record %d as %q: %v", name, victim, bad, got)
						}
					}
				}
			}
			if failures > 5 {
				t.Errorf("%s: %d such cases", name, failures)
			}
		}
	}
}

func adoptsNext(bad string) bool {
	return json.Valid([]byte(bad + ",{}]}"))
}

func damages(record string) (all []string) {
	for i := range len(record) {
		if record[i] == ' ' {
			continue
		}
		all = append(all, record[:i+1], record[:i]+record[i+1:])
		if strings.Contains(`{}[]",:`, record[i:i+1]) {
			for _, c := range `{}[]"x` {
				all = append(all, record[:i]+string(c)+record[i+1:])
			}
		}
	}
	return all
}

func TestProblemsNameTheLineAndTheCause(t *testing.T) {
	between := func(sample func(string) string, bad string) string {
		return sample("ann") + "\n" + bad + "\n" + sample("cy") + "\n"
	}
	secret := strings.Replace(trail("bob"), `"eventID"`, `"sessionToken":"SECRET",,"eventID"`, 1)
	for text, want := range map[string]string{
		between(trail, secret):                                                      "in:2: invalid JSON",
		between(trail, "a line of text"):                                            "in:2: not a JSON record",
		between(trail, `{"hello":1}`):                                               "in:2: neither a CloudTrail record nor a native event",
		between(trail, strings.Replace(trail("bob"), "2026-01-05T", "", 1)):         "in:2: ConsoleLogin: eventTime",
		between(event, `{"user":"bob","outcome":"failure","time":1767603600}`):      "in:2: ip is missing",
		between(sshd, sshd("bob")[:len(sshd("bob"))-20]+" x"):                       "in:2: the sshd login line",
		between(event, `{"awslogs":{"data":"H4sIAAAA"}}`):                           "in:2: awslogs.data: the gzip data is damaged",
		header + between(row, row(`"bob`)):                                          "in:3: a quoted cell is not closed",
		header + between(row, row("bob,jr")):                                        "in:3: the row has 5 cells but the header has 4",
		"[" + trail("ann") + "," + secret + "," + trail("cy") + "]":                 fmt.Sprintf("in:1: invalid JSON (at byte %d)", len(trail("ann"))+2),
		`{"Records":[` + join(trail, ",", "ann cy"):                                 "in:1: the JSON is cut off inside a list",
		"garbage\n" + join(event, "\n", "ann cy"):                                   "in:1: not a JSON record",
		gzipped(join(sshd, "\n", "ann cy")+"\n") + "garbage that follows the end\n": "in:3: the gzip data is followed by bytes",
	} {
		got := read(t, text)
		if got.users() != "ann cy" || got.Unreadable != 1 || !strings.HasPrefix(got.problems[0], want) || strings.Contains(got.problems[0], "SECRET") {
			t.Errorf("%q: %v; want %q", text, got, want)
		}
	}
}

func TestTruncatedGzipIsReadUpToTheCut(t *testing.T) {
	var records []string
	for i := range 5000 {
		records = append(records, trail(fmt.Sprint(i)))
	}
	whole := gzipped(`{"Records":[` + strings.Join(records, ",") + "]}")
	for size, least := range map[int]int{5: 0, len(whole) / 2: 2000, len(whole) - 1: 5000} {
		got := read(t, whole[:size])
		if len(got.events) < least || got.Unreadable != 1 || !strings.Contains(got.problems[0], "the gzip data is cut off") || got.err != nil {
			t.Errorf("%d of %d bytes: %v", size, len(whole), got)
		}
	}
}

// padded returns a native event of that size.
func padded(size int) string {
	return `{"pad":"` + strings.Repeat("x", size-len(event("bob"))-len(`"pad":"",`)) + `",` + event("bob")[1:]
}

func nested(depth int) string {
	return `{"pad":` + strings.Repeat("[", depth-1) + strings.Repeat("]", depth-1) + "," + event("bob")[1:]
}

func TestLimitsOfFiles(t *testing.T) {
	long := strings.Repeat("x", MaxRecord)
	for _, l := range layouts {
		for record, want := range map[string]string{
			padded(MaxRecord): "", padded(MaxRecord + 1): "over 4 MiB", nested(200): "", nested(201): "more than 200 levels",
			`{"pad":"` + long + `","inner":[` + event("eve") + `]}`: "over 4 MiB",
		} {
			got := read(t, l.open+event("ann")+l.between+record+l.between+event("cy")+l.close)
			if (want == "" && (got.users() != "ann bob cy" || got.Unreadable != 0)) ||
				(want != "" && (got.users() != "ann cy" || got.Unreadable != 1 || !strings.Contains(got.problems[0], want))) {
				t.Errorf("%q with a record of %d bytes: %v", l.open, len(record), got)
			}
		}
	}
	for _, text := range []string{join(sshd, "\n", "ann "+long+" cy"), header + join(row, "\n", "ann "+long+" cy")} {
		if got := read(t, text); got.users() != "ann cy" || got.Unreadable != 1 || !strings.Contains(got.problems[0], "over 4 MiB") {
			t.Errorf("a long line: %v", got)
		}
	}
	for _, text := range []string{trail(long[:5000]), event(long[:5000]), sshd(long[:5000]), header + row(long[:5000])} {
		if got := read(t, text); len(got.users()) != 1024 {
			t.Errorf("a long name: %v", got)
		}
	}
}

func TestRequests(t *testing.T) {
	for form, text := range samples {
		got := post(t, gzipped(text))
		if strings.Contains(form, "CSV") || strings.Contains(form, "syslog") {
			if !errors.Is(got.err, ErrUnknownFormat) {
				t.Errorf("%s: %v", form, got)
			}
		} else if got.users() != "ann bob cy" || got.Unreadable != 0 || got.err != nil {
			t.Errorf("%s: %v", form, got)
		}
	}
	const bare = `{"outcome":"failure","ip":"203.0.113.9"}`
	if first, second := post(t, bare).events[0], post(t, bare).events[0]; first.ID == second.ID || !first.Time.Equal(now) {
		t.Errorf("an event with no id and time gave %+v and %+v", first, second)
	}

	full := strings.Repeat(padded(MaxRecord-1)+"\n", MaxRequest/MaxRecord)
	half := packed(payloadOf(slices.Repeat([]string{strings.Repeat("x", 1<<20)}, 9)...))
	for name, c := range map[string]struct {
		body string
		want error
	}{
		"full":            {full, nil},
		"a byte more":     {full + "\n", ErrTooLarge},
		"that as gzip":    {gzipped(full + "\n"), ErrTooLarge},
		"packed payloads": {half + half, ErrTooLarge},
		"a large record":  {event("ann") + padded(MaxRecord+1), ErrTooLarge},
		"a deep record":   {event("ann") + nested(201), ErrTooDeep},
		"only brackets":   {strings.Repeat("[", 100_000), ErrTooDeep},
		"empty":           {"", ErrUnknownFormat},
	} {
		if got := post(t, c.body); !errors.Is(got.err, c.want) {
			t.Errorf("%s: %v; want %v", name, got, c.want)
		}
	}
}
