package portal_test

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/sqlstore"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

const (
	adaptive    = "KNOCKWATCH_RISK_MODEL=adaptive"
	newPassword = "a wholly other phrase"
)

// authenticator is an authenticator app that has been enrolled.
type authenticator struct {
	t        *testing.T
	key      string
	recovery []string
}

// code returns the code that many 30-second steps from now. Each works once, and steps -1 to 1 are accepted.
func (a *authenticator) code(steps int) string {
	code, err := totp.GenerateCode(a.key, time.Now().Add(time.Duration(steps)*30*time.Second))
	if err != nil {
		a.t.Fatal(err)
	}
	return code
}

// enroll sets up an authenticator app in c's session, using the current step's code.
func (s *site) enroll(c *portaltest.Client) *authenticator {
	s.t.Helper()
	c.Get("/account/totp").Send("current", password).Leads("/account/totp/app")
	form := c.Get("/account/totp/app")
	key := regexp.MustCompile(`id="key">([^<]+)`).FindStringSubmatch(form.Body)[1]
	a := &authenticator{t: s.t, key: strings.ReplaceAll(key, " ", "")}
	codes := form.Send("code", a.code(0)).Says(http.StatusOK, "recovery codes")
	a.recovery = strings.Fields(regexp.MustCompile(`id="codes">([^<]+)`).FindStringSubmatch(codes.Body)[1])
	return a
}

// client returns a new browser at an IP address.
func (s *site) client(address string) *portaltest.Client { return portaltest.New(s.t, s.URL, address) }

// copyDevice returns a new browser that holds a copy of c's device cookie.
func (s *site) copyDevice(c *portaltest.Client, address string) *portaltest.Client {
	copied := s.client(address)
	site, _ := url.Parse(s.URL)
	for _, cookie := range c.HTTP.Jar.Cookies(site) {
		if cookie.Name == "knockwatch_device" {
			copied.HTTP.Jar.SetCookies(site, []*http.Cookie{cookie})
		}
	}
	return copied
}

// logInWithMailedCode signs in, and fails the test unless a mailed code is asked for.
func (s *site) logInWithMailedCode(c *portaltest.Client, password string) {
	s.t.Helper()
	c.LogIn(email, password).Leads("/auth/code")
	c.Get("/auth/code").Send("code", s.mail("Your sign-in code")).Leads("/account")
}

// waitForMail waits for a mail to that address that contains the text.
func (s *site) waitForMail(to, text string) {
	s.t.Helper()
	binary.Eventually(s.t, "a mail to "+to+" says "+text, func() bool {
		names, _ := filepath.Glob(filepath.Join(s.Dir, "knockwatch.db.mail", "*.txt"))
		for _, name := range names {
			mail, _ := os.ReadFile(name)
			if strings.HasPrefix(string(mail), "To: "+to) && strings.Contains(string(mail), text) {
				return true
			}
		}
		return false
	})
}

// editOwner changes the stored user. Tests use it to age things, since they cannot move the program's clock.
func (s *site) editOwner(edit func(*account.User)) {
	s.t.Helper()
	backend, err := sqlstore.OpenSQLite(s.t.Context(), filepath.Join(s.Dir, "knockwatch.db"))
	if err != nil {
		s.t.Fatal(err)
	}
	defer backend.Close()
	err = store.New(backend, time.Now).Update(s.t.Context(), func(tx *store.Tx) error {
		key := "user/" + login.Hash("user", email)
		u, _ := store.Get[account.User](tx, key)
		edit(u)
		store.Put(tx, key, u, store.Options{List: "users", Sort: email})
		return nil
	})
	if err != nil {
		s.t.Fatal(err)
	}
}

