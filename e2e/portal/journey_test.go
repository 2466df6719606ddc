package portal_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

func TestSignUpAndEveryBand(t *testing.T) {
	s := start(t, "KNOCKWATCH_PORTAL_SIGNUP=open")
	owner := at(browser.Open(t), home, chrome, "en")
	owner.Go(s.URL + "/account")
	owner.Review("login")
	owner.Submit(`a[href="/auth/signup"]`)
	fill(owner, "#email", email)
	wantHeading(t, owner, "Check your email")
	owner.Go(s.mail("Create your account"))
	fill(owner, "#password", "password12345")
	owner.WaitText("too easy to guess")
	owner.Review("join")
	fill(owner, "#password", password)
	wantHeading(t, owner, "Your account")
	owner.Submit("nav button")
	owner.WaitText("You are signed out")

	wantHeading(t, s.logIn(owner, password), "Your account")
	s.wantLatest(0, login.Allow)

	// The honeypot lets a real browser through the second band without a code.
	wantHeading(t, s.logIn(at(owner.Stranger(), abroad, chrome, "en"), password), "Your account")
	s.wantLatest(35, login.Allow)

	// The lock comes before the third band only because passing that would teach the gate.
	thief := s.logIn(at(owner.Stranger(), vpn, firefox, "ru"), password)
	thief.WaitText(refused)
	thief.Review("refused")
	s.wantLatest(80, login.Deny)
	if n := len(s.Incidents("rule=risky_login")); n != 1 {
		t.Errorf("%d risky_login incidents", n)
	}

	// The owner's page, open all along, shows it.
	owner.WaitText("We stopped an unusual sign-in")
	owner.WaitText("Locked against strangers")
	owner.WaitText("an unusual place or network; a hidden location, as with a VPN; a different browser; a different language.")
	owner.WaitText("United States · last signed in")
	owner.Review("account-alerts")

	// The lock refuses even a harmless new browser, but not the owner's.
	laptop := s.logIn(at(owner.Stranger(), home, chrome, "en"), password)
	laptop.WaitText(refused)
	owner.Submit("nav button")
	wantHeading(t, s.logIn(owner, password), "Your account")
	laptop.Submit(`a[href="/auth/unlock"]`)
	fill(laptop, "#email", email)
	laptop.Go(s.mail("Let this browser in"))
	fill(laptop)
	wantHeading(t, s.logIn(laptop, password), "Your account")

	s.Do(http.MethodDelete, "/v1/locks/portal/"+email, "")
	traveller := s.logIn(at(owner.Stranger(), vpn, firefox, "en"), password)
	wantHeading(t, traveller, "Check your email")
	s.wantLatest(75, login.AskMFA)
	traveller.Review("mailed-code")
	fill(traveller, "#code", s.mail("Your sign-in code"))
	wantHeading(t, traveller, "Your account")
	traveller.Submit(`a[href="/account/history"]`)
	traveller.WaitText("Signed in with a code")
	traveller.Review("history")
}

func TestAuthenticatorApp(t *testing.T) {
	s := start(t)
	s.owner()
	tab := s.logIn(at(browser.Open(t), home, chrome, "en"), password)
	tab.WaitText("Could be safer")
	tab.Submit(`#standing a[href="/account/totp"]`)
	fill(tab, "#current", password)
	tab.Review("totp-app")
	code := func(ahead time.Duration, key string) string {
		code, err := totp.GenerateCode(key, time.Now().Add(ahead))
		if err != nil {
			t.Fatal(err)
		}
		return code
	}
	key := strings.ReplaceAll(tab.Text("#key"), " ", "")
	first := code(0, key)
	fill(tab, "#code", first)
	recovery := strings.Fields(tab.Text("#codes"))
	tab.Review("recovery-codes")
	tab.Submit(`main a[href="/account"]`)
	tab.WaitText("Well protected")
	tab.Review("account")

	phone := s.logIn(at(tab.Stranger(), home, chrome, "en"), password)
	wantHeading(t, phone, "Enter the code from your app")
	s.wantLatest(0, login.AskMFA)
	fill(phone, "#code", first)
	phone.WaitText("has been used already")
	phone.Review("totp-code")
	fill(phone, "#code", code(30*time.Second, key))
	wantHeading(t, phone, "Your account")

	lost := s.logIn(at(tab.Stranger(), home, chrome, "en"), password)
	lost.Click("summary")
	lost.Type("#recovery", strings.ToUpper(recovery[3]))
	lost.Submit("details button")
	lost.WaitText("9 left")
}

func TestThisWasNotMe(t *testing.T) {
	s := start(t)
	elsewhere := s.owner()
	owner := s.logIn(at(browser.Open(t), home, chrome, "en"), password)
	thief := s.logIn(at(owner.Stranger(), abroad, firefox, "en"), password)
	wantHeading(t, thief, "Your account")

	owner.WaitText("Someone signed in from somewhere unusual")
	owner.WaitText("Needs your attention")
	owner.Submit("#alerts a.danger")
	owner.Review("disown")
	fill(owner)
	wantHeading(t, owner, "Now choose a new password")
	if elsewhere.SignedIn() {
		t.Error("another session goes on")
	}
	thief.Wait(`location.pathname === "/login"`) // its open page finds out by itself
	s.logIn(thief, password).WaitText("This password has to be replaced")

	owner.Go(s.URL + "/account")
	fill(owner, "#current", password, "#password", "a wholly other phrase")
	owner.WaitText("Your password is changed")
	if n := owner.Count("#devices li") + owner.Count("#sessions li"); n != 2 {
		t.Errorf("%d devices and sessions, want this browser twice", n)
	}
	portaltest.New(t, s.URL, home).LogIn(email, password).Says(http.StatusUnauthorized, refused)
}

func TestDuePasswordChange(t *testing.T) {
	s := start(t)
	s.owner()
	tab := s.logIn(at(browser.Open(t), home, chrome, "en"), password)
	tab.Submit(`a[href="/account/interval"]`)
	tab.Review("interval")
	fill(tab, "#days", "30", "#current", password)
	tab.WaitText("The next is due")
	tab.Submit("nav button")

	s.editOwner(func(u *account.User) { u.PasswordAt = u.PasswordAt.AddDate(0, 0, -31) })

	tab.Go(s.URL + "/login?next=/account/history")
	fill(tab, "#email", email, "#password", password)
	wantHeading(t, tab, "Time for a new password")
	tab.Review("password-due")
	fill(tab, "#current", password, "#password", "a wholly other phrase")
	wantHeading(t, tab, "Sign-in history")
}
