package portal_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

// echo is an application that answers with the headers it got, and echoes one WebSocket message.
func echo(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path != "/socket" {
		w.Header().Set("Reached", "yes")
		_ = json.NewEncoder(w).Encode(r.Header) // fails only when the client has gone
		return
	}
	conn, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	defer conn.Close(websocket.StatusNormalClosure, "")
	if kind, message, err := conn.Read(r.Context()); err == nil {
		_ = conn.Write(r.Context(), kind, message) // the test notices a missing answer
	}
}

// rawClient writes requests by hand, so that nothing tidies their paths or headers.
type rawClient struct {
	address, host string
}

type rawAnswer struct {
	status int
	header http.Header
	body   string
	// forwarded is the headers that the application got, or nil if it was not reached.
	forwarded http.Header
}

func (c rawClient) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	name, _, _ := strings.Cut(c.host, ":")
	dialer := tls.Dialer{Config: &tls.Config{ServerName: name, InsecureSkipVerify: true}}
	return dialer.DialContext(ctx, "tcp", c.address)
}

// send takes a request such as "GET /path", and header lines.
func (c rawClient) send(t *testing.T, request string, headers ...string) rawAnswer {
	t.Helper()
	return c.sendAs(t, c.host, request, headers...)
}

// sendAs is send with another Host header.
func (c rawClient) sendAs(t *testing.T, host, request string, headers ...string) rawAnswer {
	t.Helper()
	conn, err := c.dial(t.Context(), "", "")
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	headers = append(headers, "Content-Length: 0", "")
	fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: %s\r\n%s\r\n", request, host, strings.Join(headers, "\r\n"))
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	answer := rawAnswer{status: response.StatusCode, header: response.Header, body: string(body)}
	if response.Header.Get("Reached") != "" {
		if err := json.Unmarshal(body, &answer.forwarded); err != nil {
			t.Fatal(err)
		}
	}
	return answer
}

// sessionCookie creates the account and returns its login cookie as NAME=VALUE.
func sessionCookie(t *testing.T, s *site) string {
	t.Helper()
	c := portaltest.New(t, s.URL, home)
	c.HTTP.Jar = nil // it would not keep Secure cookies over plain HTTP
	form := c.Get(linkPath.FindString(s.user("invite", email)))
	device, _, _ := strings.Cut(form.Header.Get("Set-Cookie"), ";")
	c.Header.Set("Cookie", device)
	answer := form.Send("password", password)
	for _, line := range answer.Header.Values("Set-Cookie") {
		if cookie, _, _ := strings.Cut(line, ";"); strings.Contains(cookie, "knockwatch_session=") {
			return cookie
		}
	}
	t.Fatalf("no login cookie from %s", answer)
	return ""
}

func TestForwardAuthOnNginx(t *testing.T) { testForwardAuth(t, nginx) }
func TestForwardAuthOnCaddy(t *testing.T) { testForwardAuth(t, caddy) }

func testForwardAuth(t *testing.T, proxy proxy) {
	application := httptest.NewServer(http.HandlerFunc(echo))
	defer application.Close()
	s, port := startBehind(t, proxy, application, "KNOCKWATCH_PORTAL_OPEN_PREFLIGHTS=true",
		"KNOCKWATCH_PORTAL_OPEN_PATHS=/health,app.shop.localhost/static/*,other.shop.localhost/public/*")
	app := rawClient{"127.0.0.1:" + port, "app.shop.localhost:" + port}
	login := rawClient{app.address, "login.shop.localhost:" + port}
	session := sessionCookie(t, s)

	t.Run("WebSocket", func(t *testing.T) { testWebSocket(t, app, session) })
	t.Run("headers", func(t *testing.T) { testForwardedHeaders(t, app, session) })
	t.Run("cookies", func(t *testing.T) { testForwardedCookies(t, app, session) })
	t.Run("signed out", func(t *testing.T) { testSignedOut(t, app, login) })
	t.Run("open paths", func(t *testing.T) { testOpenPaths(t, app, session) })
	t.Run("preflights", func(t *testing.T) { testPreflights(t, app) })
	s.makeSessionsRisky()
	t.Run("risky session", func(t *testing.T) { testRiskySession(t, app, session) })
}

func testRiskySession(t *testing.T, app rawClient, session string) {
	if read := app.send(t, "GET /orders", "Cookie: "+session); read.forwarded == nil {
		t.Errorf("reading gives %+v", read)
	}
	for _, disguise := range []string{"X-Forwarded-Method: GET", "Connection: X-Forwarded-Method"} {
		form := app.send(t, "POST /orders", "Cookie: "+session, "Sec-Fetch-Mode: navigate", disguise)
		if form.forwarded != nil || !strings.Contains(form.header.Get("Location"), "/account/reauth?") {
			t.Errorf("a form with %q gives %+v", disguise, form)
		}
	}
}