func TestLinkRequestsFromASharedAddressDoNotShutOutTheOwner(t *testing.T) {
	s := start(t, "KNOCKWATCH_PORTAL_SIGNUP=open")
	s.owner()
	neighbor := s.client(home)
	for i := range 40 {
		neighbor.Get("/auth/forgot").Send("email", fmt.Sprintf("other%d@example.com", i))
	}
	owner := s.client(home)
	owner.Get("/auth/unlock").Send("email", email).Says(http.StatusOK, "a link is on its way")
	owner.Get(s.mail("Let this browser in")).Send().Leads("/login?done=admit")
	owner.Get("/auth/forgot").Send("email", email).Says(http.StatusOK, "a link is on its way")
	owner.Get(s.mail("Choose a new password")).Send("password", newPassword).Leads("/login?done=reset")
	// Sign-up mails any address, so its limit stays strict.
	neighbor.Get("/auth/signup").Send("email", "new@example.com").Says(http.StatusTooManyRequests, "too often")
}

func TestAfterRecoveryTheThiefHasNothingThatVouches(t *testing.T) {
	useLink := func(owner *portaltest.Client, link string) {
		form := owner.Get(link)
		form.Send("password", password).Says(http.StatusUnprocessableEntity, "used before")
		form.Send("password", newPassword).Leads("/login?done=reset")
		owner.LogIn(email, newPassword).Leads("/account")
	}
	for name, recoverAccount := range map[string]func(*site, *portaltest.Client){
		"forced reset": func(s *site, owner *portaltest.Client) { useLink(owner, s.user("reset", email)) },
		"mailed reset": func(s *site, owner *portaltest.Client) {
			owner.Get("/auth/forgot").Send("email", email)
			useLink(owner, s.mail("Choose a new password"))
		},
		"this wasn't me": func(s *site, owner *portaltest.Client) {
			// The owner picks a login other than the thief's, which must make no difference.
			attempts := binary.All[login.Event](s.Server, "/v1/attempts")
			owner.Get("/account/disown?attempt=" + attempts[len(attempts)-1].ID).Send().Leads("/account/password")
			owner.Get("/account/password").Send("current", password, "password", newPassword).Leads("/account?done=password")
		},
	} {
		for _, model := range []string{"points", "adaptive"} {
			t.Run(name+" under "+model, func(t *testing.T) {
				s := start(t, "KNOCKWATCH_RISK_MODEL="+model)
				owner, thief := s.owner(), s.client(abroad)
				s.logInWithMailedCode(thief, password)
				recoverAccount(s, owner)
				owner.Get("/account/password").Send("current", newPassword, "password", password).Says(http.StatusUnprocessableEntity, "used before")

				// Suppose that the thief learns the new password too.
				thief.LogIn(email, newPassword).Leads("/auth/code")
				s.mail("Your sign-in code")
				s.logInWithMailedCode(s.client(home), newPassword)
				s.client(abroad).LogIn(email, newPassword).Leads("/auth/code")
			})
		}
	}
}

func TestALostPhoneLosesItsTrust(t *testing.T) {
	t.Run("remove-2fa", func(t *testing.T) {
		s := start(t)
		phone := s.owner()
		s.enroll(phone)
		s.user("remove-2fa", email)
		phone.LogIn(email, password).Leads("/auth/code")
		s.waitForMail(email, "removed the authenticator app")
	})
	t.Run("recovery code", func(t *testing.T) {
		s := start(t)
		phone, laptop := s.owner(), s.client(home)
		app := s.enroll(phone)
		laptop.LogIn(email, password).Leads("/auth/code")
		laptop.Get("/auth/code").Send("code", app.recovery[0]).Leads("/account")
		if phone.SignedIn() {
			t.Error("the phone is still signed in")
		}
		s.copyDevice(phone, home).LogIn(email, password).Leads("/auth/code")
		s.copyDevice(laptop, home).LogIn(email, password).Leads("/account")
		s.waitForMail(email, "recovery code was")
	})
}

func TestAnAccountWithNoHistoryAsksAnUnknownDevice(t *testing.T) {
	s := start(t, adaptive)
	owner := s.client(home)
	owner.Get(s.user("add", email)).Send("password", password).Leads("/login?done=reset")
	s.client(abroad).LogIn(email, password).Leads("/auth/code")
	owner.LogIn(email, password).Leads("/account") // it has opened the link
}

