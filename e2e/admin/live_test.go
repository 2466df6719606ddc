package admin_test

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
	"github.com/knockwatch/knockwatch/internal/testenv/dynamofake"
	"github.com/knockwatch/knockwatch/internal/testenv/postgres"
)

func TestOnEveryStore(t *testing.T) {
	for name, store := range map[string]func(*testing.T) []string{
		"SQLite":     func(*testing.T) []string { return nil },
		"PostgreSQL": func(t *testing.T) []string { return []string{"KNOCKWATCH_STORE=" + postgres.Start(t).Database(t)} },
		"DynamoDB": func(t *testing.T) []string {
			dynamo := dynamofake.Start(t)
			return []string{"AWS_ENDPOINT_URL_DYNAMODB=" + dynamo.URL, "KNOCKWATCH_STORE=dynamodb://" + dynamo.Table(t)}
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, append(store(t), "KNOCKWATCH_RISK_MODEL=points", "KNOCKWATCH_RULES_STUFFING_CAMPAIGN_ENABLED=false", "KNOCKWATCH_TRUSTED_PROXIES=127.0.0.1"))
			r.figuresEqualIndependentCounts()
			r.logMissesNothing()
			r.blockFromARow()
			r.everyPageOpens()
		})
	}
}

// accounts returns the log's accounts from the top down, once it has n rows.
func (r *rig) accounts(n int) []string {
	r.tb.Helper()
	r.tab.Wait(fmt.Sprintf(`document.querySelectorAll("#rows [data-id]").length === %d`, n))
	return browser.Eval[[]string](r.tab, `Array.from(document.querySelectorAll("#rows .who"), cell => cell.innerText)`)
}

func (r *rig) waitState(state string) {
	r.tb.Helper()
	r.tab.Wait(fmt.Sprintf(`document.querySelector("#state").innerText === %q`, state))
}

func (r *rig) logMissesNothing() {
	var want []string
	send := func(s *binary.Server, n int) {
		for range n {
			user := fmt.Sprint("reader", len(want))
			s.Do(http.MethodPost, "/v1/events", encode(event{App: "blog", User: user, Outcome: "success", IP: "192.0.2.200"}))
			want = slices.Insert(want, 0, "blog/"+user)
		}
	}
	check := func(when string) {
		if got := r.accounts(len(want)); !slices.Equal(got, want) || !browser.Eval[bool](r.tab, "window.sameLoad === true") {
			r.tb.Errorf("%s, the page was loaded again or shows %q, want %q", when, got, want)
		}
	}
	send(r.Server, 2)
	r.open("/admin/live?app=blog")
	r.tab.Run("window.sameLoad = true")
	r.waitState("Live")
	send(r.Server, 1)
	check("after one event")

	// While the page's server is dead, the store gets events through another.
	r.Kill()
	r.waitState("Reconnecting")
	other := binary.Serve(r.tb, append([]string{"KNOCKWATCH_STORE=" + r.Dir + "/knockwatch.db"}, r.Env...))
	send(other, 30)
	other.Stop()
	r.Start()
	send(r.Server, 3)
	check("after a restart")

	r.tab.Click("#pause")
	r.waitState("Paused")
	send(r.Server, 4)
	r.tab.WaitText("4 waiting")
	r.accounts(len(want) - 4)
	r.tab.Click("#pause")
	check("after a pause")
}

// signIn tries the portal's form, and reports whether it led in.
func (r *rig) signIn(tab *browser.Tab, email string) bool {
	r.tb.Helper()
	tab.Go(r.URL + "/account")
	if tab.Count(`[action="/auth/logout"] button`) > 0 {
		tab.Submit(`[action="/auth/logout"] button`)
	}
	tab.Go(r.URL + "/login")
	tab.Type("#email", email)
	tab.Type("#password", password)
	tab.Leave(func() { tab.Press(browser.Enter) })
	tab.Go(r.URL + "/account")
	return tab.URL() == r.URL+"/account"
}

// from makes a tab's requests come from an address, through the trusted proxy that loopback is.
func from(tab *browser.Tab, address string) *browser.Tab {
	browser.Call(tab, network.SetExtraHTTPHeaders, network.SetExtraHTTPHeadersParams{Headers: network.Headers{"X-Forwarded-For": address}})
	return tab
}

