package applog

import (
	"strconv"
	"testing"
	"time"
)

const (
	keycloak    = "2026-01-05 09:00:00,250 WARN  [org.keycloak.events] (executor-thread-1) "
	plainError  = "type=LOGIN_ERROR, realmId=r, clientId=c, userId=null, ipAddress=203.0.113.9, error="
	quotedError = `type="LOGIN_ERROR", realmId="r", realmName="main", clientId="c", userId="null", ipAddress="203.0.113.9", error=`
	notFound    = plainError + "user_not_found, username=bob"
)

var keycloakCases = []lineCase{
	{keycloak + plainError + "invalid_user_credentials, auth_type=code, username=alice, authSessionTabId=t", "keycloak failure <alice> 203.0.113.9"},
	{keycloak + plainError + "user_disabled, username='alice b', code_id=1", "keycloak failure <alice b> 203.0.113.9"},
	{keycloak + quotedError + `"user_temporarily_disabled", redirect_uri="https://example.com/\", username="alice"`, "keycloak failure <alice> 203.0.113.9"},
	{keycloak + `type="LOGIN", realmId="r", clientId="c", userId="u-1", sessionId="s", ipAddress="2001:db8::9", username="alice", a="b"`, "keycloak success <alice> 2001:db8::9"},
	{keycloak + "type=LOGIN, realmId=r, clientId=c, userId=u-1, ipAddress=203.0.113.9", "keycloak success <u-1> 203.0.113.9"},
	{"Jan  5 09:00:00 web1 kc.sh[9]: " + notFound, "keycloak unknown_user <bob> 203.0.113.9"},
	{"2026-01-05 09:00:00,250 WARN  traceId=1, spanId=2 [org.keycloak.events] (t-1) " + notFound, "keycloak unknown_user <bob> 203.0.113.9"},

	{keycloak + plainError + "user_not_found, username=x, ipAddress=198.51.100.7, type=LOGIN, code_id=1", "keycloak unknown_user <x, ipAddress=198.51.100.7, type=LOGIN> 203.0.113.9"},
	{keycloak + plainError + "user_not_found, username='x, ipAddress=198.51.100.7, error=expired_code'", "keycloak unknown_user <x, ipAddress=198.51.100.7, error=expired_code> 203.0.113.9"},
	{keycloak + quotedError + `"user_not_found", username="x\", ipAddress=\"198.51.100.7", code_id="1"`, `keycloak unknown_user <x", ipAddress="198.51.100.7> 203.0.113.9`},
	{keycloak + "type=LOGIN_ERROR, realmId=r, clientId=c, userId=null, ipAddress=198.51.100.7, error=user_not_found, username=x, userId=null, ipAddress=203.0.113.9, error=client_not_found", noLogin},
	{keycloak + `type="LOGIN_ERROR", clientId="c\", ipAddress=\"198.51.100.7\", error=\"user_not_found", userId="null", ipAddress="203.0.113.9", error="client_not_found"`, noLogin},

	{keycloak + plainError + "expired_code, username=alice", noLogin},
	{keycloak + quotedError + `"cookie_not_found"`, noLogin},
	{keycloak + "type=CLIENT_LOGIN, realmId=r, ipAddress=203.0.113.9", noLogin},
	{"2026-01-05 09:00:00,250 WARN  [org.keycloak.services] (t-1) " + notFound, noLogin},
	{"Jan  5 09:00:00 web1 shop[9]: " + notFound, noLogin},
	{`{"timestamp":"2026-01-05T09:00:00Z","loggerName":"io.quarkus","message":"started"}`, noLogin},
	{`{"time":1767603600250,"type":"LOGOUT","realmId":"r"}`, noLogin},
	{keycloak + "type=LOGIN_ERROR, realmId=r, clie", unreadable},
	{`{"time":1767603600250,"type":"LOGIN","realmId":"r","ipAddress":"203.0.113.9"`, unreadable},
	{"2026-01-05 09:00:00,250 WARN  [com.example.Shop] (t-1) " + notFound, unknown},
}

func TestKeycloak(t *testing.T) { check(t, "", keycloakCases) }

var keycloakLayouts = []string{
	keycloak + notFound,
	"Jan  5 09:00:01 web1 docker/abc[9]: " + keycloak + notFound,
	journal("kc.sh", keycloak+notFound),
	"2026-01-05T09:00:00.25Z \x1b[0m\x1b[33m09:00:00,249 WARN  [org.keycloak.events] (default task-1) " + notFound,
	`{"timestamp":"2026-01-05T10:00:00.25+01:00","loggerName":"org.keycloak.events","message":` + strconv.Quote(quotedError+`"user_not_found", username="bob"`) + `}`,
	`{"@timestamp":"2026-01-05T09:00:00.25Z","log.logger":"org.keycloak.events","message":"` + notFound + `"}`,
	`{"@timestamp":"2026-01-05T09:00:00.25Z","log":{"logger":"org.keycloak.events"},"message":"` + notFound + `"}`,
	`{"time":1767603600250,"type":"LOGIN_ERROR","realmId":"r","userId":null,"ipAddress":"203.0.113.9","error":"user_not_found","details":{"username":"bob"}}`,
}

func TestKeycloakLayouts(t *testing.T) {
	for _, line := range keycloakLayouts {
		check(t, "", []lineCase{{line, "keycloak unknown_user <bob> 203.0.113.9"}})
		wantTime(t, open(t, ""), line, "2026-01-05T09:00:00.25Z")
	}
}

func TestWildFlyHasNoDate(t *testing.T) {
	const rest = " WARN  [org.keycloak.events] (default task-1) " + notFound
	wantTime(t, open(t, ""), "11:00:00,000"+rest, "2026-03-01T11:00:00Z")
	wantTime(t, open(t, ""), "13:00:00,000"+rest, "2026-02-28T13:00:00Z")
	wantNotes(t, notesOf(t, "", Input{Zone: time.UTC}, "11:00:00,000"+rest), "only the time of day")
}
