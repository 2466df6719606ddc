package applog

import (
	"cmp"
	"encoding/json"
	"errors"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/login"
)

var errKeycloak = errors.New("the Keycloak login line has no ipAddress or error; it may be truncated")

// keycloakEvent holds the fields of a Keycloak event that are used.
type keycloakEvent struct {
	kind, failure, source, username, userID string

	// detail returns one of the event's details, or "".
	detail func(key string) string
}

// method works out how the user signed in, and the result of a second factor.
func (k keycloakEvent) method() (login.Method, login.MFA) {
	success := k.kind == "LOGIN"
	if !success && k.failure != "invalid_user_credentials" {
		return "", ""
	}
	credentialType := k.detail("credential_type")
	// Of the login forms, only the one-time code form sets selected_credential_id.
	secondFactor := credentialType == "webauthn" || k.detail("selected_credential_id") != ""

	var method login.Method
	switch {
	case credentialType == "webauthn-passwordless":
		method = login.Passkey
	case k.detail("identity_provider") != "" && (success || secondFactor):
		method = login.Federated
	case !success, secondFactor, k.detail("grant_type") == "password":
		method = login.Password
	}
	switch {
	case !secondFactor:
		return method, ""
	case success:
		return method, login.MFAPassed
	}
	return method, login.MFAFailed
}

func readKeycloak(p *Parser, l *line) (bool, error) {
	if isObject(l.text) {
		return readKeycloakJSON(p, l.text)
	}
	timestamp, logger, message, ok := keycloakLayout(l.text)
	if !ok {
		// A bare message is recognized only by the program name in its syslog header.
		if l.program != "keycloak" && l.program != "kc.sh" {
			return false, nil
		}
		return true, p.keycloakMessage(l.text, "")
	}
	if isKeycloakEvents(logger) {
		return true, p.keycloakMessage(message, timestamp)
	}
	return isKeycloakLogger(logger), nil
}

// isKeycloakEvents allows for the layouts that shorten org.keycloak.events.
func isKeycloakEvents(logger string) bool {
	return logger == "org.keycloak.events" || logger == "org.key.events" || logger == "o.k.events"
}

func isKeycloakLogger(logger string) bool {
	for _, prefix := range [...]string{"org.key", "o.k.", "io.quarkus", "org.infinispan", "org.jboss", "org.wildfly"} {
		if strings.HasPrefix(logger, prefix) {
			return true
		}
	}
	return false
}

// keycloakLayout reads "[date ][time ]LEVEL [logger] (thread) message". WildFly's
// console writes no date, and colours its lines.
func keycloakLayout(s string) (timestamp, logger, message string, ok bool) {
	for strings.HasPrefix(s, "\x1b[") {
		_, s, _ = strings.Cut(s, "m")
	}
	rest := s
	if matchesMask(rest, "0000-00-00") {
		_, rest = word(rest)
	}
	if matchesMask(rest, "00:00:00") {
		_, rest = word(rest)
	}
	timestamp = strings.TrimSpace(s[:len(s)-len(rest)])
	switch level, after := word(rest); level {
	case "TRACE", "DEBUG", "INFO", "WARN", "WARNING", "ERROR", "FATAL":
		rest = after
	default:
		return "", "", "", false
	}
	between, rest, _ := strings.Cut(rest, "[")
	if between != "" && !strings.HasPrefix(between, "traceId=") {
		return "", "", "", false
	}
	logger, message, ok = strings.Cut(rest, "] ")
	if strings.HasPrefix(message, "(") {
		_, message, _ = strings.Cut(message, ") ")
	}
	return timestamp, logger, strings.TrimSuffix(message, "\x1b[0m"), ok
}

// readKeycloakJSON reads Quarkus's JSON, its ECS form, and an event by itself.
func readKeycloakJSON(p *Parser, s string) (known bool, err error) {
	if !strings.Contains(s, "logger") && !strings.Contains(s, `type"`) {
		return false, nil // much faster than looking for each key
	}
	start := len(p.events)
	if logger := firstOf(s, "loggerName", `log\.logger`, "log.logger"); isKeycloakEvents(logger) {
		err = p.keycloakMessage(gjson.Get(s, "message").Str, firstOf(s, "timestamp", `\@timestamp`))
	} else if logger != "" {
		return isKeycloakLogger(logger), nil
	} else if kind := gjson.Get(s, "type").Str; kind == "" || firstOf(s, "realmId", "ipAddress") == "" {
		return false, nil
	} else if kind == "LOGIN" || kind == "LOGIN_ERROR" {
		err = p.keycloakLogin(keycloakEvent{
			kind:     kind,
			failure:  firstOf(s, "error"),
			source:   firstOf(s, "ipAddress"),
			username: firstOf(s, "details.username", "username"),
			userID:   firstOf(s, "userId"),
			detail:   func(key string) string { return firstOf(s, "details."+key, key) },
		}, firstOf(s, "time", "timestamp", `\@timestamp`))
	} else {
		return kind == strings.ToUpper(kind), nil
	}
	if len(p.events) > start && !json.Valid([]byte(s)) {
		return true, errBrokenJSON
	}
	return true, err
}

