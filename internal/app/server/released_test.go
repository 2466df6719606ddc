package server_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"
	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/app/server"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/store/sqlstore"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/token"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

var keep = flag.String("keep", "", "make a new fixture of this name in testdata, such as format-2")

// made is the clock's time while a fixture is made.
var made = time.Date(2026, time.January, 5, 12, 0, 0, 0, time.UTC)

// fixture is what goes with a kept database: its secrets, and the API's answers by path.
type fixture struct {
	Token, TOTP string
	Answers     map[string]json.RawMessage
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type site struct {
	*app.App
	t            *testing.T
	token, setup string
	stop         func()
}

// serve runs the server in this process, whose clock then starts at now.
func serve(t *testing.T, path string, now time.Time, env ...string) *site {
	cfg := must(config.Load(config.Sources{Environ: append([]string{
		"KNOCKWATCH_STORE=" + path, "KNOCKWATCH_TRUSTED_PROXIES=127.0.0.1", "KNOCKWATCH_GEO_DIR=" + t.TempDir(),
		"KNOCKWATCH_PORTAL_KEY=the key of the fixtures, and of nothing else",
	}, env...)}))
	behind := time.Since(now)
	s := &site{t: t, App: must(app.New(cfg, must(sqlstore.OpenSQLite(t.Context(), path)), slog.New(slog.DiscardHandler),
		func() time.Time { return time.Now().Add(-behind) }))}
	ctx, cancel := context.WithCancel(t.Context())
	ready, ended := make(chan server.Welcome), make(chan error)
	go func() {
		ended <- server.Serve(ctx, s.App, must(net.Listen("tcp", "127.0.0.1:0")), func(w server.Welcome) { ready <- w })
	}()
	select {
	case welcome := <-ready:
		s.setup = welcome.SetupLink
	case err := <-ended:
		t.Fatal(err)
	}
	s.stop = func() {
		cancel()
		must(0, <-ended)
		must(0, s.Close())
	}
	return s
}

func (s *site) call(method, path, body string) gjson.Result {
	s.t.Helper()
	request := must(http.NewRequest(method, s.Config.URL+path, strings.NewReader(body)))
	request.Header.Set("Authorization", "Bearer "+s.token)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		s.t.Fatal(err)
	}
	defer response.Body.Close()
	answer := must(io.ReadAll(response.Body))
	if response.StatusCode/100 != 2 {
		s.t.Fatalf("%s %s: %s %s", method, path, response.Status, answer)
	}
	return gjson.ParseBytes(answer)
}

func (s *site) console(id, outcome string) gjson.Result {
	return s.call("POST", "/v1/events", fmt.Sprintf(`{"eventID": %q, "eventTime": %q, "eventSource": "signin.amazonaws.com", "eventName": "ConsoleLogin",
		"sourceIPAddress": "192.0.2.1", "userIdentity": {"type": "IAMUser", "accountId": "111122223333", "userName": "alice"},
		"responseElements": {"ConsoleLogin": %q}}`, id, s.DB.Now().UTC().Format(time.RFC3339), outcome))
}

func (s *site) assess(ip, device string) gjson.Result {
	return s.call("POST", "/v1/assess", fmt.Sprintf(`{"app": "shop", "user": "bob", "ip": %q, "device": %q, "user_agent": %q}`, ip, device, portaltest.Chrome))
}

