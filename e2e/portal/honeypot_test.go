package portal_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/accessibility"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/cdproto/runtime"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

const trap = `document.querySelector("[data-timestamp]")`

func TestBotsAreTrapped(t *testing.T) {
	s := start(t)
	s.owner()
	first := browser.Open(t)
	for i, script := range []string{
		trap + `.getAttribute("data-timestamp")`,
		trap + `.dataset.timestamp`,
		trap + `.attributes["data-timestamp"].value`,
		trap + `.focus()`,
		`document.querySelectorAll("*").forEach(e => e.click?.())`,
		`document.querySelectorAll("form *").forEach(e => e.dispatchEvent(new MouseEvent("click", {bubbles: true})))`,
	} {
		address := fmt.Sprintf("203.0.113.%d", i+1)
		bot := at(first.Stranger(), address, chrome, "en")
		bot.Go(s.URL + "/login")
		if strings.Contains(script, `"*"`) {
			bot.Leave(func() { bot.Run(script) }) // it clicks the links too
		} else {
			bot.Run(script)
		}
		binary.Eventually(t, "the address is blocked after "+script, func() bool { return strings.Contains(s.blocklist(), address) })
		s.logIn(bot, password).WaitText(refused)
	}
	if n := len(s.Incidents("rule=bot_trapped")); n != 6 {
		t.Errorf("%d bot_trapped incidents, want 6", n)
	}

	// A private address is never blocked, and still the login fails.
	bot := at(first, "10.0.0.7", chrome, "en")
	bot.Go(s.URL + "/login")
	bot.Run(trap + `.click()`)
	fill(bot, "#email", email, "#password", password)
	bot.WaitText(refused)
}

func TestATrappedBotLosesItsSession(t *testing.T) {
	s := start(t)
	s.owner()
	bot := at(browser.Open(t), home, chrome, "en")
	bot.Go(s.URL + "/login")
	signedIn := s.logIn(at(bot.Sibling(), home, chrome, "en"), password)
	wantHeading(t, signedIn, "Your account")
	bot.Run(trap + ".click()")
	signedIn.Wait(`location.pathname === "/login"`)
	binary.Eventually(t, "the address is blocked", func() bool { return strings.Contains(s.blocklist(), home) })
	// Others may share the address, so a device that the account knows gets in with a code.
	wantHeading(t, s.logIn(signedIn, password), "Check your email")
}

// asExtension runs a script as a browser extension would: on the page's elements, but
// in an isolated world.
func asExtension(t *testing.T, tab *browser.Tab, script string) string {
	t.Helper()
	frame := browser.Call(tab, page.GetFrameTree, struct{}{}).FrameTree.Frame.ID
	world := browser.Call(tab, page.CreateIsolatedWorld, page.CreateIsolatedWorldParams{FrameID: frame}).ExecutionContextID
	result := browser.Call(tab, runtime.Evaluate, runtime.EvaluateParams{Expression: script, ContextID: world})
	if result.ExceptionDetails != nil {
		t.Fatal(result.ExceptionDetails)
	}
	return string(result.Result.Value)
}

func TestPeopleAreNeverBlocked(t *testing.T) {
	s := start(t)
	s.owner()
	first := browser.Open(t)
	const fillAll = `document.querySelectorAll("input:not([type=hidden])").forEach(e => { e.click(); e.focus(); e.value = "filled";
		for (const type of ["keydown", "input", "change"]) e.dispatchEvent(new Event(type, {bubbles: true})) })`
	const touchAll = `document.querySelectorAll("form *").forEach(e => { e.getAttributeNames().forEach(n => e.getAttribute(n)); ({...e.dataset});
		e.focus(); if (e.type === "button") e.click() })`
	// All are in the honeypot's band. Those without a clean proof are asked for a code.
	for _, person := range []struct {
		name, reaches string
		does          func(*browser.Tab)
	}{
		{"keyboard", "Your account", func(tab *browser.Tab) {
			for range 12 {
				tab.Press(browser.TabKey)
				if browser.Eval[bool](tab, `!!document.activeElement.closest("[inert]")`) {
					t.Error("the keyboard reaches the honeypot")
				}
			}
		}},
		{"password manager", "Check your email", func(tab *browser.Tab) { asExtension(t, tab, fillAll) }},
		{"password manager in the page", "Check your email", func(tab *browser.Tab) { tab.Run(fillAll) }},
		{"extension", "Check your email", func(tab *browser.Tab) { asExtension(t, tab, touchAll) }},
		{"extension in the page", "Check your email", func(tab *browser.Tab) { tab.Run(touchAll + "\n//# sourceURL=chrome-extension://abc/content.js") }},
		{"accessibility checker", "Your account", func(tab *browser.Tab) { tab.Violations() }},
		{"IPv4, then IPv6", "Your account", func(tab *browser.Tab) { at(tab, "2001:4860:4860::8844", chrome, "en") }},
		{"no scripts", "Check your email", func(tab *browser.Tab) { tab.NoScripts(); tab.Go(s.URL + "/login") }},
	} {
		tab := at(first.Stranger(), abroad, chrome, "en")
		tab.Go(s.URL + "/login")
		person.does(tab)
		tab.Type("#email", email)
		tab.Type("#password", password)
		tab.Leave(func() { tab.Press(browser.Enter) })
		if got, d := tab.Text("h1"), s.latest().Decision; got != person.reaches || !d.Challenged {
			t.Errorf("%s: reached %q with %+v, want %q", person.name, got, d, person.reaches)
		}
	}

	plain := portaltest.New(t, s.URL, abroad)
	plain.LogIn(email, password).Leads("/auth/code")
	s.wantLatest(35, login.AskMFA)
	if plain.SignedIn() {
		t.Error("a plain client is signed in")
	}
	if list, trapped := s.blocklist(), s.Incidents("rule=bot_trapped"); list != "" || len(trapped) != 0 {
		t.Errorf("blocked %q, with incidents %+v", list, trapped)
	}
}

