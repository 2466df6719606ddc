package portal_test

import (
	"net/http"
	"net/url"
	"testing"
)

func TestACopiedDeviceCookieDoesNotSurviveARecovery(t *testing.T) {
	for path, fields := range map[string][]string{
		"/account/password": {"password", newPassword},
		"/account/reauth":   nil,
		"/account/recovery": nil,
		"/account/totp/off": nil,
	} {
		t.Run(path, func(t *testing.T) {
			s := start(t)
			owner := s.owner()
			app := s.enroll(owner)
			thief := s.copyDevice(owner, home)
			thief.LogIn(email, password).Leads("/account")

			owner.Get(path).Send(append(fields, "current", password, "code", app.recovery[0])...)
			current := password
			if fields != nil {
				current = newPassword
			}
			thief.LogIn(email, current).Leads("/auth/code")
			s.copyDevice(owner, home).LogIn(email, current).Leads("/account")
		})
	}
}

func TestAStolenLoginCookieDoesNotBringTheDevicesTrust(t *testing.T) {
	s := start(t)
	owner := s.owner()
	s.enroll(owner)
	thief := s.client(home)
	site, _ := url.Parse(s.URL)
	for _, cookie := range owner.HTTP.Jar.Cookies(site) {
		if cookie.Name == "knockwatch_session" {
			thief.HTTP.Jar.SetCookies(site, []*http.Cookie{cookie})
		}
	}
	thief.Get("/account/password").Send("current", password, "password", newPassword).Leads("/account?done=password")
	s.copyDevice(thief, home).LogIn(email, newPassword).Leads("/auth/code")
}
