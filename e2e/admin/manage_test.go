package admin_test

import (
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/knockwatch/knockwatch/internal/testenv/smtpfake"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

func TestTestingTheConnectionsNamesEachResponder(t *testing.T) {
	var requests atomic.Int32
	slack := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { requests.Add(1) }))
	defer slack.Close()
	hook, smtp := httptest.NewServer(http.NotFoundHandler()), smtpfake.Start(t)
	r := start(t, append(smtp.Env(), "KNOCKWATCH_NOTIFY_SLACK_URL="+slack.URL+"/hush", "KNOCKWATCH_NOTIFY_WEBHOOK_URL="+hook.URL+"/hush",
		"KNOCKWATCH_NOTIFY_WEBHOOK_SECRET=hush, a long text that signs the webhook"))
	check := func(want string) {
		t.Helper()
		r.open("/admin/health")
		r.tab.Submit(`[action="/admin/health/check"] button`)
		if got := r.tab.Text("#checked"); !regexp.MustCompile(want).MatchString(got) || strings.Contains(got, "hush") {
			t.Errorf("the results do not match %s, or give a secret path away:\n%s", want, got)
		}
	}
	check(`^Works\s+notify.slack: .+\s+Works\s+notify.webhook: .+\s+Works\s+smtp: .+$`)
	hook.Close()
	smtp.Down()
	check(`^Works\s+notify.slack: .+\s+Failed\s+notify.webhook: .+refused.*\s+Failed\s+smtp: .+$`)
	r.tab.Review("checked")
	if n := requests.Load(); n != 0 {
		t.Errorf("the test sent %d messages to Slack", n)
	}
}

func TestDisablingEnablingAndRemovingTheSecondFactor(t *testing.T) {
	const email, row = "user@example.com", `[data-user="user@example.com"] `
	r := start(t, []string{"KNOCKWATCH_RISK_MODEL=points"}) // a new device scores 0, so only the app can hold it up
	user := r.join(email, "user")
	logIn := func() *portaltest.Page { return portaltest.New(t, r.URL, portaltest.Home).LogIn(email, password) }
	signedIn := func() bool { return user.Go(r.URL+"/account") == http.StatusOK && user.URL() == r.URL+"/account" }
	if !signedIn() {
		t.Fatal("the user is not signed in to begin with")
	}

	r.open("/admin/users")
	r.act(row+`[value="disable"]`, "is signed out and disabled")
	r.shows(row, "Disabled")
	if signedIn() {
		t.Error("a disabled user keeps their session")
	}
	logIn().Says(http.StatusUnprocessableEntity, "This account is disabled")

	r.act(row+`[value="enable"]`, "can sign in again")
	if signedIn() {
		t.Error("enabling a user brings their old session back")
	}
	if !r.signIn(user, email) {
		t.Fatal("an enabled user cannot sign in")
	}

	r.open("/admin/users")
	r.act(row+`[value="sign out"]`, "is signed out everywhere")
	if signedIn() || !r.signIn(user, email) {
		t.Fatal("signing a user out must end their session, and nothing more")
	}

	user.Go(r.URL + "/account/totp")
	user.Type("#current", password)
	user.Submit("main button[type=submit]")
	code, err := totp.GenerateCode(strings.ReplaceAll(user.Text("#key"), " ", ""), time.Now())
	if err != nil {
		t.Fatal(err)
	}
	user.Type("#code", code)
	user.Submit("main button[type=submit]")
	if r.signIn(user.Stranger(), email) {
		t.Fatal("a new device is not asked for the app's code")
	}

	r.open("/admin/users")
	r.act(row+`[value="remove 2FA"]`, "no longer has an authenticator app")
	r.shows(row, "2FA off")
	if signedIn() {
		t.Error("the session of a phone that may be stolen goes on")
	}
	again := portaltest.New(t, r.URL, portaltest.Home)
	again.LogIn(email, password).Leads("/auth/code")
	again.Get("/auth/code").Says(http.StatusOK, "Check your email")
	r.open("/admin/audit")
	if trail := r.tab.Text("main tbody"); !regexp.MustCompile(`(?is)remove 2FA\s+user@.+enable\s+user@.+disable\s+user@`).MatchString(trail) {
		t.Errorf("the audit trail lacks one of the three changes:\n%s", trail)
	}
}

func TestATokenMadeOnTheDashboardCanBeTiedToAnApp(t *testing.T) {
	r := start(t, nil)
	r.open("/admin/tokens")
	r.tab.Type("#name", "checkout")
	r.tab.Type("#app", "Shop")
	r.tab.Submit("#create")
	application := portaltest.New(t, r.URL, portaltest.Home)
	application.Header.Set("Authorization", "Bearer "+regexp.MustCompile(`kw_\w+`).FindString(r.tab.Text("main")))
	// The empty form has no app, so it is for "web".
	application.Get("/healthz").SendTo("/v1/challenges").Says(http.StatusForbidden, `tied to the app \"shop\"`)
	r.open("/admin/tokens")
	r.shows("tbody", "shop")
	r.tab.Review("tokens-with-app")
}
