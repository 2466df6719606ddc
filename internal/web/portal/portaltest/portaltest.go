// Package portaltest uses the portal's pages over plain HTTP, as a browser with
// scripts turned off would.
package portaltest

import (
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"testing"
)

// The test user. The IP addresses are only ever put in X-Forwarded-For.
const (
	Email    = "owner@example.com"
	Password = "plum orbit kettle nine"

	Home   = "211.234.100.1" // in KR
	Abroad = "73.162.0.1"    // in US, at a home provider and not a hosting one

	Chrome  = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0.0.0 Safari/537.36"
	Firefox = "Mozilla/5.0 (X11; Linux x86_64; rv:133.0) Gecko/20100101 Firefox/133.0"
)

// Client is one browser. It follows no redirect.
type Client struct {
	Header http.Header
	HTTP   *http.Client

	tb   testing.TB
	site string
}

// New returns a client of the site that says it is Chrome at that address.
func New(tb testing.TB, site, address string) *Client {
	jar, _ := cookiejar.New(nil) // never fails
	return &Client{
		Header: http.Header{"User-Agent": {Chrome}, "Accept-Language": {"en"}, "X-Forwarded-For": {address}},
		HTTP:   &http.Client{Jar: jar, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }},
		tb:     tb, site: site,
	}
}

// Page is a response.
type Page struct {
	Status int
	Header http.Header
	Body   string
	// Form holds the hidden fields.
	Form url.Values

	client *Client
	path   string
}

var hidden = regexp.MustCompile(`<input type="hidden" name="(\w+)" value="([^"]*)"`)

func (c *Client) do(method, path string, form url.Values) *Page {
	c.tb.Helper()
	p := &Page{Form: url.Values{}, client: c, path: strings.TrimPrefix(path, c.site)}
	r, err := http.NewRequestWithContext(c.tb.Context(), method, c.site+p.path, strings.NewReader(form.Encode()))
	if err != nil {
		c.tb.Error(err)
		return p
	}
	r.Header = c.Header.Clone()
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	r.Host = c.Header.Get("Host")
	response, err := c.HTTP.Do(r)
	if err != nil {
		c.tb.Error(err)
		return p
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		c.tb.Error(err)
	}
	p.Status, p.Header, p.Body = response.StatusCode, response.Header, html.UnescapeString(string(body))
	for _, m := range hidden.FindAllStringSubmatch(string(body), -1) {
		p.Form.Set(m[1], html.UnescapeString(m[2]))
	}
	return p
}

// Get loads a path, or a link to the site.
func (c *Client) Get(path string) *Page {
	c.tb.Helper()
	return c.do(http.MethodGet, path, nil)
}

// Send posts the page's hidden fields, and these names and values, to the page itself.
func (p *Page) Send(pairs ...string) *Page {
	p.client.tb.Helper()
	return p.SendTo(p.path, pairs...)
}

// SendTo is [Page.Send] for a form with another action.
func (p *Page) SendTo(path string, pairs ...string) *Page {
	p.client.tb.Helper()
	form, _ := url.ParseQuery(p.Form.Encode())
	for i := 0; i < len(pairs); i += 2 {
		form.Set(pairs[i], pairs[i+1])
	}
	return p.client.do(http.MethodPost, path, form)
}

// LogIn sends the login form.
func (c *Client) LogIn(email, password string) *Page {
	c.tb.Helper()
	return c.Get("/login").Send("email", email, "password", password)
}

// SignedIn reports whether a proxy would let the client through.
func (c *Client) SignedIn() bool {
	c.tb.Helper()
	return c.Get("/auth/verify").Status == http.StatusOK
}

func (p *Page) String() string {
	_, main, _ := strings.Cut(p.Body, "<main")
	return fmt.Sprintf("%s: %d %s %.700s", p.path, p.Status, p.Header.Get("Location"), main)
}

// Leads fails the test unless the response redirects to that URL.
func (p *Page) Leads(to string) {
	p.client.tb.Helper()
	if p.Header.Get("Location") != to {
		p.client.tb.Fatalf("no redirect to %s from %s", to, p)
	}
}

// Says fails the test unless the response has that status and text.
func (p *Page) Says(status int, text string) *Page {
	p.client.tb.Helper()
	if p.Status != status || !strings.Contains(p.Body, text) {
		p.client.tb.Fatalf("want %d %q from %s", status, text, p)
	}
	return p
}

var secret = regexp.MustCompile(`(?m)^(\d{6}|https?://\S+)$`)

// Secret returns the code or the link in a mail's text.
func Secret(mail string) string { return secret.FindString(mail) }
