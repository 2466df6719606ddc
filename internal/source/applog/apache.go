package applog

import (
	"errors"
	"net/netip"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

var errApache = errors.New("the Apache login line has an unexpected ending; it may be truncated")

// readApacheError reads `[time] [module:level] [pid N] [client SOURCE] message`.
// The source comes before any text that the client controls.
func readApacheError(p *Parser, l *line) (bool, error) {
	var timestamp, client string
	var known bool
	s := l.text
	for strings.HasPrefix(s, "[") && client == "" {
		var field string
		field, s, _ = strings.Cut(s[1:], "] ")
		if len(field) > len("Mon Jan") && matchesMask(field[len("Mon Jan"):], " 00 00:00:00") {
			timestamp = field
		} else if source, ok := strings.CutPrefix(field, "client "); ok {
			client = source
		}
		known = known || strings.HasPrefix(field, "pid ") || (timestamp != "" && client != "")
	}
	if !known {
		return false, nil
	}
	e := login.Event{Principal: login.Principal{App: "apache"}, Method: login.Password}
	var afterName string
	code, rest, _ := strings.Cut(s, ": user ")
	switch code {
	case "AH01617":
		e.Outcome = login.Failure
		afterName = ": authentication failure for "
	case "AH01618":
		e.Outcome = login.UnknownUser
		afterName = " not found: "
	default:
		return true, nil
	}
	// A basic-auth name cannot hold a colon, so the first match is the real one.
	user, _, ok := strings.Cut(rest, afterName)
	if !ok {
		return true, errApache
	}
	e.User = unescape(user)
	e.IP = apacheClient(client)
	return true, p.emit(&e, timestamp, "")
}

// apacheClient drops the port, which Apache appends to IPv6 without brackets too.
func apacheClient(s string) netip.Addr {
	host, _, _ := cutLast(s, ":")
	if addr := address(host); addr.IsValid() {
		return addr
	}
	return address(s)
}