func TestMakeAFixture(t *testing.T) {
	if *keep == "" {
		t.Skip("-keep NAME makes one")
	}
	path, f := filepath.Join(t.TempDir(), "k.db"), fixture{Answers: map[string]json.RawMessage{}}
	s := serve(t, path, made)
	var err error
	if f.Token, _, err = token.Create(t.Context(), s.DB, "fixture", []token.Scope{token.Ingest, token.Admin}, ""); err != nil {
		t.Fatal(err)
	}
	s.token = f.Token
	s.console("1", "Success")
	s.console("2", "Failure")
	s.console("3", "Failure")
	s.call("POST", "/v1/events", strings.Repeat(`{"app": "shop", "user": "carol", "ip": "203.0.113.9", "outcome": "failure"}`+"\n", 12))
	s.call("POST", "/v1/attempts/"+s.assess("198.51.100.1", "laptop").Get("id").Str+"/outcome", `{"outcome": "success"}`)
	s.call("POST", "/v1/blocks", `{"cidr": "2001:db8:bad::/48", "reason": "by hand"}`)
	s.call("PATCH", "/v1/incidents/"+s.call("GET", "/v1/incidents?rule=new_ip", "").Get("incidents.0.incident_id").Str, `{"status": "RESOLVED", "note": "the office"}`)

	owner := portaltest.New(t, s.Config.URL, "198.51.100.2")
	owner.Get(s.setup).Send("email", portaltest.Email, "password", portaltest.Password)
	enrol := owner.Get("/account/totp").Send("current", portaltest.Password)
	if next := enrol.Header.Get("Location"); next != "" {
		enrol = owner.Get(next)
	}
	f.TOTP = strings.ReplaceAll(regexp.MustCompile(`id="key">([^<]+)`).FindStringSubmatch(enrol.Body)[1], " ", "")
	enrol.Send("code", must(totp.GenerateCode(f.TOTP, s.DB.Now()))).Says(http.StatusOK, "recovery")

	must(0, s.Stats.RollUp(t.Context()))
	for _, path := range []string{"/v1/incidents", "/v1/attempts", "/v1/blocks", "/v1/locks", "/v1/stats?since=2026-01-05T00:00:00Z&until=2026-01-06T00:00:00Z"} {
		f.Answers[path] = json.RawMessage(s.call("GET", path, "").Raw)
	}
	s.stop()
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	must(w.Write(must(os.ReadFile(path))))
	must(0, w.Close())
	for suffix, content := range map[string][]byte{".db.gz": packed.Bytes(), ".json": must(json.Marshal(f))} {
		file := must(os.OpenFile("testdata/"+*keep+suffix, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o644))
		must(file.Write(content))
		must(0, file.Close())
	}
}

// wantWithin checks that got says all that want does. It may have more fields.
func wantWithin(t *testing.T, place string, want, got gjson.Result) {
	switch {
	case want.IsObject():
		for key, value := range want.Map() {
			if key != "url" { // which names the port
				wantWithin(t, place+"."+key, value, got.Map()[key])
			}
		}
	case want.IsArray() && len(want.Array()) == len(got.Array()):
		for i, value := range want.Array() {
			wantWithin(t, fmt.Sprint(place, ".", i), value, got.Array()[i])
		}
	case want.Raw != got.Raw:
		t.Errorf("%s is %s, and was %s", place, got.Raw, want.Raw)
	}
}

func TestEveryReleasedDatabaseOpensWhole(t *testing.T) {
	names := must(filepath.Glob("testdata/*.db.gz"))
	if len(names) == 0 {
		t.Fatal("there is no fixture")
	}
	for _, name := range names {
		t.Run(filepath.Base(name), func(t *testing.T) {
			f := binary.Decode[fixture](t, string(must(os.ReadFile(strings.TrimSuffix(name, ".db.gz")+".json"))))
			path := filepath.Join(t.TempDir(), "k.db")
			must(0, os.WriteFile(path, must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(must(os.ReadFile(name))))))), 0o600))
			s := serve(t, path, made.Add(5*time.Minute))
			defer s.stop()
			s.token = f.Token
			for path, answer := range f.Answers {
				wantWithin(t, path, gjson.ParseBytes(answer), s.call("GET", path, ""))
			}

			// The state that no list shows goes on from where it was.
			s.console("4", "Failure")
			s.console("5", "Success")
			for what, holds := range map[string]bool{
				"a repeat is known":    s.console("1", "Success").Get("duplicates").Int() == 1,
				"the streak goes on":   s.call("GET", "/v1/incidents?rule=console_failures", "").Get("incidents.0.count").Int() == 3,
				"the address is known": s.call("GET", "/v1/incidents?rule=new_ip", "").Get("incidents.#").Int() == 1,
				"the device is known":  s.assess("198.51.100.1", "laptop").Get("action").Str == "allow",
				"a stranger is not":    s.assess("192.0.2.200", "other").Get("score").Int() > 0,
				"the range is blocked": s.assess("2001:db8:bad:1::1", "laptop").Get("action").Str == "deny",
				"there is an admin":    s.setup == "",
			} {
				if !holds {
					t.Errorf("it is not so that %s", what)
				}
			}
			owner := portaltest.New(t, s.Config.URL, "198.51.100.2")
			owner.LogIn(portaltest.Email, portaltest.Password).Leads("/auth/code")
			owner.Get("/auth/code").Send("code", must(totp.GenerateCode(f.TOTP, s.DB.Now())))
			owner.Get("/admin/audit").Says(http.StatusOK, "2001:db8:bad::/48")
		})
	}
}