func TestARiskySessionOnlyReads(t *testing.T) {
	s := start(t)
	owner := s.owner()
	s.user("role", email, "admin")
	s.makeSessionsRisky()
	page := owner.Get("/admin/users").Says(http.StatusOK, email)
	form := []string{"email", "thief@example.com", "role", "admin", "current", password, "password", newPassword, "ask", "never", "ip", abroad}
	for _, path := range []string{
		"/admin/invitations", "/admin/users", "/admin/tokens", "/admin/blocks", "/account/password", "/account/interval", "/account/totp",
		"/account/disown", "/account/review", "/account/sessions/end", "/account/devices/forget",
	} {
		answer := page.SendTo(path, form...)
		if !strings.HasPrefix(answer.Header.Get("Location"), "/account/reauth") {
			t.Errorf("a risky session is not asked to confirm: %s", answer)
		}
	}
	// The password is not enough, because it is all that the session has shown so far.
	owner.Get("/account/reauth").Send("current", password).Says(http.StatusUnprocessableEntity, "first confirm it's you")
	if strings.Contains(s.user("list"), "thief") || s.blocklist() != "" {
		t.Fatal("a risky session changed something")
	}
	page.SendTo("/account/confirm")
	owner.Get(s.mail("Confirm it's you")).Send()
	owner.Get("/admin/users").SendTo("/admin/invitations", "email", "bob@example.com", "role", "admin").Says(http.StatusOK, "invitation is ready")
}

func TestAccessChangesNeedRecentProofAndAreMailedToAdmins(t *testing.T) {
	s := start(t)
	owner := s.owner()
	app := s.enroll(owner)
	s.user("role", email, "admin")
	s.user("add", "second@example.com", "--role", "admin")
	s.waitForMail(email, "add user: second@example.com")
	s.Run("token", "create", "from a shell", "--scope", "read")
	s.waitForMail("second@example.com", "from a shell")

	s.editOwner(func(u *account.User) { u.Sessions[0].ProvedAt = time.Now().Add(-time.Hour) })
	page := owner.Get("/admin/users").Says(http.StatusOK, `<select id="role" name="role"><option value="user" selected>`)
	for _, path := range []string{
		"/admin/users", "/admin/users/reset", "/admin/invitations", "/admin/invitations/withdraw", "/admin/tokens", "/admin/tokens/revoke",
		"/admin/incidents/x/reset",
	} {
		page.SendTo(path, "back", "/admin/users", "email", "second@example.com", "do", "delete").Leads("/account/reauth?next=%2Fadmin%2Fusers")
	}
	page.SendTo("/admin/blocks", "back", "/admin/blocks", "ip", abroad).Leads("/admin/blocks")

	reauth := owner.Get("/account/reauth?next=/admin/users")
	reauth.Send("current", "a wrong guess", "code", app.code(1)).Says(http.StatusUnprocessableEntity, "not your current password")
	reauth.Send("current", password, "code", "wrong").Says(http.StatusUnprocessableEntity, "not right")
	if mfa := s.latest().MFA; mfa != login.MFAFailed {
		t.Errorf("the wrong code is recorded as %q", mfa)
	}
	reauth.Send("current", password, "code", app.code(1)).Leads("/admin/users")
	owner.Get("/admin/users").SendTo("/admin/users", "back", "/admin/users", "email", "second@example.com", "do", "delete").Leads("/admin/users")
	s.waitForMail(email, "delete: second@example.com")
	s.waitForMail("second@example.com", "no longer an admin")
}

