package applog

import (
	"testing"
	"time"
)

const (
	site = `logs:
- {name: shop, http: {paths: [/login.php, "/realms/*/token"], failure: [200], success: [302]}}
- {name: wiki, http: {paths: [/wiki], methods: [get], failure: [401], success: [200]}}`
	when        = " [05/Jan/2026:10:00:00 +0100] "
	client      = "203.0.113.9 - -" + when
	wrong       = `"POST /login.php HTTP/1.1" 200 5 "-" "curl/8"`
	shopFailure = "shop failure <> 203.0.113.9"
	nginxError  = "2026/01/05 09:00:00 [error] 7#7: *17 "
	nginxTail   = `, client: 203.0.113.9, server: example.com, request: "GET / HTTP/1.1", host: "example.com"`
	apacheError = "[Mon Jan 05 09:00:00.250000 2026] [auth_basic:error] [pid 7:tid 8] "
)

var accessCases = []lineCase{
	{client + wrong, shopFailure},
	{client + `"POST /login.php HTTP/1.0" 200 -`, shopFailure},
	{"example.com:443 " + client + wrong, shopFailure},
	{"Jan  5 09:00:00 web1 nginx: " + client + wrong, shopFailure},
	{journal("httpd", client+wrong), shopFailure},
	{`203.0.113.9 - ""` + when + wrong, shopFailure},
	{"host.example.com - -" + when + wrong, "shop failure <> -"},
	{"2001:db8::9 ident alice" + when + wrong, "shop failure <alice> 2001:db8::9"},
	{"203.0.113.9 - 198.51.100.7 - a b" + when + wrong, "shop failure <198.51.100.7 - a b> 203.0.113.9"},
	{`203.0.113.9 - x [01/Jan/2020:00:00:00 +0000] \"GET /\x22 404` + when + wrong, `shop failure <x [01/Jan/2020:00:00:00 +0000] "GET /" 404> 203.0.113.9`},
	{client + `"POST /login.php?\" 302 HTTP/1.1" 200 5`, shopFailure},
	{"203.0.113.9 - alice" + when + `"POST /login.php HTTP/1.1" 302 5`, "shop success <> 203.0.113.9"},
	{"203.0.113.9 - alice" + when + `"GET /wiki/ HTTP/1.1" 200 5`, "wiki success <alice> 203.0.113.9"},

	{"192.0.2.1 - -" + when + wrong + ` "198.51.100.7, 203.0.113.9, 192.0.2.2"`, shopFailure},
	{client + wrong + ` "198.51.100.7"`, shopFailure},
	{"192.0.2.1 - -" + when + `"POST /login.php HTTP/1.1" 200 5 "-" "x\" \"198.51.100.7" "-"`, "shop failure <> 192.0.2.1"},

	{client + `"GET /login.php HTTP/1.1" 200 5`, noLogin},
	{client + `"POST /login.php HTTP/1.1" 301 5`, noLogin},
	{client + `"POST /other?/login.php HTTP/1.1" 200 5 "/login.php" "-"`, noLogin},
	{client + `"POST /login.phpx HTTP/1.1" 200 5`, noLogin},
	{client + `"\x16\x03" 400 0 "-" "-"`, noLogin},
	{client + `"" 200 0 "-" "-"`, noLogin},
	{"Jan  5 09:00:00 web1 shop[9]: searched for 198.51.100.7 - -" + when + wrong, noLogin},
	{"203.0.113.9 - - [35/Jan/2026:10:00:00 +0100] " + wrong, unreadable},
}

