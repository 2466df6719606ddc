package portal_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
)

func (s *site) makeSessionsRisky() {
	s.editOwner(func(u *account.User) {
		for i := range u.Sessions {
			u.Sessions[i].Risky = true
		}
	})
}

func TestTheProxyChoosesWhatARiskySessionMayDo(t *testing.T) {
	s := start(t)
	owner := s.owner()
	s.makeSessionsRisky()
	owner.Header.Set("X-Forwarded-Proto", "http")
	owner.Header.Set("X-Forwarded-Host", strings.TrimPrefix(s.URL, "http://"))
	verify := func(method, query string, want int) (location string) {
		t.Helper()
		owner.Header.Set("X-Forwarded-Method", method)
		answer := owner.Get("/auth/verify" + query)
		if answer.Status != want || (answer.Header.Get("Remote-User") != "") != (want == http.StatusOK) {
			t.Errorf("%s %s: %s, want %d", method, query, answer, want)
		}
		return answer.Header.Get("Location")
	}
	verify("GET", "", http.StatusOK)
	verify("DELETE", "?risky=read", http.StatusUnauthorized)
	verify("POST", "?risky=allow", http.StatusOK)
	verify("GET", "?risky=confirm", http.StatusUnauthorized)
	verify("GET", "?risky=alow", http.StatusBadRequest)
	verify("POST", "?role=admin", http.StatusForbidden)

	page := owner.Get(verify("POST", "", http.StatusUnauthorized)).Says(http.StatusOK, "Your form was not sent")
	page.SendTo("/account/confirm")
	owner.Get(s.mail("Confirm it's you")).Send().Leads(s.URL + "/")
	verify("POST", "", http.StatusOK)
	verify("GET", "?risky=confirm", http.StatusOK)
}

func TestOnlyTheAppConfirmsARiskySessionOfAnAccountThatHasOne(t *testing.T) {
	s := start(t)
	app := s.enroll(s.owner())
	tab := s.logIn(at(browser.Open(t), home, chrome, "en"), password)
	tab.Review("code-app-forget")
	fill(tab, "#code", app.code(1))
	s.makeSessionsRisky()

	tab.Go(s.URL + "/account/reauth")
	tab.Run(`document.forms[0].action = "/account/confirm"; document.forms[0].noValidate = true`)
	fill(tab)
	tab.Go(s.mail("Confirm it's you"))
	fill(tab)
	tab.Go(s.URL + "/account/interval")
	wantHeading(t, tab, "Confirm it's you")

	tab.Go(s.URL + "/account/reauth?done=form-not-sent&next=/account/interval")
	tab.Review("reauth-app")
	fill(tab, "#current", password, "#code", app.recovery[0])
	if heading := tab.Text("h1"); strings.Contains(heading, "Confirm") {
		t.Errorf("the session is still risky: %s", tab.Text("main"))
	}
}