func firstOf(object string, paths ...string) string {
	for _, path := range paths {
		if value := gjson.Get(object, path).String(); value != "" {
			return value
		}
	}
	return ""
}

// keycloakMessage reads "type=LOGIN, realmId=…". Keycloak writes the type, then
// realm, client and user id, then ipAddress and error, and only then the details,
// where the name is. So the first ipAddress is the real one.
func (p *Parser) keycloakMessage(s, timestamp string) error {
	first, _, _ := strings.Cut(s, ", ")
	kind, ok := strings.CutPrefix(first, "type=")
	k := keycloakEvent{kind: strings.Trim(kind, `"`)}
	if !ok || (k.kind != "LOGIN" && k.kind != "LOGIN_ERROR") {
		return nil
	}
	pairs := keycloakPairs{quoted: kind != k.kind}
	var details string
	if k.source, details, ok = pairs.find(s, "ipAddress"); !ok {
		return errKeycloak
	}
	if k.kind == "LOGIN_ERROR" {
		if k.failure, details, ok = pairs.find(details, "error"); !ok {
			return errKeycloak
		}
	}
	// The client id comes first, and the client can send any text as one. Without quotes, that
	// text can imitate a whole event, but the real error still follows it.
	for rest := details; rest != "" && !pairs.quoted; {
		var failure string
		_, rest, _ = strings.Cut(rest, ", userId=null, ipAddress=")
		if failure, rest, ok = pairs.find(rest, "error"); ok && keycloakGuess(failure) == "" {
			return nil
		}
	}
	k.userID, _, _ = pairs.find(s[:len(s)-len(details)], "userId")
	k.username = pairs.username(s, details)
	k.detail = func(key string) string { return pairs.detail(details, key) }
	return p.keycloakLogin(k, timestamp)
}

// keycloakPairs reads the ", key=value" of a message. Newer versions put every
// value in double quotes; older ones put details that hold a space in single ones.
type keycloakPairs struct{ quoted bool }

// find returns the first value of key, which is a single word, and what follows it.
func (k keycloakPairs) find(s, key string) (value, rest string, ok bool) {
	if s, ok = k.after(s, key); !ok {
		return "", "", false
	}
	value, _, _ = strings.Cut(s, ", ")
	return strings.Trim(value, `"`), s[len(value):], true
}

// detail is like find, but skips a key that is only text inside another value, such
// as a redirect_uri that the client chose. Old versions do not escape their single
// quotes, so nothing between the first and the last of those is trusted.
func (k keycloakPairs) detail(s, key string) string {
	if !strings.Contains(s, key) {
		return ""
	}
	if first := strings.IndexByte(s, '\''); first >= 0 && !k.quoted {
		s = s[:first] + s[strings.LastIndexByte(s, '\'')+1:]
	}
	value, _, _ := k.find(s, key)
	return value
}

func (k keycloakPairs) after(s, key string) (string, bool) {
	if k.quoted {
		_, s, ok := strings.Cut(s, ", "+key+`="`)
		return s, ok
	}
	_, s, ok := strings.Cut(s, ", "+key+"=")
	return s, ok
}

// username returns the name, which ends where the next detail starts.
func (k keycloakPairs) username(message, details string) string {
	s, ok := k.after(details, "username")
	if !ok {
		// Some listeners put the name of a known user before the address.
		name, _, _ := k.find(message, "username")
		return name
	}
	closer := ""
	if k.quoted {
		closer = `"`
	} else if strings.HasPrefix(s, "'") && strings.Contains(s[1:], "'") {
		closer = "'"
		s = s[1:]
	}
	name := strings.TrimSuffix(s, closer)
	for rest, found := s, true; found; {
		if _, rest, found = strings.Cut(rest, closer+", "); found && k.startsDetail(rest) {
			name = s[:len(s)-len(rest)-len(closer+", ")]
			break
		}
	}
	return strings.ReplaceAll(name, `\"`, `"`)
}

func (k keycloakPairs) startsDetail(s string) bool {
	key, _ := word(s)
	key, value, ok := strings.Cut(key, "=")
	switch key {
	case "type", "realmId", "clientId", "userId", "ipAddress", "error", "username":
		return false
	}
	return ok && (!k.quoted || strings.HasPrefix(value, `"`))
}

// keycloakGuess returns the outcome of an error, or "" if no name or secret was tried, as with
// expired_code and cookie_not_found.
func keycloakGuess(failure string) login.Outcome {
	switch failure {
	case "user_not_found":
		return login.UnknownUser
	case "invalid_user_credentials", "user_temporarily_disabled", "user_disabled":
		return login.Failure
	}
	return ""
}

func (p *Parser) keycloakLogin(k keycloakEvent, timestamp string) error {
	outcome := login.Success
	if k.kind != "LOGIN" {
		if outcome = keycloakGuess(k.failure); outcome == "" {
			return nil
		}
	}
	if k.userID == "null" {
		k.userID = ""
	}
	user := login.Principal{App: "keycloak", User: cmp.Or(k.username, k.userID)}
	e := login.Event{Outcome: outcome, Principal: user, IP: address(k.source)}
	e.Method, e.MFA = k.method()
	return p.emit(&e, timestamp, "")
}
