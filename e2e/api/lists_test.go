package api_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

func TestOneBadRecordCostsOnlyItself(t *testing.T) {
	c := serve(t)
	body := `{"id":"a","outcome":"success","ip":"192.0.2.1"}` + "\n{broken\n" + `{"id":"a","outcome":"success","ip":"192.0.2.1"}` + "\n" + failures(1, "bob", "192.0.2.1")
	got := c.call(200, "POST /v1/events", body)
	if !strings.Contains(got, `"logins":2,"successes":1,"failures":1,"duplicates":1,"unreadable":1,"problems":["request:2`) {
		t.Error(got)
	}
}

func TestFilters(t *testing.T) {
	c := serve(t)
	c.postExamples()
	for query, want := range map[string]int{
		"": 14, "app=shop": 4, "resource=IAMUser/Alice": 6, "outcome=failure": 7, "ip=203.0.113.9&outcome=success": 1,
		"ip=2001:db8:1:1::ffff": 1, "since=2026-01-05T11:00:00Z": 3, "until=2026-01-02": 1, "since=2026-01-05T20:00:00+09:00": 3, "since=1h": 0,
	} {
		if got := binary.All[login.Event](c.Server, "/v1/attempts?"+query); len(got) != want {
			t.Errorf("attempts?%s: %d, want %d", query, len(got), want)
		}
	}
	for query, want := range map[string]int{
		"rule=new_ip": 3, "severity=critical": 1, "resource=root/111122223333": 2, "rule=new_ip&until=2026-01-05": 1, "status=RESOLVED": 0,
	} {
		if got := c.Incidents(query); len(got) != want {
			t.Errorf("incidents?%s: %d, want %d", query, len(got), want)
		}
	}
}

func TestPagesMissAndRepeatNothingWhileEventsArrive(t *testing.T) {
	c := serve(t)
	c.call(200, "POST /v1/events", failures(25, "bob", "192.0.2.1"))
	want := binary.All[login.Event](c.Server, "/v1/attempts")
	var got []login.Event
	for cursor := ""; cursor != "" || got == nil; {
		page := binary.Decode[struct {
			Attempts []login.Event
			Next     string
		}](t, c.call(200, "GET /v1/attempts?limit=5&cursor="+cursor, ""))
		got, cursor = append(got, page.Attempts...), page.Next
		c.call(200, "POST /v1/events", failures(1, "carol", "192.0.2.2"))
	}
	if len(want) != 25 || !slices.EqualFunc(got, want, func(a, b login.Event) bool { return a.ID == b.ID }) {
		t.Errorf("got %d of %d", len(got), len(want))
	}
}

func TestTheFeedResumesAfterARestart(t *testing.T) {
	c := serve(t)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	dial := func(query string) func() incident.Update {
		options := &websocket.DialOptions{HTTPHeader: http.Header{"Authorization": {"Bearer " + binary.Token}, "Origin": {"http://localhost"}}}
		conn, _, err := websocket.Dial(ctx, c.URL+"/v1/stream"+query, options) //nolint:bodyclose // the connection owns it
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.CloseNow() })
		return func() (u incident.Update) {
			var fields map[string]any
			if err := wsjson.Read(ctx, conn, &fields); err != nil {
				t.Fatal(err)
			}
			if err := c.doc.Components.Schemas["Update"].Value.VisitJSON(fields); err != nil {
				t.Fatal(err)
			}
			return binary.Decode[incident.Update](t, encode(t, fields))
		}
	}
	c.call(200, "POST /v1/events", failures(10, "", "203.0.113.1"))
	next := dial("")
	c.call(200, "POST /v1/events", failures(10, "", "203.0.113.2"))
	raised := next()
	if raised.Resource != "ip/203.0.113.2" || raised.Meta.IP != "203.0.113.2" || raised.Action != nil || time.Since(time.UnixMilli(raised.Time)).Abs() > time.Hour {
		t.Errorf("first: %+v", raised)
	}
	c.Kill()
	c.Start()
	c.call(200, "POST /v1/events", failures(10, "", "203.0.113.3"))
	next = dial("?cursor=" + raised.Cursor)
	if u := next(); u.IncidentID != raised.IncidentID || u.Action == nil || u.Action.Kind != incident.Block {
		t.Errorf("second: %+v", u)
	}
	if u := next(); u.Resource != "ip/203.0.113.3" {
		t.Errorf("third: %+v", u)
	}
	if status := c.Stop(); status != 0 {
		t.Errorf("with a feed open, it stopped with %d", status)
	}
}

func TestMetrics(t *testing.T) {
	c := serve(t)
	c.call(200, "POST /v1/events", failures(10, "", "203.0.113.1"))
	c.call(200, "POST /v1/assess", `{"user":"bob","ip":"203.0.113.1"}`)
	c.call(400, "POST /v1/assess", `{}`)
	for _, line := range []string{
		`events_total{result="failure"} 10`, `event_lag_seconds_bucket{le="900"} 10`, `decisions_total{action="deny"} 1`,
		`incidents_total{severity="MEDIUM"} 1`, `actions_total{kind="block",state="SUCCEEDED"} 1`, `actions_total{kind="lock",state="FAILED"} 0`,
		`api_errors_total{status="400"} 1`, `part_up{part="prune the store"} 1`,
	} {
		binary.Eventually(t, "there is "+line, func() bool { return strings.Contains(c.call(200, "GET /metrics", ""), "\nknockwatch_"+line+"\n") })
	}
}

func TestTLS(t *testing.T) {
	lender := httptest.NewTLSServer(nil) // for its certificate, and a client that trusts it
	defer lender.Close()
	key, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	var env []string
	for name, block := range map[string]*pem.Block{"CERT": {Type: "CERTIFICATE", Bytes: lender.Certificate().Raw}, "KEY": {Type: "PRIVATE KEY", Bytes: key}} {
		if err := os.WriteFile(filepath.Join(dir, name), pem.EncodeToMemory(block), 0o600); err != nil {
			t.Fatal(err)
		}
		env = append(env, fmt.Sprintf("KNOCKWATCH_TLS_%s=%s", name, filepath.Join(dir, name)))
	}
	s := binary.Serve(t, env)
	response, err := lender.Client().Get(s.URL + "/readyz")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK || response.TLS == nil || response.TLS.Version != tls.VersionTLS13 {
		t.Errorf("%s: %+v", s.URL, response)
	}
	swapped := []string{"KNOCKWATCH_TLS_CERT=KEY", "KNOCKWATCH_TLS_KEY=CERT"}
	for _, call := range []string{"config check", "serve --listen 127.0.0.1:0"} {
		if result := binary.Run(t, dir, swapped, strings.Fields(call)...); result.Status != 2 || !strings.Contains(result.Stderr, "tls.cert") {
			t.Errorf("%s: %+v", call, result)
		}
	}
}
