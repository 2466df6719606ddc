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

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

func TestNoPageRevealsWhetherANameExistsOrIsLocked(t *testing.T) {
	s := start(t, "KNOCKWATCH_PORTAL_SIGNUP=open", "KNOCKWATCH_RISK_FAILURE_BUDGET=1")
	s.owner()
	const nobody = "nobody@example.com"
	c, random := portaltest.New(t, s.URL, home), regexp.MustCompile(`<span hidden inert.*</span>`)
	shown := func(path, name, password string) string {
		answer := c.Get(path).Send("email", name, "password", password)
		return fmt.Sprint(answer.Status, answer.Header["Set-Cookie"], strings.ReplaceAll(random.ReplaceAllString(answer.Body, ""), name, "NAME"))
	}
	for _, path := range []string{"/auth/forgot", "/auth/unlock", "/auth/signup"} {
		if known, unknown := shown(path, email, ""), shown(path, nobody, ""); known != unknown || !strings.Contains(known, "Check your email") {
			t.Errorf("%s tells them apart:\n%s\n%s", path, known, unknown)
		}
	}
	wrong := shown("/login", email, "a wrong guess")
	for _, try := range []struct {
		name   string
		action login.Action
	}{{nobody, login.Allow}, {nobody, login.Deny}, {email, login.Deny}} {
		if got := shown("/login", try.name, password); got != wrong {
			t.Errorf("%v:\n%s\nand a wrong password:\n%s", try, got, wrong)
		}
		s.wantLatest(0, try.action)
	}
}

func TestEveryChangeNeedsACSRFTokenAndTheRightOrigin(t *testing.T) {
	s := start(t)
	owner := s.owner()
	others := portaltest.New(t, s.URL, home).Get("/login").Form.Get("csrf")
	for _, path := range []string{
		"/login", "/auth/code", "/auth/logout", "/auth/forgot", "/auth/unlock", "/account/password", "/account/interval", "/account/totp",
		"/account/totp/off", "/account/recovery", "/account/reauth", "/account/review", "/account/confirm", "/account/sessions/end", "/account/devices/forget",
	} {
		page := owner.Get("/account")
		want := func(what string, answer *portaltest.Page) {
			// No login waits for a code, so that page cannot be shown again.
			if answer.Status != http.StatusForbidden && answer.Header.Get("Location") != "/login?done=expired" {
				t.Errorf("with %s: %s", what, answer)
			}
		}
		want("no token", page.SendTo(path, "csrf", ""))
		want("another browser's token", page.SendTo(path, "csrf", others))
		owner.Header.Set("Origin", "https://other.example")
		want("another origin", page.SendTo(path))
		owner.Header.Del("Origin")
	}
	for _, path := range []string{"/account/password", "/account/interval", "/account/totp", "/account/totp/off", "/account/recovery"} {
		owner.Get(path).Send("current", "a wrong guess", "password", "a wholly other phrase", "ask", "every", "days", "7").
			Says(http.StatusUnprocessableEntity, "not your current password")
	}
	interval := owner.Get("/account/interval")
	for range 5 {
		interval.Send("current", "a wrong guess", "ask", "every", "days", "7").Says(http.StatusUnprocessableEntity, `id="every" checked`)
	}
	interval.Send("current", password, "ask", "never").Says(http.StatusTooManyRequests, "tried too often")
	owner.Get("/account").SendTo("/login", "password", strings.Repeat("x", 1<<16)).Says(http.StatusRequestEntityTooLarge, "too large")
}

func TestLoginsLeadBackOnlyToOwnPages(t *testing.T) {
	s := start(t, "KNOCKWATCH_URL=http://login.example.com", "KNOCKWATCH_PORTAL_COOKIE_DOMAIN=example.com", "KNOCKWATCH_PORTAL_HOSTS=app.example.com,*.lab.example.com")
	c := portaltest.New(t, s.URL, home)
	for next, safe := range map[string]bool{
		"/admin?x=1": true, "https://app.example.com/a%20b?c=d": true, "https://x.lab.example.com/": true, "http://login.example.com/account": true,
		"//other.example": false, `/\other.example`: false, "/\t/other.example": false, "https://other.example": false, "javascript:alert(1)": false,
		"https://app.example.com.other.example": false, "https://app.example.com@other.example": false, "https://app.example.com:8443": false,
		`https://other.example\.lab.example.com`: false, "https://other.example#.lab.example.com": false, "https://xlab.example.com": false,
		"https:other.example": false, "/a\r\nSet-Cookie: x=1": false,
	} {
		if got := c.Get("/login?next=" + url.QueryEscape(next)).Form.Get("next"); (got == next) != safe || (!safe && got != "") {
			t.Errorf("%q leads to %q", next, got)
		}
	}

	s.user("add", email)
	for _, name := range []string{"Host", "X-Forwarded-Host"} {
		c.Header.Set(name, "other.example")
	}
	c.Header.Set("X-Forwarded-Proto", "https")
	c.Get("/auth/verify").Leads("http://login.example.com/login")
	c.Get("/auth/forgot").Send("email", email)
	if link := s.mail("Choose a new password"); !strings.HasPrefix(link, "http://login.example.com/auth/reset?token=") {
		t.Errorf("the link is %s", link)
	}
	if !strings.Contains(s.Output(), "url is not https") {
		t.Error("no warning of plain HTTP")
	}
}

