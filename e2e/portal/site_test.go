// Package portal_test uses the portal of the real program, mostly in Chromium.
package portal_test

import (
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/network"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

func TestMain(m *testing.M) { binary.Main(m) }

const (
	email, password = portaltest.Email, portaltest.Password
	home, abroad    = portaltest.Home, portaltest.Abroad
	chrome, firefox = portaltest.Chrome, portaltest.Firefox

	vpn     = "8.8.8.8" // abroad, and on the list of anonymisers
	submit  = "main button[type=submit]"
	refused = "We couldn't sign you in"
)

// site is a server that trusts X-Forwarded-For, so that a test can be anywhere.
type site struct {
	*binary.Server
	t    *testing.T
	read map[string]bool // the mail files that have been read
}

func start(t *testing.T, env ...string) *site {
	t.Helper()
	list := filepath.Join(t.TempDir(), "vpn.txt")
	if err := os.WriteFile(list, []byte(vpn+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return &site{t: t, read: map[string]bool{}, Server: binary.Serve(t, append([]string{
		"KNOCKWATCH_RISK_MODEL=points", "KNOCKWATCH_TRUSTED_PROXIES=127.0.0.1", "KNOCKWATCH_GEO_ANONYMOUS_LISTS=" + list,
	}, env...))}
}

// mail waits for an unread mail with that subject, and returns its code or link.
func (s *site) mail(subject string) (secret string) {
	s.t.Helper()
	binary.Eventually(s.t, "a mail comes: "+subject, func() bool {
		names, _ := filepath.Glob(filepath.Join(s.Dir, "knockwatch.db.mail", "*.txt"))
		for _, name := range slices.Backward(names) {
			if text, _ := os.ReadFile(name); !s.read[name] && strings.Contains(string(text), "Subject: "+subject) {
				s.read[name], secret = true, portaltest.Secret(string(text))
				return true
			}
		}
		return false
	})
	return secret
}

// user runs "knockwatch user", which must succeed, and returns what it prints.
func (s *site) user(args ...string) string {
	s.t.Helper()
	result := s.Run(append([]string{"user"}, args...)...)
	if result.Status != 0 {
		s.t.Fatalf("user %v: %+v", args, result)
	}
	return strings.TrimSpace(result.Stdout)
}

var linkPath = regexp.MustCompile(`/auth/\w+\?token=\w+`)

// owner creates the account from home, and returns the client that did.
func (s *site) owner() *portaltest.Client {
	s.t.Helper()
	c := portaltest.New(s.t, s.URL, home)
	c.Get(linkPath.FindString(s.user("invite", email))).Send("password", password).Leads("/account")
	return c
}

// attempt is what the API shows of one.
type attempt struct {
	login.Decision
	IP  netip.Addr
	MFA login.MFA
}

func (s *site) latest() attempt {
	s.t.Helper()
	return binary.All[attempt](s.Server, "/v1/attempts")[0]
}

func (s *site) wantLatest(score int, action login.Action) {
	s.t.Helper()
	if d := s.latest().Decision; d.Score != score || d.Action != action {
		s.t.Fatalf("the decision is %+v, want %d and %s", d, score, action)
	}
}

func (s *site) blocklist() string { return s.Do("GET", "/v1/blocklist", "") }

// at makes a tab seem to be at an address, with a user agent and a language.
func at(tab *browser.Tab, address, agent, language string) *browser.Tab {
	browser.Call(tab, network.SetExtraHTTPHeaders, network.SetExtraHTTPHeadersParams{Headers: network.Headers{"X-Forwarded-For": address}})
	browser.Call(tab, emulation.SetUserAgentOverride, emulation.SetUserAgentOverrideParams{UserAgent: agent, AcceptLanguage: language})
	return tab
}

// fill types into the fields, given as selectors and texts, and sends the form.
func fill(tab *browser.Tab, pairs ...string) {
	for i := 0; i < len(pairs); i += 2 {
		tab.Type(pairs[i], pairs[i+1])
	}
	tab.Submit(submit)
}

func (s *site) logIn(tab *browser.Tab, password string) *browser.Tab {
	tab.Go(s.URL + "/login")
	fill(tab, "#email", email, "#password", password)
	return tab
}

func wantHeading(t *testing.T, tab *browser.Tab, want string) {
	t.Helper()
	if got := tab.Text("h1"); got != want {
		t.Fatalf("the page is %q, want %q:\n%s", got, want, tab.Text("main"))
	}
}
