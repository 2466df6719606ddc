package admin_test

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
	"github.com/knockwatch/knockwatch/internal/testenv/smtpfake"
)

func (r *rig) cases(query string) []cases.Case {
	r.tb.Helper()
	return binary.All[cases.Case](r.Server, "/v1/cases?"+query)
}

func (r *rig) onlyCase(query string) cases.Case {
	r.tb.Helper()
	found := r.cases(query)
	if len(found) != 1 {
		r.tb.Fatalf("%d cases match %q, want one: %+v", len(found), query, found)
	}
	return found[0]
}

func (r *rig) lacks(selector string, unwanted ...string) {
	r.tb.Helper()
	got := r.tab.Text(selector)
	for _, text := range unwanted {
		if strings.Contains(got, text) {
			r.tb.Errorf("%s of %s has %q:\n%s", selector, r.tab.URL(), text, got)
		}
	}
}

// breakIn is a customer's usual login, and then a stranger who guesses the password.
func breakIn(n int, ip string, at time.Time) []event {
	events := []event{owner(n, at.Add(-72*time.Hour))}
	for i := range 13 {
		e := places[3]
		e.Time, e.App, e.User, e.Outcome = at.Add(time.Duration(i-12)*time.Second), "shop", customer(n), "failure"
		e.IP, e.Agent = ip, firefox
		events = append(events, e)
	}
	events[len(events)-1].Outcome = "success"
	return events
}

// trip is a customer's usual login, and then one from another country on a new device.
func trip(n int, at time.Time) []event {
	e := places[6]
	e.Time, e.App, e.User, e.Outcome, e.IP, e.Agent = at, "shop", customer(n), "success", fmt.Sprint("198.51.100.", 100+n), firefox
	return []event{owner(n, at.Add(-72*time.Hour)), e}
}

func TestACasesPageTellsItsStory(t *testing.T) {
	r := start(t, nil)
	r.post(breakIn(1, "203.0.113.9", time.Now().Add(-time.Minute))...)
	c := r.onlyCase("")
	r.tab.Go(c.URL)
	r.shows("#story", "Takeover", c.Title, c.Summary)
	r.shows("#timeline", "failed to sign in as "+customer(1)+" 12 times", "signed in as")
	r.shows("#timeline", "Knockwatch locked shop/"+customer(1), "The block of 203.0.113.9 is listed, not enforced")
	r.shows(`[data-habit="Address"]`, "192.0.2.11", "203.0.113.9", "New")
	r.shows(`[data-habit="Network"]`, "AS64501", "AS64503")
	r.shows(`[data-habit="Country"]`, "South Korea", "Brazil", "New")
	r.shows(`[data-habit="Browser"]`, "Safari on iOS", "Firefox on Linux")
	if got := r.tab.Count("#incidents li"); got == 0 || got != len(c.Incidents) {
		t.Errorf("the page lists %d of %d incidents", got, len(c.Incidents))
	}
	r.tab.Review("case-takeover")

	viewer := r.join("viewer@example.com", "viewer")
	viewer.Go(c.URL)
	if viewer.Count("main button, main textarea") > 0 || !strings.Contains(viewer.Text("#steps"), "knockwatch block 203.0.113.9") {
		t.Errorf("a viewer should get commands and no buttons:\n%s", viewer.Text("main"))
	}
	for _, path := range []string{"account?name=shop/" + customer(1), "address?ip=203.0.113.9", "incidents/" + c.Incidents[0]} {
		r.open("/admin/" + path)
		r.tab.Submit(`#cases [href^="/admin/cases/"]`)
		r.shows("h1", c.Title)
	}

	r.open("/admin/search?q=" + c.ID)
	r.act(`#steps [action="/admin/blocks"] button`, "203.0.113.9 is blocked")
	r.shows("#steps", "On the block list")
	r.tab.Type("#note", "Called the customer")
	r.act("#note + div button", "saved")
	r.act(`#steps [value="RESOLVED"]`, "resolved")
	r.shows("#timeline", "An operator resolved the case")
	if got := r.onlyCase("status=RESOLVED"); got.Note != "Called the customer" || len(r.Incidents("status=RESOLVED")) != len(c.Incidents) {
		t.Errorf("after resolving: %+v", got)
	}
	r.open("/admin/audit")
	r.shows("main", c.ID, "status RESOLVED", "Called the customer", "203.0.113.9")
}

func TestAnOperatorRecordsTheOwnersAnswer(t *testing.T) {
	r := start(t, nil)
	r.post(slices.Concat(trip(1, time.Now()), trip(2, time.Now()))...)
	r.tab.Go(r.onlyCase("resource=shop/" + customer(1)).URL)
	r.lacks("#steps", "Ask by email") // there is no mail server
	r.tab.Review("case-unusual")
	r.act(`[name="answer"][value="yes"]`, "The case is resolved")
	r.shows("#steps", "They said that it was them")

	r.tab.Go(r.onlyCase("status=NEW").URL)
	r.act(`[name="answer"][value="no"]`, "takeover")
	r.shows("#story", "Takeover", "it was not them")
	r.open("/admin/audit")
	r.shows("main", customer(1)+": it was them", customer(2)+": it was not them")
}

