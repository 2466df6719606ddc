package admin_test

import (
	"encoding/csv"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
	"github.com/knockwatch/knockwatch/internal/web/admin"
)

// state is all that an operator can change, as the admin's pages and the API show it.
func (r *rig) state(v visitor) (state string) {
	for _, path := range []string{"/admin/audit", "/admin/users", "/admin/tokens", "/admin/blocks"} {
		state += r.request(v, http.MethodGet, path, nil).body
	}
	for _, inc := range r.Incidents("") {
		state += string(inc.Status) + inc.Note
	}
	for _, c := range r.cases("") {
		state += string(c.Status) + string(c.Verdict) + c.Note
	}
	return state
}

func TestEveryRouteIsGuarded(t *testing.T) {
	r := start(t, nil)
	const name, address = "leaked", "203.0.113.20"
	r.post(campaign(time.Now())...)
	viewer, user := r.visitor(r.join("viewer@example.com", "viewer")), r.visitor(r.join("user@example.com", "user"))
	owner := r.visitor(r.tab)
	incident := r.Incidents("rule=stuffing_campaign")[0].ID
	attempt := binary.All[struct{ ID string }](r.Server, "/v1/attempts?app=shop")[0].ID
	caseID := r.cases("")[0].ID
	form := url.Values{
		"q": {name}, "ip": {address}, "name": {"shop/" + customer(0)}, "id": {incident}, "status": {"RESOLVED"}, "after": {"0"},
		"email": {"user@example.com"}, "do": {"disable"}, "role": {"admin"}, "scope": {"admin"},
	}
	before := r.state(owner)

	for _, route := range append(admin.Routes(), admin.Route{Method: http.MethodPost, Path: "/admin/not-yet-written"}) {
		path := strings.NewReplacer("{$}", "", "attempts/{id}", "attempts/"+attempt, "cases/{id}", "cases/"+caseID, "{id}", incident).Replace(route.Path)
		refused := func(who string, status int, v visitor, headers ...string) {
			a := r.request(v, route.Method, path, form, headers...)
			if status == http.StatusSeeOther && !strings.HasPrefix(a.header.Get("Location"), "/login?") {
				a.status = 0
			} else if status == http.StatusSeeOther {
				a.body = "" // it links to what was asked for
			}
			tells := func(text string) bool { return strings.Contains(a.body, text) }
			if a.status != status || a.header.Get("Access-Control-Allow-Origin") != "" || slices.ContainsFunc([]string{name, address, incident, caseID, "example.com", owner.csrf}, tells) {
				t.Errorf("%s %s %s: status %d, want %d and no data\n%s", route.Method, path, who, a.status, status, a.body)
			}
		}
		refused("signed out", http.StatusSeeOther, visitor{})
		refused("by a signed-out page's script", http.StatusUnauthorized, visitor{}, "X-Requested-With", "script")
		refused("with an API token", http.StatusSeeOther, visitor{}, "Authorization", "Bearer "+binary.Token)
		refused("as a user", http.StatusForbidden, user)
		refused("from another site", http.StatusForbidden, owner, "Sec-Fetch-Site", "cross-site")
		refused("from a sibling domain", http.StatusForbidden, owner, "Sec-Fetch-Site", "same-site")
		refused("from another origin, in an old browser", http.StatusForbidden, owner, "Origin", "https://other.example")
		if route.Method == http.MethodPost {
			refused("as read-only", http.StatusForbidden, viewer)
			refused("with another session's form", http.StatusForbidden, visitor{owner.cookie, viewer.csrf})
			continue
		}
		a := r.request(viewer, route.Method, path, form)
		if (a.status != http.StatusOK && !strings.HasPrefix(a.header.Get("Location"), "/admin/")) || a.header.Get("Cache-Control") != "no-store" {
			t.Errorf("%s as read-only: status %d, %v", path, a.status, a.header)
		}
		if (strings.Contains(a.body, `method="post" action="/admin`) && !strings.HasSuffix(path, "/incidents")) || strings.Contains(a.body, `<button class="button small" name=`) {
			t.Errorf("%s offers read-only a change:\n%s", path, a.body)
		}
	}
	if r.state(owner) != before {
		t.Error("a refused request changed something")
	}
	r.request(owner, http.MethodPost, "/admin/blocks", form)
	if r.state(owner) == before {
		t.Error("the admin's own request changed nothing, so the refusals show nothing")
	}
}

