package portal_test

import (
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

// The adaptive model learns from the thief's first login, and finds the second usual.
func TestSigningInTwiceCannotEnrollAFactor(t *testing.T) {
	s := start(t, "KNOCKWATCH_RISK_MODEL=adaptive", "KNOCKWATCH_RISK_MFA=101", "KNOCKWATCH_RISK_DENY=101")
	s.owner()
	tab := s.logIn(at(browser.Open(t), abroad, firefox, "en"), password)
	first := s.latest()
	tab.Submit("nav button")
	s.logIn(tab, password)
	if second := s.latest(); !first.Abnormal || second.Abnormal {
		t.Fatalf("the logins were judged %+v and %+v", first, second)
	}
	tab.Go(s.URL + "/account/totp")
	tab.Review("totp-risky")
	tab.Run(`document.forms[0].action = "/account/totp"; document.forms[0].insertAdjacentHTML("beforeend", '<input name="current">')`)
	fill(tab, "[name=current]", password)
	tab.WaitText("first confirm it's you")

	// Whoever can read the account's mail may continue.
	fill(tab)
	tab.Go(s.mail("Confirm it's you"))
	tab.Review("confirm")
	fill(tab)
	tab.Submit(`#settings a[href="/account/totp"]`)
	tab.Review("totp")
	fill(tab, "#current", password)
	wantHeading(t, tab, "Set up your app")
}

func TestRevokingAndDismissing(t *testing.T) {
	s := start(t)
	laptop := s.owner()
	tab := s.logIn(at(browser.Open(t), home, chrome, "en"), password)
	tab.Submit("#sessions button")
	tab.WaitText("That browser is signed out")
	if laptop.SignedIn() {
		t.Error("the session goes on")
	}
	laptop.LogIn(email, password).Leads("/account")
	tab.Go(s.URL + "/account")
	tab.Submit("#devices li:not(:has(.badge)) button")
	s.logIn(at(tab.Stranger(), vpn, firefox, "ru"), "a wrong guess") // locks the account
	if laptop.SignedIn() || laptop.LogIn(email, password).Status != 401 || s.latest().Action != login.Deny {
		t.Errorf("a removed device is still known: %+v", s.latest())
	}

	// What a stranger sends is shown as text.
	stranger := portaltest.New(t, s.URL, abroad)
	stranger.Header.Set("User-Agent", "<img src=x onerror=alert(1)>")
	stranger.Get("/login").Send("email", email, "password", "a wrong guess", "from", "https://<b>news.example")
	tab.WaitText(abroad)
	if tab.Count("main img, main b") != 0 || tab.Count("#alerts li") != 3 {
		t.Errorf("the page shows:\n%s", tab.Text("main"))
	}
	tab.Submit("#alerts footer button")
	if n := tab.Count("#alerts li"); n != 0 {
		t.Errorf("%d alerts are left", n)
	}
}

// The pages that no other test passes through.
func TestTheRemainingPagesAreAccessible(t *testing.T) {
	s := start(t)
	tab := at(browser.Open(t), home, chrome, "en")
	binary.Eventually(t, "the link is printed", func() bool { return linkPath.MatchString(s.Output()) })
	setup := s.URL + linkPath.FindString(s.Output())
	tab.Go(setup)
	tab.Review("setup")
	fill(tab, "#email", email, "#password", password)
	for _, path := range []string{"/account/password", "/account/recovery", "/account/totp/off", "/account/reauth", "/auth/logout", "/auth/signup", "/auth/forgot"} {
		tab.Go(s.URL + path)
		tab.Review(path[strings.LastIndex(path, "/")+1:])
	}
	fill(tab, "#email", email)
	tab.WaitText("no mail server yet")
	tab.Review("sent")
	tab.Go(setup)
	wantHeading(t, tab, "This link no longer works")
	tab.Review("expired")
}

func TestLinksFromAShellLeadToTheRunningServer(t *testing.T) {
	s := start(t) // on a port that only its own flag names
	if link := s.user("invite", email); !strings.HasPrefix(link, s.URL+"/auth/invite?") {
		t.Errorf("%s does not lead to %s", link, s.URL)
	}
	s.Env = append(s.Env, "KNOCKWATCH_URL=https://login.example.com")
	if link := s.user("invite", email); !strings.HasPrefix(link, "https://login.example.com/auth/invite?") {
		t.Errorf("%s does not lead to the configured url", link)
	}
}
