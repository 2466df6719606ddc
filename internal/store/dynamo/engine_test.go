package dynamo_test

import (
	"fmt"
	"log/slog"
	"net/netip"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/dynamo"
	"github.com/knockwatch/knockwatch/internal/testenv/dynamofake"
)

var start = time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)

const personID = "00000000-0000-4000-8000-000000000001"

// rig is the real engine on the store, with every response turned on.
type rig struct {
	*app.App
	tb     testing.TB
	server *dynamofake.Server
	now    time.Time
	events int
}

func newRig(tb testing.TB, server *dynamofake.Server, o dynamo.Options, settings ...string) *rig {
	cfg, err := config.Load(config.Sources{Environ: append(settings,
		"KNOCKWATCH_SMTP_HOST=127.0.0.1", "KNOCKWATCH_SMTP_FROM=k@example.com", "KNOCKWATCH_IDENTITY_CENTER_STORE_ID=d-1234567890",
		"KNOCKWATCH_NOTIFY_MAIL_TO=ops@example.com", "KNOCKWATCH_NOTIFY_MAIL_MIN_SEVERITY=LOW",
		"KNOCKWATCH_NOTIFY_SLACK_URL=http://127.0.0.1:1", "KNOCKWATCH_NOTIFY_SLACK_MIN_SEVERITY=LOW",
		"KNOCKWATCH_NOTIFY_WEBHOOK_URL=http://127.0.0.1:1", "KNOCKWATCH_NOTIFY_WEBHOOK_MIN_SEVERITY=LOW",
		"KNOCKWATCH_NOTIFY_WEBHOOK_SECRET=secret-for-tests-only", "KNOCKWATCH_NOTIFY_BY=incident", // which writes the most
	)})
	r := &rig{tb: tb, server: server, now: start}
	r.must(err)
	o.Table, o.IdentityWindow = server.Table(tb), cfg.Rules.Get(detect.IdentityCenterFailures).Window
	r.App, err = app.New(cfg, open(tb, server, o), slog.New(slog.DiscardHandler), func() time.Time { return r.now })
	r.must(err)
	tb.Cleanup(func() { r.Close() })
	return r
}

func (r *rig) must(err error) {
	r.tb.Helper()
	if err != nil {
		r.tb.Fatal(err)
	}
}

// take ingests an event a second after the last one.
func (r *rig) take(e login.Event) {
	r.tb.Helper()
	r.events++
	r.now = r.now.Add(time.Second)
	e.ID, e.Time = login.Hash(fmt.Sprint(r.events)), r.now
	_, err := r.Engine.Ingest(r.tb.Context(), []login.Event{e}, nil)
	r.must(err)
}

func (r *rig) incidents(rule string) []incident.Incident {
	r.tb.Helper()
	found, err := r.DB.Incidents(r.tb.Context(), store.IncidentQuery{Page: store.Page{Limit: 100}, Rule: rule})
	r.must(err)
	return found
}

func (r *rig) requests() (n int) {
	for _, count := range r.server.Requests() {
		n += count
	}
	return n
}

func console(user string, outcome login.Outcome, ip string) login.Event {
	return login.Event{
		Kind: login.Console, Outcome: outcome, IP: netip.MustParseAddr(ip), MFA: login.MFAPassed,
		Principal: login.Principal{Type: login.IAMUser, App: "aws", Account: "111122223333", User: user},
	}
}

func center(userID, ip string) login.Event {
	e := console("", login.Failure, ip)
	e.Kind, e.Type, e.UserID = login.IdentityCenter, login.SSOUser, userID
	return e
}

// ordinary are logins that raise nothing once they have been seen.
var ordinary = map[string]login.Event{
	"console": console("alice", login.Success, "192.0.2.1"),
	"native":  {Kind: login.Native, Outcome: login.Success, IP: netip.MustParseAddr("192.0.2.1"), Principal: login.Principal{App: "shop", User: "alice"}},
}

func TestAnOrdinaryLoginTakesAtMostThreeRequests(t *testing.T) {
	r := newRig(t, dynamofake.Start(t), dynamo.Options{})
	for name, e := range ordinary {
		r.take(e)
		before := r.requests()
		r.take(e)
		if r.requests()-before > 3 {
			t.Errorf("%s: %d requests", name, r.requests()-before)
		}
	}
}

func BenchmarkOrdinaryLogin(b *testing.B) {
	for name, e := range ordinary {
		b.Run(name, func(b *testing.B) {
			r := newRig(b, dynamofake.Start(b), dynamo.Options{})
			r.take(e)
			requests, items := r.requests(), r.server.Touched()
			for b.Loop() {
				r.take(e)
			}
			b.ReportMetric(float64(r.requests()-requests)/float64(b.N), "requests/event")
			b.ReportMetric(float64(r.server.Touched()-items)/float64(b.N), "items/event")
		})
	}
}

// Each case ends with one event that sets off as much as an event can.
func TestTheWidestEventsFit(t *testing.T) {
	for rule, events := range map[string]func(*rig){
		"success_after_failures": func(r *rig) {
			e := console("", login.Success, "192.0.2.1")
			e.Type, e.UserAgent, e.Place = login.Root, "Mozilla/5.0 (Windows NT 10.0) Chrome/143.0.0.0", login.Place{Country: "KR", Latitude: 37, Longitude: 127}
			r.take(e)
			r.now = r.now.Add(time.Minute)
			e.IP, e.Outcome, e.MFA = netip.MustParseAddr("203.0.113.9"), login.Failure, login.MFANone
			e.UserAgent, e.Place = "Mozilla/5.0 (X11; Linux x86_64; rv:146.0) Gecko/20100101 Firefox/146.0", login.Place{Country: "BR", Latitude: -23, Longitude: -46}
			for range 3 {
				r.take(e)
			}
			e.Outcome = login.Success
			r.take(e)
		},
		"password_spray": func(r *rig) {
			r.take(console("alice", login.Failure, "198.51.100.1"))
			r.take(console("alice", login.Failure, "198.51.100.1"))
			for i := range 9 {
				r.take(console(fmt.Sprint("user", i), login.Failure, "203.0.113.9"))
			}
			r.take(console("alice", login.Failure, "203.0.113.9"))
		},
		"identity_center_failures": func(r *rig) {
			for i := range 40 {
				e := center("", fmt.Sprint("203.0.113.", i+1))
				e.Link.Workflow = "w"
				r.take(e)
			}
			challenge := center(personID, "203.0.113.1")
			challenge.Kind, challenge.User, challenge.Link.Workflow = login.Hint, "alice", "w"
			r.take(challenge)
		},
	} {
		t.Run(rule, func(t *testing.T) {
			server := dynamofake.Start(t)
			r := newRig(t, server, dynamo.Options{IncidentTable: server.KeyedTable(t, "incident_id")},
				"KNOCKWATCH_RESPOND_IAM_MODE=enforce", "KNOCKWATCH_RESPOND_WAF_MODE=enforce",
				"KNOCKWATCH_RESPOND_WAF_IPV4_SETS=blocked/a1b2c3d4-5678-90ab-cdef-000000000000")
			events(r)
			if len(r.incidents(rule)) != 1 {
				t.Errorf("the incidents are %+v", r.incidents(""))
			}
			t.Logf("the widest transaction touched %d items", server.Widest())
		})
	}
}