func TestAnotherOriginsPageGetsNothing(t *testing.T) {
	r := start(t, nil)
	csrf := r.visitor(r.tab).csrf
	// Another port is the same site, so the browser sends the session's cookie.
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><form method="post" action="%s/admin/blocks"><input name="csrf" value="%s"><button name="ip" value="203.0.113.9">Go</button></form>`, r.URL, csrf)
	}))
	defer other.Close()
	r.tab.Go(other.URL)
	if got := browser.Eval[string](r.tab, `fetch("`+r.URL+`/admin/live/feed?after=0", {credentials: "include"}).then(r => r.text(), () => "refused")`); got != "refused" {
		t.Errorf("the feed gave %s", got)
	}
	r.tab.Submit("button")
	r.shows("main", "came from another site")
	if list := r.Do(http.MethodGet, "/v1/blocklist", ""); list != "" {
		t.Errorf("blocked: %s", list)
	}
	r.tab.Problems() // the browser reports the refusal
}

func TestAnOpenLogEndsWithItsViewersRole(t *testing.T) {
	r := start(t, nil)
	viewer := r.join("viewer@example.com", "viewer")
	viewer.Go(r.URL + "/admin/live")
	viewer.WaitText("admin@example.com")
	r.open("/admin/users")
	r.tab.Choose(`[data-user="viewer@example.com"] select`, "user")
	r.act(`[data-user="viewer@example.com"] [value="set role"]`, "has a new role")
	viewer.Wait(`!document.querySelector("#rows")`)
}

func TestUsersTextStaysText(t *testing.T) {
	r := start(t, nil)
	const markup = `"'></td></textarea><img src=x class=injected onerror=alert(1)><b class=injected>{{.}}`
	events := guesses(10, markup, "203.0.113.9")
	for i := range events {
		events[i].Agent, events[i].Referer, events[i].Language, events[i].City = "agent"+markup, "javascript:"+markup, "language"+markup, "city"+markup
	}
	check := func(wanted ...string) {
		t.Helper()
		text := browser.Eval[string](r.tab, "document.body.textContent")
		for _, want := range wanted {
			if !strings.Contains(text, want+markup) {
				t.Errorf("%s lacks %s", r.tab.URL(), want+markup)
			}
		}
		if n := r.tab.Count(`.injected, [onerror], [href^="javascript"]`); n > 0 {
			t.Errorf("%s has %d elements of a user's making", r.tab.URL(), n)
		}
	}
	fields := []string{"shop/", "agent", "javascript:", "language", "city"}
	r.open("/admin/live?app=shop")
	r.post(events...)
	r.accounts(len(events))
	check(fields...)
	r.tab.Click(".opener")
	r.shows(".inside", "agent"+markup)
	check(fields...)
	r.tab.Submit("#rows .who a")
	check(fields...)

	r.open("/admin/incidents/" + r.Incidents("rule=account_failures")[0].ID)
	r.tab.Type("#note", "note"+markup)
	r.act("#note + div button", "saved")
	check(append(fields, "note")...)
	r.act(`[action="/admin/locks/lift"] button`, markup+" is unlocked")
	r.act(`[action="/admin/locks"] button`, markup+" is locked")
	for _, path := range []string{"/admin", "/admin/incidents?background=1", "/admin/blocks", "/admin/audit", "/admin/address?ip=203.0.113.9", "/admin/live?q=" + url.QueryEscape(markup)} {
		r.open(path)
		check("shop/")
	}

	success := events[0]
	success.Time, success.Outcome = time.Now(), "success"
	r.post(success)
	r.tab.Go(r.onlyCase("").URL)
	r.tab.Type("#note", "note"+markup)
	r.act("#note + div button", "saved")
	check("shop/", "guessed ", "city", "note")
	for _, path := range []string{"/admin", "/admin/cases", "/admin/address?ip=203.0.113.9"} {
		r.open(path)
		check("guessed ")
	}
}

