package admin_test

import (
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
)

// With KNOCKWATCH_TEST_SCREENSHOTS set, this also takes the picture in docs/dashboard.png.
func TestEveryPageIsAccessibleAndFitsAPhone(t *testing.T) {
	r := start(t, nil)
	r.shows("main", "Send your logins here", "knockwatch serve")
	r.tab.Review("empty-overview")
	for _, page := range []string{"live?app=shop", "cases", "incidents", "blocks", "tokens", "audit"} {
		r.open("/admin/" + page)
		name, _, _ := strings.Cut(page, "?")
		r.tab.Review("empty-" + name)
	}

	now := time.Now()
	r.post(shopDay(now)...)
	r.console("alice", "Success", "192.0.2.99", now.Add(-time.Hour))
	for i := range 3 {
		r.console("deploy", "Failure", "198.51.100.23", now.Add(time.Duration(i-9)*time.Minute))
	}
	r.open("/admin/tokens")
	r.tab.Type("#name", "shop")
	r.tab.Submit("#create")
	r.tab.Review("secret")
	r.open("/admin/blocks")
	r.tab.Type("#ip", "192.0.2.0/28")
	r.act("#allow", "is allowed")

	for _, page := range [][2]string{
		{"overview", "/admin"},
		{"incidents", "/admin/incidents?severity=high&background=1"},
		{"incident", "/admin/incidents/" + r.Incidents("rule=ip_failures")[0].ID},
		{"campaign", "/admin/incidents/" + r.Incidents("rule=stuffing_campaign")[0].ID},
		{"case-campaign", "/admin/cases/" + r.onlyCase("resource=shop/*").ID},
		{"account", "/admin/account?name=" + url.QueryEscape("shop/"+customer(48))},
		{"address", "/admin/address?ip=198.51.100.23"},
		{"blocks", "/admin/blocks"}, {"users", "/admin/users"}, {"tokens", "/admin/tokens"},
		{"health", "/admin/health"}, {"audit", "/admin/audit"},
	} {
		r.open(page[1])
		r.tab.Review(page[0])
	}
	r.open("/admin/live?q=customer104")
	r.waitState("Live")
	r.tab.Click("#rows tr:has(.score.bad) .opener")
	r.shows(".inside", "How the score was made")
	r.tab.Review("live")
	if r.tab.Go(r.URL+"/admin/incidents/none") != 404 {
		t.Error("an unknown incident has a page")
	}
	r.tab.Review("error")
}

func TestOldLogsAreShownAndNotZeros(t *testing.T) {
	r := start(t, nil, testenv.Root(t, "examples/logs"), "no-such-folder/auth.log")
	r.tab.Zone("Asia/Seoul")
	r.open("/admin/health")
	r.tab.Wait(`["aws", "shop", "sshd"].every(app => document.querySelector("#sources").innerText.includes(app)) || location.reload()`)
	r.shows("#files", "no-such-folder", "Problem", "Following")
	r.open("/admin")
	r.shows("main", "nothing from the last 24 hours", "Jan 1", "Someone probably got in", "is not working")
	r.shows(".rankings", "198.51.100.77")
	r.shows(".footer", "Asia/Seoul")
	r.tab.Review("old-logs")
	for _, c := range r.cases("") {
		r.open("/admin/cases/" + c.ID)
		r.shows("main", c.Title, c.Summary, c.NextSteps[0].Text)
		r.tab.Screenshot("example-" + c.ID)
	}
	// Every kind of incident in the examples has a page.
	for _, inc := range r.Incidents("") {
		r.open("/admin/incidents/" + inc.ID)
		r.shows("main", inc.Summary, inc.Meta.IP)
	}
	r.open("/admin/live")
	r.tab.Click("#rows tr:nth-child(5) .opener")
	r.shows(".inside", "Block")
	r.tab.Review("old-logs-live")
	r.open("/admin/address?ip=198.51.100.77")
	r.shows("#rows", "13:04:00") // 04:04 in UTC
}

func TestTheLogsFixedColumnsShowTheirTextWhole(t *testing.T) {
	r := start(t, nil)
	now := time.Now()
	// A time of another year is longer, and widens its column.
	for _, at := range []time.Time{now, time.Date(now.Year()-1, time.May, 30, 20, 0, 0, 0, time.UTC)} {
		r.post(event{Time: at, App: "shop", User: "nobody", Outcome: "unknown_user", IP: "192.168.100.200"})
		r.open("/admin/live")
		r.shows("#rows", "Unknown user")
		if cut := browser.Eval[[]string](r.tab, `[...document.querySelectorAll(".log th, #rows [data-id] > :is(:nth-child(1), :nth-child(3), :nth-child(5), :nth-child(9))")]
			.filter(cell => cell.scrollWidth > cell.clientWidth).map(cell => cell.innerText)`); len(cut) > 0 {
			t.Errorf("with an attempt of %d, these do not fit their column: %q", at.Year(), cut)
		}
	}
	r.shows("#rows .dated", "May 3")
}
