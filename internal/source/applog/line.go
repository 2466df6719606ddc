package applog

import (
	"cmp"
	"regexp"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

// line is a log line, split into its syslog or journald header and its message. Its strings
// point into the caller's buffer.
type line struct {
	raw  string
	text string    // the message; all of raw when nothing wraps it
	at   time.Time // the delivery time, if any

	syslog  bool // the line has a syslog or journald header
	journal bool // raw is journald's JSON

	timestamp          string     // from the header
	month              time.Month // with day, set when timestamp has no year
	day                int
	host, program, pid string
	repeats            int // N of "message repeated N times"
}

const byteOrderMark = "\uFEFF"

var colour = regexp.MustCompile(`\x1b\[[\d;]*[mK]`)

func (l *line) unwrap(raw string, at time.Time) {
	// Colour codes are stripped only if the line starts with one, which a client cannot cause.
	if strings.HasPrefix(raw, "\x1b[") {
		raw = colour.ReplaceAllLiteralString(raw, "")
	}
	if raw != "" && raw[len(raw)-1] <= ' ' {
		raw = strings.TrimRight(raw, " \t\r\n")
	}
	raw = strings.TrimPrefix(raw, byteOrderMark)
	*l = line{raw: raw, text: raw, at: at}
	switch {
	case isObject(raw):
		l.unwrapJournal()
	case strings.HasPrefix(raw, "-- ") && strings.HasSuffix(raw, " --"):
		l.syslog = true // journalctl's own lines, such as "-- Boot … --"
	default:
		l.unwrapSyslog()
	}
	l.program = l.program[strings.LastIndexByte(l.program, '/')+1:]
	if l.syslog {
		l.unwrapRepeats()
	}
}

func (l *line) unwrapJournal() {
	if !strings.Contains(l.raw, `"__REALTIME_TIMESTAMP"`) {
		return
	}
	var message gjson.Result
	var timestamp, host, program, command, pid, syslogPID string
	gjson.Parse(l.raw).ForEach(func(key, value gjson.Result) bool {
		switch key.Str {
		case "MESSAGE":
			message = value
		case "__REALTIME_TIMESTAMP":
			timestamp = value.String()
		case "_HOSTNAME":
			host = value.Str
		case "SYSLOG_IDENTIFIER":
			program = value.Str
		case "_COMM":
			command = value.Str
		case "_PID":
			pid = value.String()
		case "SYSLOG_PID":
			syslogPID = value.String()
		}
		return true
	})
	if timestamp == "" {
		return
	}
	l.syslog, l.journal = true, true
	l.timestamp = timestamp
	l.host = host
	l.program = cmp.Or(program, command)
	l.pid = cmp.Or(syslogPID, pid)
	l.text = strings.TrimRight(journalText(message), " \t\r\n")
}

// journalText reads a field that journald writes as an array of bytes when it
// is not printable UTF-8.
func journalText(field gjson.Result) string {
	if !field.IsArray() {
		return field.Str
	}
	var b strings.Builder
	field.ForEach(func(_, value gjson.Result) bool {
		b.WriteByte(byte(value.Uint()))
		return true
	})
	return b.String()
}

func (l *line) unwrapSyslog() {
	s := l.raw
	if inner, ok := strings.CutPrefix(s, "<"); ok {
		priority, rest, _ := strings.Cut(inner, ">")
		if !isNumber(priority) {
			return
		}
		if s, ok = strings.CutPrefix(rest, "1 "); ok {
			l.unwrap5424(s)
			return
		}
	}
	if month, day, size := classicTimestamp(s); size > 0 {
		l.syslog = true
		l.timestamp = s[:size]
		l.month, l.day = month, day
		l.text = strings.TrimLeft(s[size:], " ")
		l.unwrapTag()
	} else if matchesMask(s, "0000-00-00T00:00:00") {
		// With no tag after it, this is an application's or a container's timestamp.
		l.timestamp, l.text = word(s)
		l.unwrapTag()
	}
}

// unwrapTag reads "host program[pid]: ". The host may be missing, and busybox
// and BSD add a word for the facility. A tag further on is message text.
func (l *line) unwrapTag() {
	host := ""
	for s, words := l.text, 0; words < 3; words++ {
		var w string
		w, s = word(s)
		if program, pid, ok := tag(w); ok {
			if l.syslog || host != "" || pid != "" {
				l.syslog = true
				l.host, l.program, l.pid = host, program, pid
				l.text = s
			}
			return
		}
		if isFacility(w) {
			continue
		}
		if host != "" {
			return
		}
		host = w
	}
}

// hostName returns the host in the syslog or journald header. An application's
// "TIMESTAMP LEVEL logger: message" looks like such a header, but names no host.
func (l *line) hostName() string {
	if l.pid != "" {
		return l.host
	}
	switch strings.ToUpper(strings.Trim(l.host, "[]")) {
	case "TRACE", "DEBUG", "INFO", "NOTICE", "WARN", "WARNING", "ERROR", "FATAL", "CRITICAL":
		return ""
	}
	return l.host
}

func tag(w string) (program, pid string, ok bool) {
	if w, ok = strings.CutSuffix(w, ":"); !ok {
		return "", "", false
	}
	program, pid, _ = strings.Cut(w, "[")
	for _, c := range []byte(program) {
		if c == '"' || c == ':' || c == '=' {
			return "", "", false
		}
	}
	return program, strings.TrimSuffix(pid, "]"), program != ""
}

// isFacility recognizes "auth.info" and "<auth.info>".
func isFacility(w string) bool {
	_, level, _ := strings.Cut(w, ".")
	switch strings.TrimSuffix(level, ">") {
	case "emerg", "alert", "crit", "err", "warn", "warning", "notice", "info", "debug":
		facility := strings.TrimPrefix(w, "<")
		for _, name := range [...]string{"auth.", "authpriv.", "daemon.", "user.", "kern.", "cron.", "syslog.", "local"} {
			if strings.HasPrefix(facility, name) {
				return true
			}
		}
	}
	return false
}

// unwrap5424 reads what follows the version in RFC 5424's header.
func (l *line) unwrap5424(s string) {
	var header [5]string // timestamp, host, program, pid, message id
	for i := range header {
		header[i], s = word(s)
		header[i] = undash(header[i])
	}
	s = strings.TrimPrefix(s, "-")
	for strings.HasPrefix(s, "[") {
		s = afterElement(s)
	}
	l.syslog = true
	l.timestamp, l.host, l.program, l.pid = header[0], header[1], header[2], header[3]
	l.text = strings.TrimPrefix(strings.TrimLeft(s, " "), byteOrderMark)
}

// afterElement skips one element of structured data.
func afterElement(s string) string {
	for {
		i := strings.IndexAny(s, `]"`)
		if i < 0 {
			return ""
		}
		if s[i] == ']' {
			return s[i+1:]
		}
		_, s, _ = quoted(s[i:])
	}
}

// unwrapRepeats reads rsyslog's "message repeated N times: [ text]".
func (l *line) unwrapRepeats() {
	s, ok := strings.CutPrefix(l.text, "message repeated ")
	if !ok {
		return
	}
	count, s, _ := strings.Cut(s, " times: [")
	if s, ok = strings.CutSuffix(s, "]"); ok && isNumber(count) {
		l.text, l.repeats = strings.TrimSpace(s), number(count)
	}
}

// classicTimestamp returns the date and length of the "Jan  2 15:04:05" at the start of s, or
// zeros.
func classicTimestamp(s string) (month time.Month, day, size int) {
	if len(s) < len("Jan 2 15:04:05") || s[3] != ' ' {
		return 0, 0, 0
	}
	i := strings.Index("Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec ", s[:4])
	digits, rest := word(strings.TrimLeft(s[4:], " "))
	if i < 0 || !isNumber(digits) || !matchesMask(rest, "00:00:00") {
		return 0, 0, 0
	}
	clock, _ := word(rest)
	return time.Month(i/4 + 1), number(digits), len(s) - len(rest) + len(clock)
}
