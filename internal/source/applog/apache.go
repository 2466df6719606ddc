package applog

import (
	"errors"
	"net/netip"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

var errApache = errors.New("the Apache line tells of a login but does not end as Apache writes it; it may be cut short")

// readApacheError reads `[time] [module:level] [pid N] [client SOURCE] message`.
// The source comes before any text of the client's.
func readApacheError(p *Parser, l *line) (bool, error) {
	var stamp, client string
	var known bool
	s := l.text
	for strings.HasPrefix(s, "[") && client == "" {
		var field string
		field, s, _ = strings.Cut(s[1:], "] ")
		if len(field) > len("Mon Jan") && fits(field[len("Mon Jan"):], " 00 00:00:00") {
			stamp = field
		} else if source, ok := strings.CutPrefix(field, "client "); ok {
			client = source
		}
		known = known || strings.HasPrefix(field, "pid ") || stamp != "" && client != ""
	}
	if !known {
		return false, nil
	}
	e := login.Event{Principal: login.Principal{App: "apache"}, Method: login.Password}
	var verdict string
	switch code, rest, _ := strings.Cut(s, ": user "); code {
	case "AH01617":
		e.Outcome, verdict, s = login.Failure, ": authentication failure for ", rest
	case "AH01618":
		e.Outcome, verdict, s = login.UnknownUser, " not found: ", rest
	default:
		return true, nil
	}
	// A basic-auth name cannot hold a colon, so the first verdict is the real one.
	user, _, ok := strings.Cut(s, verdict)
	if !ok {
		return true, errApache
	}
	e.User, e.IP = unescape(user), apacheClient(client)
	return true, p.emit(&e, stamp, "")
}

// apacheClient drops the port, which Apache appends to IPv6 without brackets too.
func apacheClient(s string) netip.Addr {
	host, _, _ := cutLast(s, ":")
	if addr := address(host); addr.IsValid() {
		return addr
	}
	return address(s)
}