func TestAPlantedDeviceCookieGainsNothing(t *testing.T) {
	for name, use := range map[string]func(*site, *portaltest.Client, *authenticator){
		"a code": func(_ *site, shared *portaltest.Client, app *authenticator) {
			shared.LogIn(email, password).Leads("/auth/code")
			shared.Get("/auth/code").Send("code", app.code(1)).Leads("/account")
		},
		"a link": func(s *site, shared *portaltest.Client, _ *authenticator) {
			shared.Get("/auth/unlock").Send("email", email)
			shared.Get(s.mail("Let this browser in")).Send().Leads("/login?done=admit")
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t)
			app := s.enroll(s.owner())
			shared := s.client(home)
			shared.Get("/login")
			thief := s.copyDevice(shared, home)
			use(s, shared, app)
			thief.LogIn(email, password).Leads("/auth/code")
			s.Do(http.MethodPost, "/v1/locks", `{"app": "portal", "user": "`+email+`"}`)
			thief.LogIn(email, password).Says(http.StatusUnauthorized, refused)
			if answer := s.copyDevice(shared, home).LogIn(email, password); answer.Status != http.StatusSeeOther {
				t.Errorf("the owner's browser is locked out: %s", answer)
			}
		})
	}
	t.Run("enrolling", func(t *testing.T) {
		s := start(t)
		owner := s.owner()
		thief := s.copyDevice(owner, home)
		s.enroll(owner)
		thief.LogIn(email, password).Leads("/auth/code")
		s.copyDevice(owner, home).LogIn(email, password).Leads("/account")
	})
}

func TestAccountsThatShareABrowserEachKeepTheirTrust(t *testing.T) {
	s := start(t)
	shared := s.owner()
	s.enroll(shared)
	shared.Get(s.user("invite", "bob@example.com")).Send("password", password).Leads("/account")
	shared.Get("/auth/logout").Send()
	shared.LogIn(email, password).Leads("/account")
}

func TestDoNotRememberThisBrowser(t *testing.T) {
	for _, page := range []string{"login", "code"} {
		t.Run("on the "+page+" page", func(t *testing.T) {
			s := start(t)
			app := s.enroll(s.owner())
			forget := map[string]string{page: "1"}
			library := s.client(home)
			library.Get("/login").Send("email", email, "password", password, "forget", forget["login"]).Leads("/auth/code")
			answer := library.Get("/auth/code").Send("code", app.code(1), "forget", forget["code"])
			answer.Leads("/account")
			for _, cookie := range (&http.Response{Header: answer.Header}).Cookies() {
				if cookie.Name == "knockwatch_session" && cookie.MaxAge != 0 {
					t.Errorf("the session's cookie outlives the browser: %s", cookie)
				}
			}
			library.Get("/auth/logout").Send()
			library.LogIn(email, password).Leads("/auth/code")
			s.Do(http.MethodPost, "/v1/locks", `{"app": "portal", "user": "`+email+`"}`)
			library.LogIn(email, password).Says(http.StatusUnauthorized, refused)
		})
	}
}

func TestCommonPasswordsAreRefused(t *testing.T) {
	s := start(t)
	form := s.client(home).Get(s.user("invite", email))
	for _, common := range []string{"liverpool123", "princess1234"} {
		form.Send("password", common).Says(http.StatusUnprocessableEntity, "too easy to guess")
	}
}

func TestAnOwnerWithAnAppCanSignInAbroadWithoutAnAlert(t *testing.T) {
	s := start(t, adaptive)
	owner := s.owner()
	app := s.enroll(owner)
	laptop := s.client(vpn)
	laptop.Header.Set("User-Agent", firefox)
	laptop.Header.Set("Accept-Language", "ru")
	laptop.LogIn(email, "a typing mistake").Says(http.StatusUnauthorized, refused)
	laptop.LogIn(email, password).Leads("/auth/code")
	if score := s.latest().Score; score < 80 {
		t.Fatalf("the score is %d, which would not have been denied anyway", score)
	}
	owner.Get("/account").Says(http.StatusOK, "Was this you?")
	laptop.Get("/auth/code").Send("code", app.code(1)).Leads("/account")
	for _, c := range []*portaltest.Client{owner, laptop} {
		if page := c.Get("/account").Says(http.StatusOK, "Security grade A"); strings.Contains(page.Body, "Was this you?") {
			t.Errorf("there is an alert: %s", page)
		}
	}
}