func (r *rig) blockFromARow() {
	const email, address = "user@example.com", "203.0.113.250"
	user := from(r.join(email, "user"), address)
	if !r.signIn(user, email) {
		r.tb.Fatal("the user cannot sign in to begin with")
	}
	r.open("/admin/live?q=" + address)
	r.tab.Click("#rows .opener")
	r.shows(".inside", "How the score was made", email)
	r.act(".inside .danger", address+" is blocked for 4h")
	if r.signIn(user, email) || r.assess(event{App: "blog", User: "reader0", IP: address}) != "deny" {
		r.tb.Error("a login from the blocked address got in")
	}
	r.open("/admin/blocks")
	r.act(`[aria-label="Lift the block of `+address+`"]`, "no longer blocked")
	if !r.signIn(user, email) {
		r.tb.Error("the login still fails after the block was lifted")
	}
	r.open("/admin/audit")
	r.shows("tbody tr:nth-child(1)", "admin@example.com", "Unblock", address)
	r.shows("tbody tr:nth-child(2)", "Block", "for 4h")
}

func (r *rig) everyPageOpens() {
	r.post(guesses(10, "carol", "198.51.100.201")...)
	binary.Eventually(r.tb, "the incident is listed", func() bool { return len(r.Incidents("resource=ip/198.51.100.201")) > 0 })
	for path, want := range map[string]string{
		"/admin": "Background:", "/admin/incidents?background=1&resource=carol": "shop/carol", "/admin/search?q=Carol": "198.51.100.201",
		"/admin/incidents/" + r.Incidents("resource=ip/198.51.100.201")[0].ID: "Unblock 198.51.100.201",
		"/admin/address?ip=198.51.100.201":                                    "in 4 hours",
		"/admin/blocks":                                                       "Too many failures",
		"/admin/users?q=us":                                                   "user@example.com",
		"/admin/tokens":                                                       "No tokens yet",
		"/admin/health":                                                       "blog",
	} {
		r.open(path)
		r.shows("main", want)
	}
}

func TestFiltersSearchAndPaging(t *testing.T) {
	r := start(t, nil)
	now := time.Now()
	var events []event
	for i := range 130 { // the oldest arrive last, as when a rotated log is read
		e := owner(i%customers, now.Add(-time.Duration(i+1)*25*time.Minute))
		if i%10 == 0 {
			e.Outcome, e.Referer = "failure", "https://lists.example.net/"
		}
		events = append(events, e)
	}
	r.post(events...)
	r.open("/admin") // reading the figures takes in all that has arrived
	for query, want := range map[string]int{
		"outcome=failure": 13, "q=LISTS.example": 13, "q=busan": 65, "q=192.0.2.10": 3, "q=customer1002": 3, "asn=64501&outcome=failure": 0,
		"app=shop&range=1h": 2, "country=kr&range=24h": 57, "app=shop": 100,
	} {
		r.open("/admin/live?" + query)
		r.waitState("Live")
		if got := r.tab.Count("#rows [data-id]"); got != want {
			t.Errorf("%s: %d rows, want %d", query, got, want)
		}
	}
	r.open("/admin/live?app=shop")
	first := r.accounts(100)
	r.tab.Submit(`[rel="next"]`)
	for i, got := range append(first, r.accounts(30)...) {
		if want := "shop/" + events[i].User; got != want {
			t.Fatalf("row %d is %s, want %s", i, got, want)
		}
	}
}

func TestABurstIsShownWholeOrSaysWhatIsLeftOut(t *testing.T) {
	r := start(t, nil)
	r.open("/admin") // reading the figures takes in the admin's own sign-in
	r.open("/admin/live")
	var events []event
	for i := range 300 {
		events = append(events, event{App: "shop", User: customer(i), Outcome: "success", IP: "192.0.2.1", Time: time.Now().Add(time.Duration(i-300) * time.Second)})
	}
	r.tab.Click("#pause")
	r.waitState("Paused")
	own := r.tab.Count("#rows [data-id]")
	r.post(events...)
	r.tab.WaitText("300 waiting")
	r.tab.Click("#pause")
	for i, got := range r.accounts(own + 300)[:300] {
		if want := "shop/" + customer(299-i); got != want {
			t.Fatalf("row %d is %s, want %s", i, got, want)
		}
	}
	r.tab.Click("#pause")
	r.waitState("Paused")
	r.post(guesses(1250, "alice", "203.0.113.9")...)
	r.tab.WaitText("1,250 waiting")
	r.tab.Click("#pause")
	r.tab.WaitText("250 more arrived than can be shown")
}

func TestARowGetsItsOutcomeInPlace(t *testing.T) {
	r := start(t, nil)
	r.open("/admin/live?app=shop")
	id := binary.Decode[struct{ ID string }](t, r.Do(http.MethodPost, "/v1/assess", encode(event{App: "shop", User: "alice", IP: "192.0.2.1"}))).ID
	r.shows("#rows [data-id]", "No outcome")
	r.Do(http.MethodPost, "/v1/attempts/"+id+"/outcome", `{"outcome": "failure"}`)
	r.tab.Wait(`document.querySelector("#rows").innerText.includes("Failure")`)
	r.accounts(1)
}