func TestTheExportHasEveryRowAndNoFormula(t *testing.T) {
	r := start(t, nil)
	formulas := []string{`=hyperlink("https://example.net","x")`, "+1+1", "-2+3", "@sum(1,2)", "\t=1+1", "a;=1+1", "a\n=1+1"}
	events := guesses(2100, "alice", "203.0.113.9")
	for i, f := range formulas {
		events[i].User, events[i].Agent, events[i].Referer, events[i].Language, events[i].City = f, f, f, f, f
	}
	r.post(events...)
	r.open("/admin/live?app=shop")
	rows, err := csv.NewReader(strings.NewReader(browser.Eval[string](r.tab, `fetch(document.querySelector("#export").href).then(r => r.text())`))).ReadAll()
	if err != nil || len(rows) != 1+len(events) {
		t.Fatalf("%d rows, want %d: %v", len(rows), 1+len(events), err)
	}
	for _, row := range rows {
		for _, cell := range row {
			// Some spreadsheets also split at a semicolon.
			for part := range strings.FieldsFuncSeq(cell, func(r rune) bool { return r == ';' || r == '\n' }) {
				if strings.IndexAny(strings.TrimSpace(part), "=+-@") == 0 {
					t.Errorf("a formula: %q", cell)
				}
			}
		}
	}
	if got := rows[len(rows)-1][slices.Index(rows[0], "user")]; got != "'"+formulas[0] {
		t.Errorf("the oldest row's user is %q", got)
	}
}

func TestBadInputIsExplained(t *testing.T) {
	r := start(t, nil)
	v := r.visitor(r.tab)
	for path, status := range map[string]int{
		"/admin?range=soon": 400, "/admin?range=0s": 400, "/admin?range=-1h": 400, "/admin?range=3650d": 200, "/admin/address?ip=nowhere": 400,
		"/admin/account?name=alice": 400, "/admin/account?name=a/%00%ff": 200, "/admin/live/feed?after=-1": 400, "/admin/live/feed?after=999999": 200,
		"/admin/live?cursor=%00%ff&q=%ff&outcome=x": 200, "/admin/incidents?cursor=%ff&status=x": 200, "/admin/attempts/%ff": 404,
		"/admin/cases?status=x": 400, "/admin/cases?verdict=x": 400, "/admin/cases?cursor=%ff.%00&resource=%ff": 200, "/admin/cases/%ff": 404,
		"/admin/incidents/none/accounts.csv": 404, "/admin/users?cursor=%ff&q=%00": 200, "/admin/none": 404,
	} {
		if a := r.request(v, http.MethodGet, path, nil); a.status != status {
			t.Errorf("%s: status %d, want %d", path, a.status, status)
		}
	}
	for _, back := range []string{"https://other.example/", "//other.example/admin/", "/admin/../login", `/\other.example`} {
		to := r.request(v, http.MethodPost, "/admin/blocks", url.Values{"back": {back}}).header.Get("Location")
		if to != "/admin" {
			t.Errorf("back=%s leads to %s", back, to)
		}
	}
	r.open("/admin/blocks")
	r.tab.Type("#ip", "203.0.113")
	r.act("#block", "203.0.113")
	r.shows(".flash.bad", "address")
	r.open("/admin/users")
	r.act(`[value="delete"]`, "admin")
	r.shows(".flash.bad", "admin")
}
