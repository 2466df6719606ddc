package admin_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/sqlstore"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
)

// answers checks the overview's headline, whole, and its color.
func (r *rig) answers(path, headline, tone string) {
	r.tb.Helper()
	r.open(path)
	if got := r.tab.Text("#verdict h2"); got != headline || r.tab.Count("#verdict."+tone) != 1 {
		r.tb.Errorf("%s should say %q in the tone %s:\n%s", path, headline, tone, r.tab.Text("#verdict"))
	}
}

func TestTheOverviewSaysWhetherAnyoneGotIn(t *testing.T) {
	r := start(t, nil)
	now := time.Now()
	r.answers("/admin", "Cannot tell whether anyone got in", "info")

	noise := guesses(40, "root", "198.51.100.9")
	for i := range noise {
		noise[i].Time = noise[i].Time.Add(-2 * time.Hour)
	}
	r.post(noise...)
	r.answers("/admin", "No sign that anyone got in, as far as the input shows", "warn")
	r.shows("#verdict", "only failures")
	r.answers("/admin?range=1h", "Cannot tell whether anyone got in", "warn")

	r.post(append(guesses(40, "admin", "198.51.100.10"), owner(0, now))...)
	r.answers("/admin", "No sign that anyone got in", "good")
	r.shows("#background", "80 failed attempts", "need no action")
	r.tab.Review("overview-quiet")

	r.post(trip(1, now)...)
	r.answers("/admin", "No clear sign that anyone got in", "warn")

	// A new case appears without a reload.
	r.post(breakIn(2, "203.0.113.9", now.Add(-3*time.Hour))...)
	r.tab.WaitText("Someone probably got in")
	r.shows("#waiting li:first-child", "Takeover", customer(2))

	takeover := r.onlyCase("verdict=takeover")
	r.Do(http.MethodPatch, "/v1/cases/"+takeover.ID, `{"status": "RESOLVED"}`)
	r.answers("/admin?range=1h", "Someone probably got in, and that has been resolved", "warn")
	r.shows("#resolved", takeover.Title)
	r.tab.Review("overview-resolved")
	r.Do(http.MethodPatch, "/v1/cases/"+takeover.ID, `{"status": "FALSE_POSITIVE"}`)
	r.answers("/admin", "No clear sign that anyone got in", "warn")
}

func TestAFailingSourceRulesOutAnAllClear(t *testing.T) {
	r := start(t, nil, "no-such-folder/auth.log")
	r.post(owner(0, time.Now()))
	r.answers("/admin", "Cannot tell whether anyone got in", "warn")
	r.shows("#verdict", "is not working", "See why")
}

func TestStoppedAttackersAreNotShownAsSignedIn(t *testing.T) {
	r := start(t, nil)
	now := time.Now()
	wrongCode := trip(1, now)
	wrongCode[1].MFA = "failed"
	r.post(append(wrongCode, owner(2, now), owner(3, now.Add(-72*time.Hour)))...)

	// The gate does not let this one in without a second factor, and none is passed.
	held := places[4]
	held.App, held.User, held.IP, held.Agent = "shop", customer(3), "203.0.113.7", firefox
	decision := binary.Decode[struct {
		ID     string
		Action string
	}](t, r.Do(http.MethodPost, "/v1/assess", encode(held)))
	if decision.Action != "mfa" && decision.Action != "deny" {
		t.Fatalf("the gate answered %s", decision.Action)
	}
	r.Do(http.MethodPost, "/v1/attempts/"+decision.ID+"/outcome", `{"outcome": "success"}`)

	own := len(binary.All[struct{}](r.Server, "/v1/attempts")) - len(binary.All[struct{}](r.Server, "/v1/attempts?app=shop"))
	r.answers("/admin", "Someone else has a password. No sign that anyone got in", "bad")
	r.shows("#stopped", "2")
	if got := browser.Eval[map[string]int](r.tab, shownFigures)["successes"]; got != own+1 || r.tab.Count(".chart rect.stopped") == 0 {
		t.Errorf("the chart has %d sign-ins, want %d and a bar for the stopped", got, own+1)
	}
	got := binary.Decode[struct {
		Successes, Stopped int
		SignedIn           int `json:"signed_in"`
	}](t, r.Do(http.MethodGet, "/v1/stats", ""))
	if got.Successes != own+3 || got.Stopped != 2 || got.SignedIn != own+1 {
		t.Errorf("the API has %+v, with %d sign-ins to the dashboard", got, own)
	}
	r.open("/admin/live?outcome=stopped")
	r.accounts(2)
	r.shows("#rows", "Failed 2FA")
	r.lacks("#rows", "Success")
	r.tab.Click(".opener")
	r.shows(".inside", "Stopped after a right password")
	r.open("/admin/live?outcome=signed_in&app=shop")
	r.accounts(3)
}