func testWebSocket(t *testing.T, app rawClient, session string) {
	conn, _, err := websocket.Dial(t.Context(), "wss://"+app.host+"/socket", &websocket.DialOptions{ //nolint:bodyclose // Dial closes it
		HTTPClient: &http.Client{Transport: &http.Transport{DialTLSContext: app.dial}},
		HTTPHeader: http.Header{"Cookie": {session}},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(websocket.StatusNormalClosure, "")
	if err := conn.Write(t.Context(), websocket.MessageText, []byte("hello")); err != nil {
		t.Fatal(err)
	}
	if _, message, err := conn.Read(t.Context()); string(message) != "hello" {
		t.Errorf("the answer is %q, %v", message, err)
	}
}

func testForwardedHeaders(t *testing.T, app rawClient, session string) {
	for _, connection := range []string{"keep-alive", "Remote-User, Remote-Id, Remote-Role, X-Real-IP, X-Forwarded-For"} {
		headers := []string{"Cookie: " + session, "Connection: " + connection}
		for _, name := range strings.Fields(`X-Real-IP X-Forwarded-For X-Forwarded-Host X-Forwarded-Proto Forwarded X_Real_IP X-Forwarded_For
			X-Forwarded-Uri X-Original-URI X-Original-URL X-Rewrite-URL Remote-User Remote-Id Remote-Role Remote_User`) {
			headers = append(headers, name+": forged")
		}
		answer := app.send(t, "GET /", headers...)
		got := answer.forwarded
		if strings.Contains(answer.body, "forged") || got.Get("X-Real-IP") != "127.0.0.1" || got.Get("X-Forwarded-For") != "127.0.0.1" {
			t.Errorf("with Connection: %s, the application got %s", connection, answer.body)
		}
		if got.Get("Remote-User") != email || got.Get("Remote-Role") != "user" || got.Get("Remote-Id") == "" {
			t.Errorf("with Connection: %s, the identity is missing from %s", connection, answer.body)
		}
	}
}

func testForwardedCookies(t *testing.T, app rawClient, session string) {
	name, secret, _ := strings.Cut(session, "=")
	expand := strings.NewReplacer("LIVE", session, "OLD", name+"=old")
	for cookies, want := range map[string]string{
		"LIVE":                              "",
		"a=1; LIVE; b=2":                    "a=1; b=2",
		"OLD; LIVE; a=1":                    "a=1",
		"a=1; OLD; b=2; LIVE":               "a=1; b=2",
		"a=1;LIVE":                          "a=1",
		"a=1; OLD\r\nCookie: LIVE":          "a=1",
		"my_knockwatch_session=1; LIVE":     "my_knockwatch_session=1",
		"knockwatch_session=x; OLD; LIVE":   "",
		"LIVE; LIVE; LIVE; LIVE; LIVE; OLD": "",
	} {
		answer := app.send(t, "GET /", "Cookie: "+expand.Replace(cookies))
		got := strings.Trim(strings.Join(answer.forwarded.Values("Cookie"), "; "), "; ")
		if answer.status != http.StatusOK || got != want || strings.Contains(answer.body, secret) {
			t.Errorf("for %q: %d, and the application got %q", cookies, answer.status, got)
		}
	}
}

func testSignedOut(t *testing.T, app, login rawClient) {
	const browser = "User-Agent: " + chrome
	for _, headers := range [][]string{
		{"Sec-Fetch-Mode: cors", "Accept: text/html"},
		{browser, "Accept: */*"},
		{"Accept: application/json"},
		{"X-Requested-With: XMLHttpRequest", "Accept: text/html"},
		{"Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA=="},
	} {
		for _, request := range []string{"GET /orders", "POST /orders"} {
			if answer := app.send(t, request, headers...); answer.status != http.StatusUnauthorized {
				t.Errorf("%s from a script with %q: %d", request, headers, answer.status)
			}
		}
	}

	origin := "https://" + app.host
	kept := "/search?q=" + strings.Repeat("a", 2500)
	for _, c := range []struct{ request, header, next, notice string }{
		{"GET /orders?page=2", "Accept: */*", "/orders?page=2", ""},
		{"GET " + kept, "Sec-Fetch-Mode: navigate", kept, ""},
		{"GET /search?q=" + strings.Repeat("%22", 2000), "Sec-Fetch-Mode: navigate", "/", "open the link again"},
		{"POST /orders", "Sec-Fetch-Mode: navigate", "/cart", "was not sent"},
		{"POST /orders", "Accept: text/html", "/cart", "was not sent"},
	} {
		answer := app.send(t, c.request, c.header, "Referer: "+origin+"/cart")
		to, err := url.Parse(answer.header.Get("Location"))
		if err != nil || answer.status != http.StatusFound || to.Host != login.host || to.Query().Get("next") != origin+c.next {
			t.Errorf("%.40s: %d to %.200s", c.request, answer.status, answer.header.Get("Location"))
			continue
		}
		page := login.send(t, "GET "+to.RequestURI()).body
		if !strings.Contains(page, c.notice) || strings.Contains(page, `role="status"`) != (c.notice != "") {
			t.Errorf("%.40s: the login page should have the notice %q", c.request, c.notice)
		}
	}
	if page := login.send(t, "GET /login?next=/"+strings.Repeat("a", 4000)).body; !strings.Contains(page, "open the link again") {
		t.Error("the login page drops a long link without saying so")
	}
}

func testOpenPaths(t *testing.T, app rawClient, session string) {
	for _, path := range []string{"/health", "/health?from=/../x", "/static/", "/static/css/a.min.css", "/static/caf%C3%A9%20au%20lait.png"} {
		got := app.send(t, "GET "+path, "Remote-User: boss", "Remote-Role: admin").forwarded
		if got == nil || got.Get("Remote-User")+got.Get("Remote-Id")+got.Get("Remote-Role") != "" {
			t.Errorf("for %s the application got %v", path, got)
		}
	}
	if got := app.send(t, "GET /health", "Cookie: "+session).forwarded; got.Get("Remote-User") != email {
		t.Errorf("signed in, the application got %v", got)
	}
	for _, path := range strings.Fields(`/ /healthz /health/ /health/x /HEALTH /static /staticx /public/a /admin?/static/ /admin/static/a
		/static/../admin /static/.. /static/./a /static/%2e%2e/admin /static/.%2E/admin /static/..%2fadmin /static%2fa /static/%252e%252e/admin
		/static/..;/admin /static/a;b /health;x /static/..%3b/admin /static/..\admin /static/..%5cadmin //static/a /static//a /admin/../static/a
		/static/..%20/admin /static/%c0%ae%c0%ae/admin /static/%ef%bc%8e%ef%bc%8e/admin /static/a%00 /static/..%09/admin /static/a#/../../admin`) {
		if answer := app.send(t, "GET "+path); answer.forwarded != nil {
			t.Errorf("%s is open", path)
		}
	}
	for _, header := range []string{
		"X-Forwarded-Uri: /health", "X-Original-URI: /health", "X-Original-URL: /health", "X-Forwarded-Host: other.shop.localhost",
		"Connection: X-Forwarded-Uri, X-Forwarded-Host",
	} {
		if answer := app.send(t, "GET /public/a", header); answer.forwarded != nil {
			t.Errorf("%q opens a page", header)
		}
	}
	// With a host in the request line, that one chooses the site, and not the Host header.
	if answer := app.sendAs(t, "other.shop.localhost", "GET https://"+app.host+"/public/a"); answer.forwarded != nil {
		t.Error("another host's open path applies")
	}
	if got := app.send(t, "GET /health", "Connection: Upgrade", "Upgrade: h2c").forwarded; got.Get("Upgrade") != "" {
		t.Error("an open path can be upgraded to h2c")
	}
}

func testPreflights(t *testing.T, app rawClient) {
	const origin, method = "Origin: https://partner.example", "Access-Control-Request-Method: PUT"
	if answer := app.send(t, "OPTIONS /orders", origin, method); answer.forwarded == nil {
		t.Errorf("a preflight gets %d", answer.status)
	}
	if answer := app.send(t, "OPTIONS /orders", origin); answer.forwarded != nil {
		t.Error("any OPTIONS request is open")
	}
	if answer := app.send(t, "POST /orders", origin, method, "X-Forwarded-Method: OPTIONS"); answer.forwarded != nil {
		t.Error("a POST passes as a preflight")
	}
}

// An older proxy configuration passes on the client's own X-Forwarded-Method.
func TestNothingIsOpenUnlessBothTheSettingsAndTheProxyAsk(t *testing.T) {
	s := start(t, "KNOCKWATCH_PORTAL_OPEN_PATHS=/health")
	c := portaltest.New(t, s.URL, home)
	c.Header.Set("X-Forwarded-Uri", "/health")
	c.Get("/auth/verify?open=1").Says(http.StatusOK, "")
	c.Get("/auth/verify").Says(http.StatusUnauthorized, "Sign in")
	c.Header.Add("X-Forwarded-Uri", "/admin")
	c.Header.Set("X-Forwarded-Method", http.MethodOptions)
	c.Header.Set("Origin", "https://partner.example")
	c.Header.Set("Access-Control-Request-Method", http.MethodPut)
	c.Get("/auth/verify?open=1").Says(http.StatusUnauthorized, "Sign in")

	for _, entry := range []string{"health", "/static*", "/*/a", "/a/../b", "/a?b", "app.example.com:8443/a", "https://app.example.com/a"} {
		s.Env = []string{"KNOCKWATCH_PORTAL_OPEN_PATHS=" + entry}
		if check := s.Run("config", "check"); check.Status == 0 || !strings.Contains(check.Stderr, entry) {
			t.Errorf("config check with %s: %+v", entry, check)
		}
	}
}
