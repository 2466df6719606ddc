package applog

import (
	"errors"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

var errNginx = errors.New("the nginx login line has no client address; it may be truncated")

// readNginxError reads `date time [level] pid#tid: *connection message`.
func readNginxError(p *Parser, l *line) (bool, error) {
	const mask = "0000/00/00 00:00:00 "
	s, timestamp := l.text, ""
	if matchesMask(s, mask) {
		timestamp = s[:len(mask)]
		s = s[len(mask):]
	}
	if !strings.HasPrefix(s, "[") {
		return false, nil
	}
	_, s = word(s)
	process, s := word(s)
	if pid, _, ok := strings.Cut(process, "#"); !ok || !isNumber(pid) {
		return false, nil
	}
	connection, s := word(s)
	s, ok := strings.CutPrefix(s, `user "`)
	if !ok || !strings.HasPrefix(connection, "*") {
		return true, nil
	}
	e, ok := nginxBasicAuth(s)
	if !ok {
		return true, errNginx
	}
	return true, p.emit(&e, timestamp, "")
}

// nginxBasicAuth reads `NAME": password mismatch` or `NAME" was not found in
// "FILE"`, then `, client: SOURCE, server: …`. nginx escapes neither the name nor
// the request and headers that follow. But a basic-auth name cannot hold a colon,
// so the first client is the real one.
func nginxBasicAuth(s string) (login.Event, bool) {
	const client = ", client: "
	for rest := s; ; {
		before, after, found := strings.Cut(rest, client)
		if !found {
			return login.Event{}, false
		}
		rest = after
		source, tail := word(after)
		server, tail := word(strings.TrimPrefix(tail, "server: "))
		if strings.Contains(server, `"`) || (tail != "" && !strings.HasPrefix(tail, "request: ")) {
			continue
		}
		e := login.Event{Outcome: login.Failure, Principal: login.Principal{App: "nginx"}, Method: login.Password}
		afterName := `": password mismatch`
		if !strings.HasSuffix(before, afterName) {
			e.Outcome, afterName = login.UnknownUser, `" was not found in "`
		}
		if i := strings.LastIndex(before, afterName); i >= 0 {
			e.User = s[:len(s)-len(after)-len(client)-len(before)+i]
			e.IP = address(strings.TrimSuffix(source, ","))
			return e, true
		}
	}
}
