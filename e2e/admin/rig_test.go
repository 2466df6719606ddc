// Package admin_test tests the dashboard of the real program, in a real Chromium.
package admin_test

import (
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
)

func TestMain(m *testing.M) { binary.Main(m) }

const (
	password = "a long password for tests only"
	chrome   = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/143.0.0.0 Safari/537.36"
	safari   = "Mozilla/5.0 (iPhone; CPU iPhone OS 18_5 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.5 Mobile/15E148 Safari/604.1"
	firefox  = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"
)

// rig is a server, and a tab in which its first admin is signed in.
type rig struct {
	*binary.Server
	tb  testing.TB
	tab *browser.Tab
}

var setupLink = regexp.MustCompile(`one-time link:\s+(\S+)\n`)

func start(tb testing.TB, env []string, args ...string) *rig {
	tb.Helper()
	r := &rig{Server: binary.Serve(tb, env, args...), tb: tb, tab: browser.Open(tb)}
	binary.Eventually(tb, "the server prints its setup link", func() bool { return setupLink.MatchString(r.Output()) })
	r.tab.Go(setupLink.FindStringSubmatch(r.Output())[1])
	r.tab.Type("#email", "admin@example.com")
	r.tab.Type("#password", password)
	r.tab.Leave(func() { r.tab.Press(browser.Enter) })
	return r
}

// open loads a page that must be there.
func (r *rig) open(path string) {
	r.tb.Helper()
	if status := r.tab.Go(r.URL + path); status != http.StatusOK {
		r.tb.Fatalf("%s: status %d", path, status)
	}
}

// act submits a form of the page, confirming it if asked, and checks the message that follows.
func (r *rig) act(button, message string) {
	r.tb.Helper()
	r.tab.Run("window.confirm = () => true")
	r.tab.Submit(button)
	if got := r.tab.Text(".flash"); !strings.Contains(got, message) {
		r.tb.Fatalf("%s led to %q, want %q", button, got, message)
	}
}

func (r *rig) shows(selector string, wanted ...string) {
	r.tb.Helper()
	got := r.tab.Text(selector)
	for _, want := range wanted {
		if !strings.Contains(got, want) {
			r.tb.Errorf("%s of %s lacks %q:\n%s", selector, r.tab.URL(), want, got)
		}
	}
}

// join invites someone through the dashboard, and returns a tab in which they have accepted.
func (r *rig) join(email, role string) *browser.Tab {
	r.tb.Helper()
	r.open("/admin/users")
	r.tab.Type("#email", email)
	r.tab.Choose("#role", role)
	r.tab.Submit("#invite")
	link, tab := r.tab.Text("#secret"), r.tab.Stranger()
	tab.Go(link)
	tab.Type("#password", password)
	tab.Leave(func() { tab.Press(browser.Enter) })
	return tab
}

// event is a native event.
type event struct {
	Time      time.Time `json:"time,omitzero"`
	App       string    `json:"app,omitempty"`
	User      string    `json:"user"`
	Outcome   string    `json:"outcome,omitempty"`
	MFA       string    `json:"mfa,omitempty"`
	IP        string    `json:"ip"`
	Agent     string    `json:"user_agent,omitempty"`
	Referer   string    `json:"referer,omitempty"`
	Language  string    `json:"accept_language,omitempty"`
	Device    string    `json:"device,omitempty"`
	Country   string    `json:"country,omitempty"`
	City      string    `json:"city,omitempty"`
	ASN       int       `json:"asn,omitempty"`
	Anonymous bool      `json:"anonymous,omitempty"`
}

func encode[T any](value T) string {
	text, _ := json.Marshal(value)
	return string(text)
}

func (r *rig) post(events ...event) {
	r.tb.Helper()
	r.Do(http.MethodPost, "/v1/events", encode(events))
}

// assess returns what the gate answers to a login.
func (r *rig) assess(e event) string {
	r.tb.Helper()
	return binary.Decode[struct{ Action string }](r.tb, r.Do(http.MethodPost, "/v1/assess", encode(e))).Action
}

// guesses are n failures, one a second up to now.
func guesses(n int, user, ip string) []event {
	events := make([]event, n)
	for i := range events {
		events[i] = event{Time: time.Now().Add(time.Duration(i-n) * time.Second), App: "shop", User: user, Outcome: "failure", IP: ip, Agent: "curl/8.9.1"}
	}
	return events
}

// visitor makes requests with a tab's session, outside the browser.
type visitor struct{ cookie, csrf string }

func (r *rig) visitor(tab *browser.Tab) (v visitor) {
	r.tb.Helper()
	tab.Go(r.URL + "/account")
	v.csrf = browser.Eval[string](tab, `document.querySelector("[name=csrf]").value`)
	for _, c := range browser.Call(tab, network.GetCookies, network.GetCookiesParams{}).Cookies {
		v.cookie += c.Name + "=" + c.Value + "; "
	}
	return v
}

type answer struct {
	status int
	header http.Header
	body   string
}

// request sends the form in the query or the body, as fits the method, and follows no redirect.
func (r *rig) request(v visitor, method, path string, form url.Values, headers ...string) answer {
	r.tb.Helper()
	body := form.Encode()
	if method == http.MethodGet && body != "" {
		path, body = path+"?"+body, ""
	}
	request, err := http.NewRequestWithContext(r.tb.Context(), method, r.URL+path, strings.NewReader(body))
	if err != nil {
		r.tb.Fatal(err)
	}
	headers = append(headers, "Cookie", v.cookie, "X-CSRF-Token", v.csrf, "Content-Type", "application/x-www-form-urlencoded")
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := http.DefaultTransport.RoundTrip(request)
	if err != nil {
		r.tb.Fatal(err)
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		r.tb.Fatal(err)
	}
	return answer{response.StatusCode, response.Header, string(text)}
}
