package source

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/knockwatch/knockwatch/internal/login"
)

var now = time.Date(2026, 1, 6, 0, 0, 0, 0, time.UTC)

// Each sample is one failure of the user.

func trail(user string) string {
	return `{"eventVersion":"1.09","userIdentity":{"type":"IAMUser","accountId":"111122223333","userName":"` + user + `"},` +
		`"eventTime":"2026-01-05T09:00:00Z","eventSource":"signin.amazonaws.com","eventName":"ConsoleLogin","sourceIPAddress":"203.0.113.9",` +
		`"resources":[{"ARN":"a"},{"ARN":"b"}],"responseElements":{"ConsoleLogin":"Failure"},"eventID":"` + user + `"}`
}

func event(user string) string {
	return `{"time":"2026-01-05T09:00:00Z","user":"` + user + `","outcome":"failure","ip":"203.0.113.9"}`
}

func sshd(user string) string {
	return "2026-01-05T09:00:00Z web1 sshd[7]: Failed password for " + user + " from 203.0.113.9 port 4000 ssh2"
}

func row(user string) string { return "2026-01-05T09:00:00Z," + user + ",failure,203.0.113.9" }

const (
	header    = "time,user,outcome,ip\n"
	otherCall = `{"eventVersion":"1.09","eventSource":"s3.amazonaws.com","eventName":"GetObject","requestParameters":{"eventName":"ConsoleLogin"}}`
)

func join(sample func(string) string, separator, users string) string {
	var all []string
	for user := range strings.FieldsSeq(users) {
		all = append(all, sample(user))
	}
	return strings.Join(all, separator)
}

func pretty(compact string) string {
	var b bytes.Buffer
	if err := json.Indent(&b, []byte(compact), "", "  "); err != nil {
		panic(err)
	}
	return b.String()
}

func gzipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(text)) // a buffer cannot fail
	w.Close()
	return b.String()
}

func utf16(order unicode.Endianness, bom unicode.BOMPolicy) func(string) string {
	return func(text string) string {
		encoded, _ := unicode.UTF16(order, bom).NewEncoder().String(text)
		return encoded
	}
}

func payloadOf(messages ...string) string {
	for i, m := range messages {
		messages[i] = fmt.Sprintf(`{"id":"%d","timestamp":1767603600000,"message":%q}`, i, m)
	}
	return `{"messageType":"DATA_MESSAGE","logGroup":"g","logStream":"s","logEvents":[` + strings.Join(messages, ",") + `]}`
}

func packed(payload string) string {
	return `{"awslogs":{"data":"` + base64.StdEncoding.EncodeToString([]byte(gzipped(payload))) + `"}}`
}

// samples has each form of input, with a sign-in each of ann, bob and cy.
var samples = func() map[string]string {
	const users = "ann bob cy"
	wrap := func(before string, inner func(string) string, after string) func(string) string {
		return func(user string) string { return before + inner(user) + after }
	}
	quoted := func(user string) string { return strconv.Quote(trail(user)) }
	records := `{"Records":[` + join(trail, ",", users) + `]}`
	return map[string]string{
		"S3 log file":         records,
		"pretty log file":     pretty(records),
		"joined log files":    join(wrap(`{"Records":[`, trail, `]}`), "", users),
		"array":               "[" + join(trail, ",", users) + "]",
		"pretty array":        pretty("[" + join(trail, ",", users) + "]"),
		"JSON lines":          join(trail, "\n", users) + "\n",
		"output of jq":        join(func(user string) string { return pretty(trail(user)) }, "\n", users),
		"EventBridge":         join(wrap(`{"version":"0","detail-type":"AWS Console Sign In via CloudTrail","detail":`, trail, `}`), "\n", users),
		"lookup-events":       pretty(`{"Events":[` + join(wrap(`{"EventId":"1","CloudTrailEvent":`, quoted, `}`), ",", users) + `],"NextToken":"x"}`),
		"subscription":        packed(payloadOf(trail("ann"), event("bob"), sshd("cy"))),
		"Firehose":            `{"messageType":"CONTROL_MESSAGE","logEvents":[{"message":"checking"}]}` + payloadOf(trail("ann")) + payloadOf(trail("bob"), trail("cy")),
		"native lines":        join(event, "\n", users) + "\n",
		"native array":        pretty("[" + join(event, ",", users) + "]"),
		"native CSV":          header + join(row, "\n", users) + "\n",
		"syslog":              join(sshd, "\n", users) + "\n",
		"syslog with colours": join(wrap("\x1b[0m\x1b[33m", sshd, "\x1b[0m"), "\n", users) + "\n",
		"journald": join(func(user string) string {
			return `{"__REALTIME_TIMESTAMP":"1767603600000000","SYSLOG_IDENTIFIER":"sshd","MESSAGE":"Invalid user ` + user + ` from 203.0.113.9 port 1"}`
		}, "\n", users),
		"Event history CSV": "User name,Event time,Event source,Event name,Source IP address,Event ID\n" + join(func(user string) string {
			return user + ",2026-01-05T09:00:00Z,signin.amazonaws.com,ConsoleLogin,203.0.113.9," + user
		}, "\n", users),
	}
}()

// result is all that came of reading something.
type result struct {
	Stats
	events   []login.Event
	problems []string
	notes    []string
	err      error
}

func (r *result) reader(window int) *Reader {
	reader := NewReader(Options{Now: func() time.Time { return now }, Note: func(note string) { r.notes = append(r.notes, note) }})
	reader.window = window
	return reader
}

func (r *result) sink() Sink {
	return Sink{
		Events: func(events []login.Event) error {
			r.events = append(r.events, events...)
			return nil
		},
		Problem: func(p Problem) { r.problems = append(r.problems, p.Error()) },
	}
}

func (r result) users() string {
	var users []string
	for _, e := range r.events {
		users = append(users, e.User)
	}
	return strings.Join(users, " ")
}

func (r result) String() string {
	return fmt.Sprintf("users %.200q, %+v, problems %.300q, notes %q, error %v", r.users(), r.Stats, r.problems, r.notes, r.err)
}

func read(tb testing.TB, text string) result { return readBy(tb, text, windowSize) }

func readBy(tb testing.TB, text string, window int) (r result) {
	r.Stats, r.err = r.reader(window).Read(tb.Context(), Input{Name: "in", Reader: strings.NewReader(text)}, r.sink())
	return r
}

func post(tb testing.TB, body string) (r result) {
	r.Stats, r.err = r.reader(windowSize).StreamRequest(tb.Context(), strings.NewReader(body), r.sink())
	return r
}