func TestAnOperatorAsksTheOwnerByEmail(t *testing.T) {
	smtp := smtpfake.Start(t)
	r := start(t, append(smtp.Env(), "KNOCKWATCH_PEOPLE_DOMAINS=example.com"))
	r.post(trip(1, time.Now())...)
	c := r.onlyCase("")
	r.tab.Go(c.URL)
	r.act(`[formaction$="/ask"]`, "being asked")
	binary.Eventually(t, "the owner is mailed", func() bool { return len(smtp.Mails(customer(1))) > 0 })
	r.open("/admin/audit")
	r.shows("main", c.ID)
}

func TestALockIsOfferedOnlyWhereItWorks(t *testing.T) {
	for _, mode := range []string{"observe", "enforce"} {
		t.Run(mode, func(t *testing.T) {
			aws := awsfake.Start(t)
			aws.PutUser(awsfake.User{Account: "111122223333", Name: "deploy", Password: true})
			r := start(t, append(aws.Env(), "KNOCKWATCH_RESPOND_IAM_MODE="+mode, "KNOCKWATCH_RULES_CONSOLE_FAILURES_ENABLED=false"))
			now := time.Now()
			for i := range 10 {
				r.console("deploy", "Failure", "203.0.113.9", now.Add(time.Duration(i-20)*time.Second))
			}
			r.console("deploy", "Success", "203.0.113.9", now)
			r.tab.Go(r.onlyCase("verdict=takeover").URL)
			if mode == "observe" {
				r.shows("#steps", "aws iam attach-user-policy --user-name deploy")
				r.lacks("#steps", "Lock the account")
				r.tab.Click(`[data-copy="command-1"]`)
				r.tab.Wait(`getSelection().toString().startsWith("aws iam attach-user-policy")`)
				return
			}
			r.act(`#steps [action="/admin/locks"] button`, "is being locked")
			binary.Eventually(t, "the user is locked", func() bool { return len(aws.User("111122223333", "deploy").Policies) > 0 })
			r.lacks("#steps", "Lock the account")
		})
	}
}

func TestACasesPageResetsAPortalPassword(t *testing.T) {
	r := start(t, nil)
	victim := r.join("victim@example.com", "user")
	app := binary.All[struct{ App string }](r.Server, "/v1/attempts")[0].App
	events := breakIn(1, "203.0.113.9", time.Now())[1:]
	for i := range events {
		events[i].App, events[i].User = app, "victim@example.com"
	}
	r.post(events...)
	c := r.onlyCase("")
	r.tab.Go(c.URL)
	r.tab.Run("window.confirm = () => true")
	r.tab.Submit(`#steps [action="/admin/users/reset"] button`)
	if r.signIn(victim, "victim@example.com") {
		t.Error("the old password still works")
	}
	r.tab.Go(c.URL)
	r.shows("#steps", "The old password no longer works")
}

func TestWithdrawnAndMergedCasesExplainThemselves(t *testing.T) {
	r := start(t, nil)
	now := time.Now()
	// The password is right and the code wrong, and then the same device gets it right.
	mistyped := trip(1, now.Add(-time.Minute))
	mistyped[1].Country, mistyped[1].City, mistyped[1].ASN = "KR", "Busan", 64501
	mistyped[1].Device, mistyped[1].MFA = "laptop", "failed"
	r.post(mistyped...)
	exposed := r.onlyCase("verdict=exposed")
	r.tab.Go(exposed.URL)
	r.tab.Review("case-exposed")
	mistyped[1].Time, mistyped[1].MFA = now, "passed"
	r.post(mistyped[1])
	r.tab.Go(exposed.URL)
	r.shows("#withdrawn", "was withdrawn", "it was the owner", "See the history of")
	if n := r.tab.Count("main button, #steps"); n > 0 {
		t.Errorf("a withdrawn case offers %d things to do", n)
	}

	// Two accounts have a case each, until one of them also uses the other's new address.
	first, second := trip(2, now.Add(-3*time.Minute)), trip(4, now.Add(-2*time.Minute))
	r.post(slices.Concat(first, second)...)
	before := r.cases("status=NEW")
	bridge := first[1]
	bridge.Time, bridge.IP, bridge.Country, bridge.ASN, bridge.Agent = now, second[1].IP, "FR", 64507, "curl/8.9.1"
	r.post(bridge)
	kept := r.onlyCase("status=NEW")
	merged := before[slices.IndexFunc(before, func(c cases.Case) bool { return c.ID != kept.ID })]
	r.tab.Go(merged.URL)
	r.shows("#withdrawn", "merged into")
	r.tab.Review("case-merged")
	r.tab.Submit("#withdrawn a")
	r.shows("h1", kept.Title)
	r.open("/admin/cases?status=withdrawn")
	r.shows("#list", "Merged", "Withdrawn")
}

