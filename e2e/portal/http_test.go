package portal_test

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/smtpfake"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

func TestParallelGuessesKeepToTheBudget(t *testing.T) {
	s := start(t, "KNOCKWATCH_RULES_IP_FAILURES_ENABLED=false") // so that only the budget stops them
	owner := s.owner()
	owner.Get("/auth/logout").Send().Leads("/login?done=signed-out")
	at := func(n int, password string, want int) {
		var all sync.WaitGroup
		for range n {
			form := portaltest.New(t, s.URL, home).Get("/login")
			all.Go(func() {
				if answer := form.Send("email", email, "password", password); answer.Status != want {
					t.Errorf("want %d from %s", want, answer)
				}
			})
		}
		all.Wait()
	}
	at(6, password, http.StatusSeeOther)
	at(50, "a wrong guess", http.StatusUnauthorized)
	outcomes := map[login.Outcome]int{}
	for _, e := range binary.All[login.Event](s.Server, "/v1/attempts") {
		outcomes[e.Outcome]++
	}
	if outcomes[login.Failure] != 10 || outcomes[login.Denied] != 40 {
		t.Errorf("outcomes = %v, want 10 checked and 40 not", outcomes)
	}
	at(1, password, http.StatusUnauthorized)
	owner.LogIn(email, password).Leads("/account")
	owner.Get("/account").Says(http.StatusOK, "Locked against strangers")
}

func TestForgedHeadersChangeNothing(t *testing.T) {
	s := start(t, "KNOCKWATCH_TRUSTED_PROXIES=192.0.2.1")
	s.owner()
	c := portaltest.New(t, s.URL, abroad)
	for name, value := range map[string]string{"X-Real-IP": abroad, "Forwarded": "for=" + abroad, "Remote-User": email, "Remote-Role": "admin"} {
		c.Header.Set(name, value)
	}
	if answer := c.Get("/auth/verify"); answer.Status != http.StatusUnauthorized || answer.Header.Get("Remote-User") != "" {
		t.Errorf("verify answers %s", answer)
	}
	c.LogIn(email, password).Leads("/account")
	if e, role := s.latest(), c.Get("/auth/verify").Header.Get("Remote-Role"); e.IP.String() != "127.0.0.1" || role != "user" {
		t.Errorf("the address is %s and the role %s", e.IP, role)
	}
	if n := strings.Count(s.Output(), "not in trusted_proxies"); n != 1 {
		t.Errorf("%d warnings, want one", n)
	}
}

func TestOddForwardedValues(t *testing.T) {
	s := start(t)
	for value, want := range map[string]string{
		",,10.0.0.7": "10.0.0.7", "fe80::1": "fe80::1", "fe80::1%eth0": "fe80::1", "[2001:db8::1]:443": "2001:db8::1",
		"::ffff:198.51.100.7": "198.51.100.7", "198.51.100.1, 203.0.113.9": "203.0.113.9",
		"unknown": "127.0.0.1", "10.0.0.7,": "127.0.0.1", "": "127.0.0.1", strings.Repeat(",", 9000): "127.0.0.1",
	} {
		portaltest.New(t, s.URL, value).LogIn("\x00'<b>"+want, "x").Says(http.StatusUnauthorized, refused)
		if got := s.latest().IP.String(); got != want {
			t.Errorf("X-Forwarded-For %.40q returns %s, want %s", value, got, want)
		}
	}
}

func TestFirstAdminAndUserCommands(t *testing.T) {
	s := start(t)
	var link string
	binary.Eventually(t, "the link is printed", func() bool { link = linkPath.FindString(s.Output()); return link != "" })
	admin := portaltest.New(t, s.URL, home)
	admin.Get(link).Send("email", "Owner@Example.com", "password", password).Leads("/admin")
	portaltest.New(t, s.URL, home).Get(link).Says(http.StatusGone, "no longer works")
	if info, err := os.Stat(filepath.Join(s.Dir, "knockwatch.db.key")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the key's file: %v, %v", info, err)
	}
	s.Stop()
	before := len(s.Output())
	s.Start()
	binary.Eventually(t, "the welcome ends", func() bool { return strings.Contains(s.Output()[before:], "The dashboard is at") })
	if !admin.SignedIn() || strings.Contains(s.Output(), "another key") {
		t.Error("a restart ended the session or changed the key")
	}

	for args, says := range map[string]string{
		"delete " + email: "last admin", "disable " + email: "last admin", "role " + email + " viewer": "last admin",
		"add " + email: "has an account already", "add nonsense": "not an email address", "reset nobody@example.com": "there is no user",
		"remove-2fa " + email: "is not on", "add x@example.com --password-stdin": "too short",
	} {
		if result := s.Run(strings.Fields("user " + args)...); result.Status != 1 || !strings.Contains(result.Stderr, says) {
			t.Errorf("user %s: %+v", args, result)
		}
	}

	// A forgotten password, on a new browser, while strangers have the account locked.
	for range 10 {
		portaltest.New(t, s.URL, abroad).LogIn(email, "a wrong guess")
	}
	fresh := portaltest.New(t, s.URL, home)
	fresh.Get(linkPath.FindString(s.user("reset", email))).Send("password", "a wholly other phrase").Leads("/login?done=reset")
	fresh.LogIn(email, "a wholly other phrase").Leads("/account")
	if admin.SignedIn() {
		t.Error("the old session goes on")
	}

	second := portaltest.New(t, s.URL, home)
	second.Get(linkPath.FindString(s.user("add", "second@example.com", "--role", "admin"))).Send("password", password)
	second.LogIn("second@example.com", password).Leads("/account")
	s.user("invite", "third@example.com")
	s.user("disable", email)
	fresh.LogIn(email, "a wholly other phrase").Says(http.StatusUnprocessableEntity, "disabled")
	if list := s.user("list"); strings.Count(list, "admin") != 2 || !strings.Contains(list, "disabled") || !strings.Contains(list, "invited until") {
		t.Errorf("the list is\n%s", list)
	}
	s.user("enable", email)
	fresh.LogIn(email, "a wholly other phrase").Leads("/account")
	s.user("delete", email)
	s.user("delete", "third@example.com")
	if list := s.user("list"); strings.Count(list, "@") != 1 || fresh.SignedIn() {
		t.Errorf("after deleting, the list is\n%s", list)
	}
}

func TestMailGoesThroughSMTP(t *testing.T) {
	smtp := smtpfake.Start(t)
	s := start(t, smtp.Env()...)
	s.owner()
	c := portaltest.New(t, s.URL, abroad)
	smtp.Down()
	c.LogIn(email, password).Says(http.StatusUnprocessableEntity, "need to email you a code, but could not")
	smtp.Up()
	c.LogIn(email, password).Leads("/auth/code")
	mail := smtp.Mails(email)[0]
	code := portaltest.Secret(mail.Text)
	c.Get("/auth/code").Send("code", code).Leads("/account")
	if !strings.Contains(mail.HTML, code) || !strings.Contains(mail.Text, "United States") || strings.Contains(s.Output(), password) {
		t.Errorf("the mail is %+v", mail)
	}
}