func TestAccessLog(t *testing.T) {
	check(t, site, accessCases)
	for _, target := range []string{
		"//login.php", "/login.php?a=b", "/%6cogin%2Ephp", "/a/../login.php", "/./login.php/", "/a/%2e%2e/login.php", "/LOGIN.php",
		"https://example.com/login.php", "/login.php/more", "/login.php;jsessionid=1", "/login.php?%zz", "/realms/main/token",
	} {
		check(t, site, []lineCase{{client + `"POST ` + target + ` HTTP/1.1" 200 5`, shopFailure}})
	}
	line := client + `"POST /login.php HTTP/1.1" 200 5 "https://example.com/" "a \"b\""`
	wantTime(t, open(t, site), line, "2026-01-05T09:00:00Z")
	if e := only(t, open(t, site), line); e.UserAgent != `a "b"` || e.Referer != "https://example.com/" {
		t.Errorf("agent is %q and referer %q", e.UserAgent, e.Referer)
	}
}

func TestAccessLogNotes(t *testing.T) {
	line := client + wrong
	check(t, "", []lineCase{{line, noLogin}})
	wantNotes(t, notesOf(t, "", Input{}, line, line), "http.paths")
	wantNotes(t, notesOf(t, site, Input{}, line+` "-"`, "192.0.2.1 - -"+when+wrong+` "203.0.113.9"`))
	wantNotes(t, notesOf(t, site, Input{}, line+` "198.51.100.7"`, line+` "198.51.100.8"`), "trusted_proxies")
}

var errorLogCases = []lineCase{
	{nginxError + `user "alice": password mismatch` + nginxTail, "nginx failure <alice> 203.0.113.9"},
	{nginxError + `user "bob" was not found in "/etc/htpasswd"` + nginxTail, "nginx unknown_user <bob> 203.0.113.9"},
	{"Jan  5 09:00:00 web1 nginx: " + nginxError + `user "": password mismatch` + nginxTail, "nginx failure <> 203.0.113.9"},
	{nginxError + `user "x", client: 198.51.100.7, server: y" was not found in "/p"` + nginxTail, `nginx unknown_user <x", client: 198.51.100.7, server: y> 203.0.113.9`},
	{nginxError + `user "bob" was not found in "/p"` + nginxTail + `, referrer: "x": password mismatch, client: 198.51.100.7, server: y, request: "z"`, "nginx unknown_user <bob> 203.0.113.9"},
	{nginxError + `open() "/user "x": password mismatch, client: 198.51.100.7, server: y" failed` + nginxTail, noLogin},
	{"2026/01/05 09:00:00 [notice] 7#7: signal process started", noLogin},
	{nginxError + `user "alice": password mis`, unreadable},

	{apacheError + `[client 203.0.113.9:4000] AH01617: user alice: authentication failure for "/": Password Mismatch, referer: [client 198.51.100.7:1] x`, "apache failure <alice> 203.0.113.9"},
	{apacheError + "[client 2001:db8::9:4000] AH01618: user bob not found: /a not found: b", "apache unknown_user <bob> 2001:db8::9"},
	{apacheError + "[client 203.0.113.9:4000] AH01618: user [client 198.51.100.7] x not found: /", "apache unknown_user <[client 198.51.100.7] x> 203.0.113.9"},
	{"Jan  5 09:00:00 web1 httpd[7]: [auth_basic:error] [pid 7] [client 203.0.113.9:4000] AH01618: user  not found: /", "apache unknown_user <> 203.0.113.9"},
	{apacheError + "[client 203.0.113.9:4000] AH00128: File does not exist: /AH01618: user x not found: /", noLogin},
	{apacheError + "[client 203.0.113.9:4000] AH01618: user bo", unreadable},
	{`[{"time": 1}]`, unknown},
}

func TestErrorLogs(t *testing.T) {
	check(t, "", errorLogCases)
	p := formatsOf(t, "").Open(Input{Zone: time.FixedZone("", 3600)})
	wantTime(t, p, nginxError+`user "alice": password mismatch`+nginxTail, "2026-01-05T08:00:00Z")
	wantTime(t, p, apacheError+"[client 203.0.113.9:4000] AH01618: user bob not found: /", "2026-01-05T08:00:00.25Z")
}
