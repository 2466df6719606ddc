package cases_test

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

const (
	email, password = portaltest.Email, portaltest.Password
	nextDoor        = "211.234.100.77"
	// points asks every stranger for a code, where the adaptive model would refuse some.
	points = "RISK_MODEL=points"
)

func (r *rig) browser(ip string) *portaltest.Client { return portaltest.New(r.t, r.URL, ip) }

// owner creates the account from home, and returns the browser that did.
func (r *rig) owner() *portaltest.Client {
	r.t.Helper()
	c := r.browser(home)
	link := regexp.MustCompile(`/auth/\w+\?token=\w+`).FindString(r.Run("user", "invite", email).Stdout)
	c.Get(link).Send("password", password).Leads("/account")
	return c
}

// stranger gives the right password from abroad, in another browser, and is asked for a code.
func (r *rig) stranger() *portaltest.Client {
	r.t.Helper()
	c := r.browser(away)
	c.Header.Set("User-Agent", portaltest.Firefox)
	c.LogIn(email, password).Leads("/auth/code")
	return c
}

func wrongCodes(c *portaltest.Client, n int) {
	for range n {
		c.Get("/auth/code").Send("code", "000000")
	}
}

func (r *rig) secret(subject string) string { return portaltest.Secret(r.mail(email, subject).Text) }

func TestWrongCodesInThePortal(t *testing.T) {
	t.Parallel()
	r := start(t, points)
	r.owner()
	wrongCodes(r.stranger(), 3)
	r.wantExposed(email)
}

func TestWithoutSMTPTheWarningGoesToTheMailFolder(t *testing.T) {
	t.Parallel()
	r := &rig{t: t, Server: binary.Serve(t, []string{"KNOCKWATCH_TRUSTED_PROXIES=127.0.0.1", "KNOCKWATCH_" + points})}
	r.owner()
	wrongCodes(r.stranger(), 3)
	binary.Eventually(t, "the warning is in the folder", func() bool {
		for _, name := range must(filepath.Glob(filepath.Join(r.Dir, "knockwatch.db.mail", "*.txt"))) {
			if strings.HasPrefix(string(must(os.ReadFile(name))), "To: "+email+"\nSubject: Someone else may have your password") {
				return true
			}
		}
		return false
	})
}

func TestAnOwnerWhoMistypesACodeLeavesNoCase(t *testing.T) {
	t.Parallel()
	r := start(t)
	r.owner()
	phone := r.browser(nextDoor)
	phone.Header.Set("User-Agent", portaltest.Firefox)
	phone.LogIn(email, password).Leads("/auth/code")
	wrongCodes(phone, 1)
	r.only("verdict=exposed")
	phone.Get("/auth/code").Send("code", r.secret("Your sign-in code")).Leads("/account")

	// The phone has a new id now. If cases did not know it, a new country would be unusual.
	phone.Header.Set("X-Forwarded-For", away)
	phone.Get("/auth/logout").Send()
	mails := len(r.smtp.Mails(email))
	phone.LogIn(email, password)
	if !phone.SignedIn() {
		binary.Eventually(t, "another code comes", func() bool { return len(r.smtp.Mails(email)) > mails })
		phone.Get("/auth/code").Send("code", r.secret("Your sign-in code")).Leads("/account")
	}
	if found := r.cases(""); len(found) > 0 {
		t.Errorf("cases: %+v", found)
	}
	r.wantNoNotice()
}

func TestAnOwnerWhoResetsAForgottenPasswordLeavesNoCase(t *testing.T) {
	t.Parallel()
	const newPassword = "a wholly other phrase"
	r := start(t, points)
	r.owner()
	laptop := r.browser(away)
	for range 10 {
		laptop.LogIn(email, "not the password")
	}
	laptop.Get("/auth/forgot").Send("email", email).Says(http.StatusOK, "a link is on its way")
	laptop.Get(r.secret("Choose a new password")).Send("password", newPassword).Leads("/login?done=reset")
	laptop.LogIn(email, newPassword)
	if !laptop.SignedIn() {
		laptop.Get("/auth/code").Send("code", r.secret("Your sign-in code")).Leads("/account")
	}
	if found := r.cases(""); len(found) > 0 {
		t.Errorf("cases: %+v", found)
	}
}

func TestThisWasntMePagesTheOperator(t *testing.T) {
	t.Parallel()
	for _, by := range []string{"case", "incident"} {
		r := start(t, points, "NOTIFY_BY="+by)
		owner := r.owner()
		r.stranger().Get("/auth/code").Send("code", r.secret("Your sign-in code")).Leads("/account")
		attempt := binary.All[login.Event](r.Server, "/v1/attempts")[0]
		owner.Get("/account/disown?attempt=" + attempt.ID).Send().Leads("/account/password")
		c := r.only("")
		if c.Verdict != cases.Takeover || strings.Count(c.Timeline[0].Text+c.Timeline[1].Text, "signed in as") != 1 {
			t.Errorf("by %s: %+v", by, c)
		}
		r.mail(operator, "the owner says it was not them")
	}
}