// storeIncidents stops the server to store n incidents. Every thousandth is like one from
// a release without cases, and the rest are background.
func (r *rig) storeIncidents(n int) {
	r.tb.Helper()
	r.Stop()
	var path string
	_ = filepath.WalkDir(r.Dir, func(name string, _ os.DirEntry, _ error) error {
		if strings.HasSuffix(name, ".db") {
			path = name
		}
		return nil
	})
	backend, err := sqlstore.OpenSQLite(r.tb.Context(), path)
	if err != nil {
		r.tb.Fatal(err)
	}
	err = store.New(backend, time.Now).Update(r.tb.Context(), func(tx *store.Tx) error {
		for i := range n {
			at := tx.Now.Add(-time.Duration(i+1) * time.Second)
			tx.PutIncident(&incident.Incident{
				ID: incident.NewID("ip_failures", fmt.Sprint(i), at), Rule: []string{"ip_failures", "new_ip"}[i%2], EventType: "Many failures",
				Resource: "ip/198.51.100.9", Severity: incident.High, Status: incident.New, Background: i%1000 != 999,
				CreatedAt: at, FirstSeen: at, LastSeen: at,
			})
		}
		return nil
	})
	backend.Close()
	if err != nil {
		r.tb.Fatal(err)
	}
	r.Start()
}

func TestBackgroundIsHiddenAndNeverWaits(t *testing.T) {
	r := start(t, nil)
	r.storeIncidents(4000)
	r.post(owner(0, time.Now()))
	r.answers("/admin", "No clear sign that anyone got in", "warn")
	r.shows("#verdict", "4 incidents from an earlier version")
	for path, rows := range map[string]string{
		"/admin": "#earlier li", "/admin/incidents": "#list tbody tr", "/admin/incidents?status=open": "#list tbody tr",
		"/admin/address?ip=198.51.100.9": ".lines li",
	} {
		r.open(path)
		if got := r.tab.Count(rows); got != 4 {
			t.Errorf("%s lists %d incidents, want the 4 that are not background", path, got)
		}
	}
	r.open("/admin/incidents")
	r.tab.Click(`[name="background"]`)
	r.tab.Submit(".filters button")
	r.shows("#list tbody tr:first-child", "Background")
	r.lacks("#list tbody tr:first-child", "New")

	r.open("/admin/incidents?background=1&rule=ip_failures")
	r.act(`#close-all [value="FALSE_POSITIVE"]`, "Closed 2,000 incidents")
	r.open("/admin/incidents")
	r.tab.Click("#list [name=id]")
	r.act(`#list [value="RESOLVED"]`, "resolved")
	r.act(`#close-all [value="RESOLVED"]`, "Closed 3 incidents")
	r.answers("/admin", "No sign that anyone got in", "good")
	r.open("/admin/audit")
	r.shows("main", "2,000 incidents", "rule=ip_failures")

	r.post(breakIn(1, "203.0.113.9", time.Now())...)
	got := binary.Decode[struct {
		Cases   map[string]int `json:"open_cases"`
		Open    int            `json:"open_incidents"`
		Waiting int            `json:"waiting_incidents"`
	}](t, r.Do(http.MethodGet, "/v1/stats", ""))
	if got.Cases["takeover"] != 1 || got.Open != 1000 || got.Waiting != len(r.onlyCase("").Incidents) {
		t.Errorf("the API has %+v", got)
	}
	metrics := r.Do(http.MethodGet, "/metrics", "")
	for _, want := range []string{`knockwatch_open_cases{verdict="takeover"} 1`, `knockwatch_open_cases{verdict="exposed"} 0`} {
		if !strings.Contains(metrics, want) {
			t.Errorf("the metrics lack %s", want)
		}
	}
}
