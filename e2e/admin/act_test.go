package admin_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
	"github.com/knockwatch/knockwatch/internal/testenv/smtpfake"
)

// keys reaches a control with the Tab key, and presses keys that lead to another page.
func (r *rig) keys(selector, keys string) {
	r.tb.Helper()
	r.tab.TabTo(selector)
	if browser.Eval[string](r.tab, "getComputedStyle(document.activeElement).outlineStyle") == "none" {
		r.tb.Errorf("%s does not show its focus", selector)
	}
	r.tab.Leave(func() { r.tab.Press(keys) })
}

func TestByKeyboardAlone(t *testing.T) {
	r := start(t, nil)
	r.post(guesses(3, "alice", "203.0.113.9")...)
	r.post(guesses(10, "bob", "203.0.113.10")...)
	r.open("/admin")
	r.tab.Press(browser.TabKey + browser.Enter)
	r.tab.Wait(`document.activeElement.id === "main"`)
	r.keys(`.tabs [href$="7d"]`, browser.Enter)
	r.keys(`nav [href="/admin/live"]`, browser.Enter)
	r.keys("#q", "alice"+browser.Enter)
	r.tab.TabTo("#pause")
	r.tab.Press(" ")
	r.waitState("Paused")
	r.tab.Press(" ")
	r.waitState("Live")

	// The focus stays on its row while others arrive.
	r.tab.TabTo(".opener")
	r.post(guesses(1, "alice", "203.0.113.11")...)
	r.accounts(4)
	r.tab.Press(" ")
	r.shows(".inside", "203.0.113.9")
	r.keys(".inside .danger", browser.Enter)
	r.shows(".flash", "203.0.113.9 is blocked")

	r.keys(`nav [href="/admin/blocks"]`, browser.Enter)
	r.keys(`[aria-label="Lift the block of 203.0.113.9"]`, browser.Enter)
	r.keys(`[aria-label="Allow 203.0.113.10"]`, " ")
	r.shows("#allowed", "203.0.113.10")
	r.keys(`[aria-label^="Withdraw"]`, browser.Enter)
	r.keys("#name", "shop/carol"+browser.Enter)
	r.shows("#locked", "shop/carol", "Locked by an operator", "Too many failures")

	r.keys(`nav [href="/admin/incidents"]`, browser.Enter)
	r.tab.TabTo(`[name="background"]`)
	r.tab.Press(" ")
	r.keys(".filters button", browser.Enter)
	r.tab.TabTo("[data-all]")
	r.tab.Press(" ")
	r.keys(`button[value="ACKNOWLEDGED"]`, browser.Enter)
	if all, seen := r.Incidents(""), r.Incidents("status=ACKNOWLEDGED"); len(all) != 2 || len(seen) != 2 {
		t.Errorf("%d of %d incidents are acknowledged, want 2 of 2", len(seen), len(all))
	}
	r.keys(`nav [href="/admin/tokens"]`, browser.Enter)
	r.keys("#name", "shop"+browser.Enter)
	ingest := func(token string) int {
		return r.request(visitor{}, http.MethodPost, "/v1/assess", nil, "Authorization", "Bearer "+token).status
	}
	token := r.tab.Text("#secret")
	if status := ingest(token); status != http.StatusBadRequest {
		t.Errorf("an empty request with the new token: status %d", status)
	}
	r.keys("main a.button", browser.Enter)
	r.tab.Run("window.confirm = () => true")
	r.keys(`[aria-label="Revoke shop"]`, browser.Enter)
	if status := ingest(token); status != http.StatusUnauthorized {
		t.Errorf("with the revoked token: status %d", status)
	}
	r.keys(".find input", "203.0.113.9"+browser.Enter)
	r.shows("h1", "203.0.113.9")
}

