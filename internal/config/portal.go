package config

import (
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/duration"
)

// Portal holds the settings under "portal".
type Portal struct {
	Signup         string        `yaml:"signup" oneof:"invite open off"`
	App            string        `yaml:"app"`   // its name at the gate
	Hosts          []string      `yaml:"hosts"` // the hosts that a login may redirect back to
	CookieDomain   string        `yaml:"cookie_domain"`
	OpenPaths      []string      `yaml:"open_paths"` // behind the proxy, these need no login
	OpenPreflights bool          `yaml:"open_preflights"`
	SessionIdle    time.Duration `yaml:"session_idle"`
	SessionMax     time.Duration `yaml:"session_max"`
	Key            string        `yaml:"key" secret:"true"`
	Argon2         account.Cost  `yaml:"argon2"`
}

func defaultPortal() Portal {
	return Portal{Signup: "invite", App: "portal", SessionIdle: 2 * time.Hour, SessionMax: duration.Day, Argon2: account.DefaultCost()}
}

var (
	portalApp    = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,63}$`)
	portalHost   = regexp.MustCompile(`^(?:\*\.)?([a-z0-9_-]+(?:\.[a-z0-9_-]+)*)(?::\d{1,5})?$`)
	openPath     = regexp.MustCompile(`^[a-z0-9._-]*(/\.?[\w~@+=:-][\w.~@+=:-]*)*(/|/\*)?$`)
	cookieDomain = regexp.MustCompile(`^[a-z0-9-]+(\.[a-z0-9-]+)+$`)
)

// Validate checks the portal's settings against each other and against site, the url setting.
func (p *Portal) Validate(site string, check checker) {
	check(portalApp.MatchString(p.App), "portal.app", "use up to 64 lowercase letters, digits and ._-")
	check(p.Key == "" || len(p.Key) >= account.MinKey, "portal.key", "needs at least %d characters; openssl rand -hex 32 makes one", account.MinKey)
	for _, entry := range p.OpenPaths {
		check(strings.Contains(entry, "/") && openPath.MatchString(entry), "portal.open_paths",
			"%q is not a valid entry; write it like /health, /static/* or app.example.com/static/*, with no port", entry)
	}

	own := ""
	if u, err := url.Parse(site); err == nil {
		own = strings.ToLower(u.Hostname())
	}
	p.CookieDomain = strings.ToLower(strings.TrimPrefix(p.CookieDomain, "."))
	covered := func(host string) bool { return p.CookieDomain != "" && strings.HasSuffix("."+host, "."+p.CookieDomain) }
	if p.CookieDomain != "" {
		_, err := netip.ParseAddr(p.CookieDomain)
		check(err != nil && cookieDomain.MatchString(p.CookieDomain) && covered(own), "portal.cookie_domain",
			"must be the host of url or a parent domain of it, like example.com for https://login.example.com")
	}
	for i, host := range p.Hosts {
		p.Hosts[i] = strings.ToLower(host)
		m := portalHost.FindStringSubmatch(p.Hosts[i])
		check(m != nil, "portal.hosts", "%q is not a host name; write it like app.example.com, app.example.com:8443 or *.example.com", host)
		// Without the cookie, the application and the login would redirect to each other forever.
		check(m == nil || covered(m[1]) || (m[1] == own && host[0] != '*'), "portal.hosts",
			"%s would not get the login cookie; set url, and portal.cookie_domain to a parent domain of both", host)
	}
}