func TestCookiesAndWhatIsStored(t *testing.T) {
	s := start(t)
	owner := s.owner()
	sessionOf := func(answer *portaltest.Page) *http.Cookie {
		for _, c := range (&http.Response{Header: answer.Header}).Cookies() {
			if !c.HttpOnly || c.SameSite != http.SameSiteLaxMode {
				t.Errorf("the cookie is %s", c)
			}
			if c.Name == "knockwatch_session" {
				return c
			}
		}
		t.Fatalf("no login cookie from %s", answer)
		return nil
	}
	worksElsewhere := func(c *http.Cookie) bool {
		copier := portaltest.New(t, s.URL, home)
		copier.Header.Set("Cookie", c.Name+"="+c.Value)
		return copier.SignedIn()
	}
	owner.Get("/auth/logout").Send()
	form := owner.Get("/login")
	first := sessionOf(form.Send("email", email, "password", password))
	second := sessionOf(form.Send("email", email, "password", password))
	if worksElsewhere(first) || !worksElsewhere(second) {
		t.Error("signing in again must replace the cookie")
	}
	for role, want := range map[string]int{"user": 200, "viewer": 403, "admin": 403, "root": 400} {
		if answer := owner.Get("/auth/verify?role=" + role); answer.Status != want {
			t.Errorf("want %d from %s", want, answer)
		}
	}
	owner.Get("/auth/logout").Send()
	if worksElsewhere(second) {
		t.Error("the cookie outlives signing out")
	}

	third := sessionOf(owner.LogIn(email, password))
	owner.Get("/auth/forgot").Send("email", email)
	_, token, _ := strings.Cut(s.mail("Choose a new password"), "token=")
	_, session, _ := strings.Cut(third.Value, ".")
	s.Stop()
	stored, err := os.ReadFile(filepath.Join(s.Dir, "knockwatch.db"))
	if err != nil || !strings.Contains(string(stored), "$argon2id$") {
		t.Fatalf("no hash in the database: %v", err)
	}
	for _, secret := range []string{password, token, session, form.Form.Get("csrf")} {
		if strings.Contains(string(stored)+s.Output(), secret) {
			t.Errorf("%s is in the database or the log", secret)
		}
	}

	s.Env = append(s.Env, "KNOCKWATCH_URL=https://login.example.com", "KNOCKWATCH_PORTAL_SESSION_IDLE=1s")
	s.Start()
	if cookie := portaltest.New(t, s.URL, home).Get("/login").Header.Get("Set-Cookie"); !strings.HasPrefix(cookie, "__Host-") || !strings.Contains(cookie, "; Secure") {
		t.Errorf("under https, the cookie is %s", cookie)
	}
}

func TestAnOpenPageDoesNotKeepItsSessionAlive(t *testing.T) {
	s := start(t, "KNOCKWATCH_PORTAL_SESSION_IDLE=1s")
	owner := s.owner()
	owner.Header.Set("X-Knockwatch-Live", "1")
	binary.Eventually(t, "the session ends", func() bool { return owner.Get("/account").Header.Get("Location") == "/login" })
}

func TestSignUpModes(t *testing.T) {
	s := start(t)
	c := portaltest.New(t, s.URL, home)
	c.Get("/login").SendTo("/auth/signup", "email", email).Says(http.StatusForbidden, "Sign-up is closed")
	link := linkPath.FindString(s.user("invite", email))
	s.Stop()
	s.Env = append(s.Env, "KNOCKWATCH_PORTAL_SIGNUP=off")
	s.Start()
	c.Get("/login").SendTo(link, "password", password).Says(http.StatusForbidden, "Sign-up is closed")
	if result := s.Run("user", "invite", email); result.Status != 1 || !strings.Contains(result.Stderr, "portal.signup is off") {
		t.Errorf("user invite: %+v", result)
	}
}

func TestAMailedCodeIsThrottledAndTeachesTheGate(t *testing.T) {
	s := start(t)
	s.owner()
	c := portaltest.New(t, s.URL, abroad)
	c.LogIn(email, password).Leads("/auth/code")
	form, code := c.Get("/auth/code"), s.mail("Your sign-in code")
	for range 4 {
		form.Send("code", "wrong").Says(http.StatusUnprocessableEntity, "not right")
	}
	form.Send("code", "wrong").Leads("/login?done=expired")
	form.Send("code", code).Leads("/login?done=expired")
	if s.latest().MFA != login.MFAFailed || c.SignedIn() {
		t.Errorf("the attempt is %+v", s.latest())
	}
	c.LogIn(email, password).Leads("/auth/code")
	form.Send("code", s.mail("Your sign-in code")).Leads("/account")
	c.Get("/auth/logout").Send()
	c.LogIn(email, password).Leads("/account")
	s.wantLatest(0, login.Allow)
}
