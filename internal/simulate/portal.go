package simulate

import (
	"context"
	"crypto/rand"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/app/server"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// portalAccounts is how many accounts each client tries. A browser takes a second for each.
const portalAccounts = 3

const deviceCookie = "knockwatch_device"

// Visits counts where one kind of client got to on the portal, with the right password.
type Visits struct {
	Client       string `json:"client"`
	Logins       int    `json:"logins"`
	SignedIn     int    `json:"signed_in"`
	SecondFactor int    `json:"second_factor"`
	Refused      int    `json:"refused"`
}

// visitor is the credentials, IP address and user agent of someone who signs in.
type visitor struct {
	email, password string
	address         netip.Addr
	agent           string
}

// client signs in, and returns the path of the page where that ends.
type client struct {
	name   string
	signIn func(context.Context, visitor) (string, error)
}

// visitPortal lets owners sign in from home, then bots from elsewhere, then the owners again.
func (in *instance) visitPortal(ctx context.Context, o Options) ([]Visits, error) {
	password := rand.Text()
	hash, err := account.NewHasher(in.Config.Portal.Argon2).Hash(ctx, password)
	if err != nil {
		return nil, err
	}
	var owners []visitor
	jars := map[string]http.CookieJar{}
	owner := client{"owner", func(ctx context.Context, v visitor) (string, error) {
		return in.submit(ctx, jars[v.email], v, hiddenFields)
	}}
	for i := range portalAccounts {
		v := visitor{fmt.Sprintf("owner%d@example.com", i+1), password, line{host: i + 1}.address(), fmt.Sprintf(windowsChrome.format, windowsChrome.version)}
		owners, jars[v.email] = append(owners, v), newJar()
		if err := server.Accounts(in.App).Add(ctx, v.email, account.Ordinary, hash); err != nil {
			return nil, err
		}
		if err := in.admitBrowser(ctx, jars[v.email], v.email); err != nil {
			return nil, err
		}
		if _, err := owner.signIn(ctx, v); err != nil {
			return nil, err
		}
	}
	clients := []client{
		{"plain", func(ctx context.Context, v visitor) (string, error) { return in.submit(ctx, newJar(), v, hiddenFields) }},
		{"inspecting", func(ctx context.Context, v visitor) (string, error) { return in.submit(ctx, newJar(), v, allFields) }},
	}
	if o.Chromium == "" {
		o.Progress("note: no Chromium, so the bots that need a browser are left out")
	} else if c, err := startChromium(ctx, o.Chromium, in.Config.URL); err != nil {
		o.Progress("warning: Chromium did not start, so the bots that need a browser are left out: " + err.Error())
	} else {
		defer c.close()
		clients = append(clients, client{"chromium", c.bot("")}, client{"chromium_inspecting", c.bot(inspectPage)})
	}
	var all []Visits
	for n, c := range append(clients, owner) {
		visits := Visits{Client: c.name}
		for i, v := range owners {
			if c.name != owner.name {
				b := desktops[(n+i*3)%len(desktops)]
				v.address, v.agent = line{provider: n % homeProviders, host: 256*(n+1) + i}.address(), fmt.Sprintf(b.format, b.version)
			}
			path, err := c.signIn(ctx, v)
			if err == nil {
				err = visits.add(path)
			}
			if err != nil {
				return nil, fmt.Errorf("the %s client: %w", c.name, err)
			}
		}
		all = append(all, visits)
	}
	return all, nil
}

// admitBrowser makes an owner's browser a known device, as opening an invitation would.
// Without that, the first login on an account is asked for a mailed code.
func (in *instance) admitBrowser(ctx context.Context, jar http.CookieJar, email string) error {
	site, err := url.Parse(in.Config.URL)
	if err != nil {
		return err
	}
	device := rand.Text()
	jar.SetCookies(site, []*http.Cookie{{Name: deviceCookie, Value: device}})
	return in.DB.Update(ctx, func(tx *store.Tx) error {
		in.Engine.AdmitDevice(tx, server.Accounts(in.App).Principal(email), login.DeviceID(device))
		return nil
	})
}

func (v *Visits) add(path string) error {
	v.Logins++
	switch path {
	case "/account":
		v.SignedIn++
	case "/auth/code":
		v.SecondFactor++
	case "/login":
		v.Refused++
	default:
		return fmt.Errorf("signing in led to %s", path)
	}
	return nil
}

func newJar() http.CookieJar {
	jar, _ := cookiejar.New(nil) // it never fails
	return jar
}

// The fields that a client copies from the form: those that a browser would send,
// or every one that has a value, the honeypot's among them.
var (
	hiddenFields = regexp.MustCompile(`<input type="hidden" name="([^"]+)" value="([^"]*)"`)
	allFields    = regexp.MustCompile(`<(?:input|button)[^>]* name="([^"]+)" value="([^"]*)"`)
)

// submit signs in with no browser. It keeps only the device's cookie, so that an
// owner who comes back has to sign in again.
func (in *instance) submit(ctx context.Context, jar http.CookieJar, v visitor, fields *regexp.Regexp) (string, error) {
	_, page, err := in.load(ctx, jar, v, http.MethodGet, nil)
	if err != nil {
		return "", err
	}
	form := url.Values{}
	for _, field := range fields.FindAllStringSubmatch(page, -1) {
		form.Set(field[1], html.UnescapeString(field[2]))
	}
	form.Set("email", v.email)
	form.Set("password", v.password)
	path, _, err := in.load(ctx, jar, v, http.MethodPost, form)
	return path, err
}

// load asks for the login page, and returns where the answer leads and its text.
func (in *instance) load(ctx context.Context, jar http.CookieJar, v visitor, method string, form url.Values) (path, page string, err error) {
	request, err := http.NewRequestWithContext(ctx, method, in.Config.URL+"/login", strings.NewReader(form.Encode()))
	if err != nil {
		return "", "", err
	}
	request.Header = http.Header{
		"Content-Type": {"application/x-www-form-urlencoded"}, "X-Forwarded-For": {v.address.String()},
		"User-Agent": {v.agent}, "Accept-Language": {countries[0].language},
	}
	for _, cookie := range jar.Cookies(request.URL) {
		request.AddCookie(cookie)
	}
	response, err := in.transport.RoundTrip(request)
	if err != nil {
		return "", "", err
	}
	defer response.Body.Close()
	switch response.StatusCode {
	case http.StatusSeeOther:
		jar.SetCookies(request.URL, slices.DeleteFunc(response.Cookies(), func(c *http.Cookie) bool { return c.Name != deviceCookie }))
		path, _, _ = strings.Cut(response.Header.Get("Location"), "?")
		return path, "", nil
	case http.StatusOK, http.StatusUnauthorized:
		jar.SetCookies(request.URL, response.Cookies())
		text, err := io.ReadAll(response.Body)
		return request.URL.Path, string(text), err
	default:
		return "", "", fmt.Errorf("the login page answered %s", response.Status)
	}
}