func TestAnIncidentsPageRetriesUnlocksAndUnblocks(t *testing.T) {
	aws := awsfake.Start(t)
	aws.PutUser(awsfake.User{Account: "111122223333", Name: "deploy", Password: true})
	set := aws.AddIPSet(awsfake.IPSet{Name: "blocked"})
	restore := aws.Fail("iam:PutUserPolicy", &awsfake.Error{Status: http.StatusForbidden, Code: "AccessDenied", Message: "not authorized"})
	r := start(t, append(aws.Env(), "KNOCKWATCH_RESPOND_IAM_MODE=enforce", "KNOCKWATCH_RESPOND_WAF_MODE=enforce", "KNOCKWATCH_RESPOND_WAF_IPV4_SETS="+set))
	locked := func() bool { return len(aws.User("111122223333", "deploy").Policies) > 0 }
	for i := range 3 {
		r.console("deploy", "Failure", "203.0.113.9", time.Now().Add(time.Duration(i-3)*time.Second))
	}
	inc := r.Incidents("rule=console_failures")[0]
	r.tab.Go(inc.URL)
	r.shows("main", "iamuser/deploy", "203.0.113.9", "Chrome/143")
	r.tab.Wait(`document.querySelector('[action$="/retry"]')`)
	r.tab.Wait(`document.querySelector("#respond").innerText.includes("Lock the account")`) // a lock that failed does not show as made
	r.shows(".timeline", "Failed", "AccessDenied")
	r.tab.Review("failed-lock")
	r.open("/admin/health")
	r.shows("#responders", "Failing", "AccessDenied")

	restore()
	r.tab.Go(inc.URL)
	r.act(`[action$="/retry"] button`, "Trying again")
	binary.Eventually(t, "the user is locked", locked)
	r.tab.Wait(`document.querySelector(".timeline").innerText.includes("Succeeded")`)
	r.shows("#respond", "Locked, ends")
	r.act(`[action="/admin/locks/lift"] button`, "is being unlocked")
	binary.Eventually(t, "the user is unlocked", func() bool { return !locked() })

	r.tab.Type("#note", strings.Repeat("한", 342))
	if browser.Eval[bool](r.tab, `document.querySelector("#note").validity.valid`) {
		t.Error("a note that the server would refuse can be sent, and is then lost")
	}
	r.tab.Type("#note", "A script with an old password")
	r.act("#note + div button", "saved")
	r.act(`[value="RESOLVED"]`, "resolved")
	if got := r.Incidents("rule=console_failures")[0]; got.Note != "A script with an old password" || got.Status != "RESOLVED" {
		t.Errorf("the incident is %s, with the note %q", got.Status, got.Note)
	}

	r.post(guesses(10, "deploy", "203.0.113.9")...)
	r.open("/admin/blocks")
	r.tab.Wait(`document.querySelector("#blocked").innerText.includes("Listed") || location.reload()`)
	r.tab.Submit("#blocked .text a")
	r.act(`[action="/admin/blocks/lift"] button`, "no longer blocked")
	binary.Eventually(t, "WAF has let go of the address", func() bool { return len(aws.IPSet("blocked").Addresses) == 0 })

	// One name and one address, in two sources.
	for _, path := range []string{"/admin/account?name=shop/deploy", "/admin/address?ip=203.0.113.9"} {
		r.open(path)
		r.accounts(13)
		r.shows("#rows", "iamuser/deploy", "shop/deploy")
		r.shows(".split .lines", "iamuser/deploy")
	}
}

func TestOneActionResetsACampaignsAccounts(t *testing.T) {
	smtp := smtpfake.Start(t)
	r := start(t, smtp.Env())
	victim, bystander := r.join("victim@example.com", "user"), r.join("bystander@example.com", "user")
	app := binary.All[struct{ App string }](r.Server, "/v1/attempts")[0].App
	events := campaign(time.Now())
	for _, e := range slices.Clone(events) {
		e.App = app
		if e.Outcome != "success" || e.Device != "" {
			events = append(events, e)
		}
	}
	hit := stranger(rand.New(rand.NewPCG(1, 1)), "victim@example.com", "198.51.100.7", time.Now())
	hit.App, hit.Outcome = app, "success"
	r.post(append(events, hit)...)
	pages := map[string]string{}
	for _, inc := range r.Incidents("rule=stuffing_campaign") {
		pages[inc.Source] = inc.URL
	}

	r.open("/admin")
	r.shows("#verdict", "Credential stuffing against shop is going on")
	r.tab.Submit(`#verdict [href^="/admin/incidents/"]`)
	if r.tab.Count("#campaign") != 1 {
		t.Fatalf("the overview leads to %s, and not to a campaign", r.tab.URL())
	}
	r.tab.Go(pages[app])
	r.shows("#campaign tbody", "victim@example.com", "198.51.100.7", "Not reset")
	mails := len(smtp.Mails("victim@example.com"))
	r.act("#campaign .danger", "1 of 1 accounts")
	victim.Go(r.URL + "/account")
	if victim.URL() == r.URL+"/account" || r.signIn(victim, "victim@example.com") {
		t.Error("the victim's session or password still works")
	}
	if !r.signIn(bystander, "bystander@example.com") {
		t.Error("an account that is not on the list cannot sign in")
	}
	binary.Eventually(t, "the victim is mailed a link", func() bool {
		return slices.ContainsFunc(smtp.Mails("victim@example.com")[mails:], func(m smtpfake.Mail) bool { return strings.Contains(m.Text, "reset") })
	})

	// The shop keeps its own passwords, so there the gate asks even the owner's device for more.
	r.tab.Go(pages["shop"])
	list := browser.Eval[string](r.tab, `fetch(document.querySelector('[href$="accounts.csv"]').href).then(r => r.text())`)
	hits := []int{16, 32, 48}
	for _, n := range hits {
		r.shows("#campaign tbody", customer(n))
		if !strings.Contains(list, "shop,"+customer(n)+",") {
			t.Errorf("the CSV lacks %s:\n%s", customer(n), list)
		}
	}
	r.act("#campaign .danger", fmt.Sprintf("%d of %[1]d accounts", len(hits)))
	for n, want := range map[int]string{hits[0]: "mfa", 59: "allow"} {
		e := owner(n, time.Time{})
		e.Outcome = ""
		if r.assess(e) != want {
			t.Errorf("%s is not answered with %s", e.User, want)
		}
	}
	if r.tab.Count("#campaign .danger, #campaign .warn") > 0 {
		t.Error("some accounts still show as not reset")
	}

	// Resolving a campaign does not stop it.
	for _, inc := range r.Incidents("") {
		r.Do(http.MethodPatch, "/v1/incidents/"+inc.ID, `{"status": "RESOLVED"}`)
	}
	for _, c := range r.cases("") {
		r.Do(http.MethodPatch, "/v1/cases/"+c.ID, `{"status": "RESOLVED"}`)
	}
	r.open("/admin")
	r.shows("#verdict", "Under attack")
}