func TestCasesAreListedWorstFirstAndClosedInBulk(t *testing.T) {
	r := start(t, []string{"KNOCKWATCH_RULES_STUFFING_CAMPAIGN_ENABLED=false"})
	now := time.Now()
	events := breakIn(0, "203.0.113.9", now.Add(-20*24*time.Hour))
	for n := 1; n <= 60; n++ {
		events = append(events, trip(n, now.Add(-time.Duration(n)*time.Minute))...)
	}
	r.post(events...)
	r.open("/admin")
	r.shows("#waiting li:first-child", "Takeover", customer(0))
	r.tab.Submit("#waiting header a")
	r.shows("#list tbody tr:first-child", "Takeover")
	const ids = `[...document.querySelectorAll("#list [name=id]")].map(box => box.value)`
	listed := browser.Eval[[]string](r.tab, ids)
	r.tab.Submit(`[rel="next"]`)
	r.tab.Review("cases")
	listed = append(listed, browser.Eval[[]string](r.tab, ids)...)
	if n := len(listed); n != 61 || len(slices.Compact(slices.Sorted(slices.Values(listed)))) != n {
		t.Errorf("two pages list %d cases, want 61 different ones", n)
	}
	for _, filter := range []string{"verdict=takeover", "resource=203.0.113.9", "resource=" + url.QueryEscape(customer(0))} {
		r.open("/admin/cases?" + filter)
		if got := browser.Eval[[]string](r.tab, ids); !slices.Equal(got, listed[:1]) {
			t.Errorf("%s lists %v", filter, got)
		}
	}

	r.open("/admin/cases?verdict=unusual")
	r.tab.Click("#list [name=id]")
	r.act(`#list [value="FALSE_POSITIVE"]`, "false positive")
	r.post(trip(61, time.Now())...) // which the operator has not seen
	r.act(`#close-all [value="RESOLVED"]`, "Closed 59 cases, and left 1 case open")
	if open, wrong := r.cases("status=NEW"), r.cases("status=FALSE_POSITIVE"); len(open) != 2 || len(wrong) != 1 {
		t.Errorf("%d cases are open and %d false positives, want 2 and 1", len(open), len(wrong))
	}

	// A takeover that is found late is not swept away with the unusual cases that were on the page.
	r.Do(http.MethodPatch, "/v1/cases/"+listed[0], `{"status": "RESOLVED"}`)
	r.open("/admin/cases")
	r.post(breakIn(70, "203.0.113.70", now.Add(-time.Minute))...)
	r.act(`#close-all [value="RESOLVED"]`, "Closed 1 case, and left 1 case open")
	r.shows("#list", customer(70))
	r.open("/admin/audit")
	r.shows("main", "59 cases", "verdict=unusual")
}

func TestABreakInStandsOutOfARealServersLog(t *testing.T) {
	noise, err := os.ReadFile(testenv.Data(t, "logs/rootly/openssh.log"))
	if err != nil {
		t.Fatal(err)
	}
	const line = "Jan 29 19:%d:00 d2-4-bhs5 sshd[%d]: %s password for ubuntu from 203.0.113.9 port %[2]d ssh2\n"
	log := []byte(strings.TrimSuffix(string(noise), "\n") + "\n")
	for i := range 12 {
		log = fmt.Appendf(log, line, 30+i, 40000+i, "Failed")
	}
	log = fmt.Appendf(log, line, 45, 41000, "Accepted")
	path := filepath.Join(t.TempDir(), "auth.log")
	if err := os.WriteFile(path, log, 0o600); err != nil {
		t.Fatal(err)
	}
	r := start(t, nil, path)
	binary.Eventually(t, "the break-in is found", func() bool { return len(r.cases("verdict=takeover")) > 0 })
	r.open("/admin")
	r.shows("#verdict", "Someone probably got in", "ubuntu")
	r.shows("#background", "need no action")
	r.tab.Review("sshd-overview")
	r.tab.Submit("#verdict .button")
	r.shows(".sign-in", "Password", "d2-4-bhs5", fmt.Sprintf("auth.log, line %d", strings.Count(string(log), "\n")), "SHA256:")
	r.shows("#steps", "sudo passwd -- ubuntu")
	r.tab.Review("sshd-case")
	r.open("/admin/live?outcome=signed_in&app=sshd")
	r.tab.Click("#rows tr:nth-child(2) .opener")
	r.tab.Wait(`document.querySelector(".inside")`)
	r.shows(".inside", "Method", "d2-4-bhs5", "SHA256:", "auth.log, line")
	for name, path := range map[string]string{"live": "live", "incidents": "incidents", "account": "account?name=sshd/ubuntu"} {
		r.open("/admin/" + path)
		r.tab.Review("sshd-" + name)
	}
}