func TestHoneypotChangesAndIsHidden(t *testing.T) {
	s := start(t)
	tab := browser.Open(t)
	tab.Go(s.URL + "/login")
	name, timestamp := asExtension(t, tab, trap+".name"), asExtension(t, tab, trap+".dataset.timestamp")
	binary.Eventually(t, "the attribute changes", func() bool { return asExtension(t, tab, trap+".dataset.timestamp") != timestamp })
	tab.Go(s.URL + "/login")
	if asExtension(t, tab, trap+".name") == name {
		t.Errorf("the name is %s again", name)
	}
	if browser.Eval[bool](tab, trap+".checkVisibility()") {
		t.Error("the honeypot can be seen")
	}
	// A screen reader does not get it even where a stylesheet shows what is hidden.
	for _, style := range []string{"", "block"} {
		tab.Run(fmt.Sprintf(`%s.parentElement.style.setProperty("display", %q, "important")`, trap, style))
		var controls []string
		for _, node := range browser.Call(tab, accessibility.GetFullAXTree, accessibility.GetFullAXTreeParams{}).Nodes {
			if role := string(node.Role.Value); !node.Ignored && (role == `"button"` || role == `"textbox"`) {
				controls = append(controls, string(node.Name.Value))
			}
		}
		if got, _ := json.Marshal(controls); len(controls) != 4 || strings.Contains(string(got), `\"\"`) {
			t.Errorf("a screen reader gets %s, want two fields and two buttons with names", got)
		}
	}
}

func TestAnotherSiteCannotGetItsVisitorsBlocked(t *testing.T) {
	s := start(t)
	visitor := at(browser.Open(t), abroad, chrome, "en")
	visitor.Go(s.URL + "/login")
	// The other site even has a triggered proof and a CSRF token that are the visitor's own.
	visitor.Run(`navigator.sendBeacon = () => {}; ` + trap + `.click()`)
	fields := browser.Eval[string](visitor, `[...document.querySelectorAll("input[type=hidden]")].map(e => e.outerHTML).join("")`)
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `<!doctype html><main><form method="post" action="%s%s">%s<button type="submit">Win</button></form></main>`, s.URL, r.URL.Path, fields)
	}))
	defer other.Close()
	visitor.Go(other.URL + "/login")
	fill(visitor)
	visitor.WaitText("This form had expired")
	if status := browser.Eval[int](visitor, `performance.getEntriesByType("navigation")[0].responseStatus`); status != http.StatusForbidden {
		t.Errorf("status %d", status)
	}
	visitor.Go(other.URL + "/")
	visitor.Run(fmt.Sprintf(`fetch(%q, {method: "POST", mode: "no-cors", credentials: "include", body: new URLSearchParams(new FormData(document.forms[0]))})
		.catch(() => {})`, s.URL+"/auth/trap"))
	visitor.Problems() // the browser may say that it withheld the answer
	if list, attempts := s.blocklist(), binary.All[login.Event](s.Server, "/v1/attempts"); list != "" || len(attempts) != 0 {
		t.Errorf("blocked %q, with %d attempts", list, len(attempts))
	}
}
