package applog

import (
	"errors"
	"math"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

// maxSSHName is how much of a user name sshd writes in an "Invalid user" line.
const maxSSHName = 100

var errSSHD = errors.New("the sshd login line has an unexpected ending; it may be truncated")

// sshLogin is a parsed sshd message. The zero value means that it is not a login.
type sshLogin struct {
	outcome            login.Outcome
	sort               login.EchoSort
	user, source, port string
	method             login.Method
	fingerprint        string
	partial            bool // one step passed, and sshd asks for another
}

func readSSHD(p *Parser, l *line) (bool, error) {
	if l.program != "sshd" && l.program != "sshd-session" && l.program != "sshd-auth" {
		return false, nil
	}
	m, ok := sshMessage(strings.TrimSuffix(l.text, " [preauth]"))
	if !ok {
		return true, errSSHD
	}
	if m.outcome == "" {
		return true, nil
	}
	if m.partial {
		p.secondSteps.start(l, &m)
		return true, nil
	}
	if m.source != p.source {
		p.source = strings.Clone(m.source)
		p.ip = address(m.source)
	}
	e := login.Event{Outcome: m.outcome, Principal: login.Principal{App: "sshd", User: m.user}, IP: p.ip, Method: m.method}
	if m.fingerprint != "" {
		e.Credential = login.Text(m.fingerprint)
	}
	if len(p.secondSteps) > 0 {
		p.secondSteps.setMFA(&e, l, &m)
	}
	if len(p.echoes) == 0 {
		p.echoes = make([]login.Echo, 32)
	}
	p.echoes[0] = login.Echo{Host: p.cleanHost(l.host), PID: number(l.pid), Sort: m.sort}
	e.Link.Echo, p.echoes = &p.echoes[0], p.echoes[1:]
	if port := number(m.port); port <= math.MaxUint16 {
		e.Link.Echo.Port = uint16(port)
	}
	return true, p.emit(&e, "", "")
}

// sshMessage identifies a message by its first words, which the client cannot choose. It
// reports false for one that starts like a login but is malformed.
func sshMessage(s string) (sshLogin, bool) {
	first, rest := word(s)
	switch first {
	case "Invalid", "Illegal":
		if rest, ok := strings.CutPrefix(rest, "user "); ok {
			return sshGuess(login.EchoInvalid, login.UnknownUser, rest)
		}
	case "Failed":
		// Clients offer every key that they have, and "none" only asks for the methods.
		method, rest, _ := strings.Cut(rest, " for ")
		if sshMethod(method) == login.Password {
			return byPassword(sshFailed(rest))
		}
	case "Partial":
		method, rest, _ := strings.Cut(rest, " for ")
		m, ok := sshAccepted(method, rest)
		if ok && m.method == login.Password {
			m.partial = true
			return m, true
		}
	case "Accepted":
		if method, rest, ok := strings.Cut(rest, " for "); ok && !strings.Contains(method, " ") {
			return sshAccepted(method, rest)
		}
	case "Connection":
		if how, rest, _ := strings.Cut(rest, " by "); how == "closed" || how == "reset" {
			return sshClosed(rest)
		}
	case "Disconnected":
		return sshClosed(strings.TrimPrefix(rest, "from "))
	case "Disconnecting":
		return sshDisconnecting(rest)
	case "User":
		return sshRefused(rest), true
	case "error:":
		return sshError(rest)
	case "pam_unix(sshd:auth):":
		if rest, ok := strings.CutPrefix(rest, "authentication failure;"); ok {
			return byPassword(sshPAM(rest))
		}
	}
	return sshLogin{}, true
}

// sshMethod translates sshd's name for a method, such as "keyboard-interactive/pam".
func sshMethod(name string) login.Method {
	switch {
	case name == "password", strings.HasPrefix(name, "keyboard-interactive"):
		return login.Password
	case strings.HasPrefix(name, "publickey"), name == "hostbased":
		return login.Key
	case strings.HasPrefix(name, "gssapi"):
		return login.Federated
	}
	return ""
}

func byPassword(m sshLogin, ok bool) (sshLogin, bool) {
	m.method = login.Password
	return m, ok
}

func sshError(s string) (sshLogin, bool) {
	switch what, rest, _ := strings.Cut(s, " for "); what {
	case "maximum authentication attempts exceeded":
		return sshGuessFor(login.EchoExceeded, rest)
	case "PAM: Authentication failure", "PAM: Authentication error", "PAM: authentication error",
		"PAM: User not known to the underlying authentication module":
		return byPassword(sshGuessFor(login.EchoPAMError, rest))
	}
	return sshLogin{}, true
}

// sshFailed reads what [sshGuessFor] does, and the "ruser TEXT" that protocol 1 adds after the
// port. The client chooses that text, so the source is read from before it. It also chooses an
// invalid user's name, so such a line is skipped if it has two readings: the "Invalid user"
// line counts the guess.
func sshFailed(s string) (sshLogin, bool) {
	whole, wholeOK := sshGuessFor(login.EchoFailed, s)
	head, text, found := strings.Cut(s, " ruser ")
	if !found {
		return whole, wholeOK
	}
	m, ok := sshGuessFor(login.EchoFailed, strings.TrimSuffix(head, ":"))
	switch {
	case m.outcome == login.Failure && ok:
		return m, true
	case m.outcome == login.Failure:
		return whole, wholeOK
	case strings.Contains(" "+text, " ruser "), ok && m.port != "" && wholeOK && whole.port != "":
		return sshLogin{}, true
	case ok && m.port != "":
		return m, true
	}
	return whole, wholeOK
}

// sshGuessFor reads "[invalid user ]NAME from …".
func sshGuessFor(sort login.EchoSort, s string) (sshLogin, bool) {
	for _, prefix := range [...]string{"invalid user ", "illegal user "} {
		if rest, ok := strings.CutPrefix(s, prefix); ok {
			return sshGuess(sort, login.UnknownUser, rest)
		}
	}
	return sshGuess(sort, login.Failure, s)
}

// sshGuess reads "NAME from SOURCE[ port N][ ssh2]". The client chooses the name but nothing
// after it, so the last "from" is the real one.
func sshGuess(sort login.EchoSort, outcome login.Outcome, s string) (sshLogin, bool) {
	user, tail, ok := cutLast(s, " from ")
	if !ok {
		tail, ok = strings.CutPrefix(s, "from ") // an empty name, with the double space collapsed
		user = ""
	}
	tail = strings.TrimSuffix(strings.TrimSuffix(tail, " ssh2"), " ssh1")
	source, port, hasPort := strings.Cut(tail, " port ")
	ok = ok && !strings.Contains(source, " ") && (!hasPort || isNumber(port))
	return sshLogin{outcome: outcome, sort: sort, user: user, source: source, port: port}, ok
}

// sshAccepted reads "NAME from SOURCE port N ssh2[: KEY]". The name is a real account's, but a
// certificate's id is free text, so the source is read from before the key.
func sshAccepted(method, s string) (sshLogin, bool) {
	head, key, _ := strings.Cut(s, " ssh2: ")
	m, ok := sshGuess(login.EchoAccepted, login.Success, head)
	m.method = sshMethod(method)
	if m.method == login.Key {
		m.fingerprint = sshFingerprint(key)
	}
	return m, ok
}

// sshFingerprint reads "TYPE FINGERPRINT …". For a certificate it names the authority,
// which comes last, because short-lived certificates have a new key each time.
func sshFingerprint(key string) string {
	kind, rest := word(key)
	if _, authority, found := cutLast(rest, ") CA "); found && strings.HasSuffix(kind, "-CERT") {
		_, fingerprint := word(authority)
		return "CA " + fingerprint
	}
	fingerprint, _ := word(rest)
	if !strings.Contains(fingerprint, ":") {
		return ""
	}
	return strings.TrimSuffix(fingerprint, ",")
}

// sshClosed reads "authenticating|invalid user NAME SOURCE port N".
func sshClosed(s string) (sshLogin, bool) {
	m := sshLogin{outcome: login.Failure, sort: login.EchoClosed}
	switch state, rest, _ := strings.Cut(s, " user "); state {
	case "invalid":
		m.outcome = login.UnknownUser
		fallthrough
	case "authenticating":
		s = rest
	default:
		return sshLogin{}, true
	}
	s, m.port, _ = cutLast(s, " port ")
	var ok bool
	if m.user, m.source, ok = cutLast(s, " "); !ok {
		m.user, m.source = "", s
	}
	// A very long name can push the real address past the 500 bytes that sshd logs, and end in a
	// fake one. Skip the line: the "Invalid user" line counts the guess.
	if m.outcome == login.UnknownUser && len(m.user) > maxSSHName {
		return sshLogin{}, true
	}
	return m, isNumber(m.port)
}

// sshDisconnecting reads "… SOURCE port N: REASON", where the reason can quote the client.
// Since the client controls text on both sides, a line with two sources is skipped: the
// "Invalid user" line counts the guess.
func sshDisconnecting(s string) (sshLogin, bool) {
	head, reason := cutAfterPort(s)
	m, ok := sshClosed(head)
	_, more := cutAfterPort(reason)
	if more != "" && m.outcome == login.UnknownUser {
		return sshLogin{}, true
	}
	return m, ok
}

// cutAfterPort cuts s at the colon of its first " port N:".
func cutAfterPort(s string) (head, tail string) {
	for rest, found := s, true; found; {
		_, rest, found = strings.Cut(rest, " port ")
		if tail := strings.TrimLeft(rest, "0123456789"); len(tail) < len(rest) && strings.HasPrefix(tail, ":") {
			return s[:len(s)-len(tail)], tail
		}
	}
	return s, ""
}

// sshRefused reads "NAME from SOURCE not allowed because …". sshd's later lines call this user
// invalid, so the outcome is unknown user here too. Refusals with no source, such as for a
// locked account, are counted from those later lines.
func sshRefused(s string) sshLogin {
	head, _, refused := cutLast(s, " not allowed because ")
	if m, ok := sshGuess(login.EchoRefused, login.UnknownUser, head); refused && ok {
		return m
	}
	return sshLogin{}
}

// sshPAM reads "… ruser=NAME rhost=SOURCE[  user=NAME]". pam_unix leaves out the
// user when there is no such account.
func sshPAM(s string) (sshLogin, bool) {
	m := sshLogin{outcome: login.UnknownUser, sort: login.EchoPAM}
	before, after, ok := strings.Cut(s, " rhost=")
	source, rest := word(after)
	user, named := strings.CutPrefix(rest, "user=")
	if named {
		m.outcome, m.user = login.Failure, user
	}
	// sshd leaves ruser empty. If it is set and there are two rhost fields, either could be fake.
	usualForm := strings.HasSuffix(before, " ruser=") && (named || rest == "")
	if usualForm || !strings.Contains(after, " rhost=") {
		m.source = source
	}
	return m, ok
}
