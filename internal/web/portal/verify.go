package portal

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/honeypot"
)

// maxNext keeps the Location header, where escaping can triple it, within the
// 4 KiB that nginx allows a response's headers.
const maxNext = 3000

// safeNext returns a return address if it is a path here or a page of one of the
// hosts, and else nothing. Browsers read a backslash as a slash, and skip tabs.
func (p *Portal) safeNext(raw string) string {
	u, err := url.Parse(raw)
	target, _, _ := strings.Cut(raw, "?")
	switch {
	case err != nil, len(url.QueryEscape(raw)) > maxNext, u.User != nil, strings.ContainsAny(target, "\\ "):
		return ""
	case strings.HasPrefix(raw, "/") && !strings.HasPrefix(raw, "//"):
		return raw
	case p.ownOrigin(honeypot.Origin(raw)):
		return raw
	default:
		return ""
	}
}

// ownOrigin reports whether an origin is the portal's or one of the hosts'.
func (p *Portal) ownOrigin(origin string) bool {
	scheme, host, _ := strings.Cut(origin, "://")
	plain := strings.Trim(host, "abcdefghijklmnopqrstuvwxyz0123456789.-_:") == ""
	return origin == p.site.String() || plain && (scheme == "https" || scheme == p.site.Scheme) && slices.ContainsFunc(p.Hosts, func(listed string) bool {
		suffix, wild := strings.CutPrefix(listed, "*")
		return host == listed || wild && strings.HasSuffix(host, suffix)
	})
}

// verify tells a proxy whether to let a request through. A stranger gets 401,
// which is what nginx needs, or with ?redirect=1 a redirect that Caddy and Traefik
// pass on. Either way Location leads to the login.
func (p *Portal) verify(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	query := r.URL.Query()
	need := account.Role(cmp.Or(query.Get("role"), string(account.Ordinary)))
	if !slices.Contains(account.Roles, need) {
		http.Error(w, "The proxy asks for an unknown role; it must be user, viewer or admin.", http.StatusBadRequest)
		return
	}
	switch v, err := p.Visitor(r); {
	case err != nil:
		if r.Context().Err() == nil {
			p.Log.Error("cannot answer a request", "route", r.Pattern, "error", err)
		}
		http.Error(w, "Signing in is not available; try again.", http.StatusServiceUnavailable)
	case v == nil:
		status, method := http.StatusUnauthorized, cmp.Or(r.Header.Get("X-Forwarded-Method"), http.MethodGet)
		if query.Get("redirect") == "1" && (method == http.MethodGet || method == http.MethodHead) {
			status = http.StatusFound
		}
		w.Header().Set("Location", p.loginURL(r))
		http.Error(w, "Sign in first.", status)
	case !v.Role.Includes(need):
		http.Error(w, "Your account may not open this.", http.StatusForbidden)
	default:
		w.Header().Set("Remote-User", v.Email)
		w.Header().Set("Remote-Id", v.ID)
		w.Header().Set("Remote-Role", string(v.Role))
	}
}

// loginURL leads to the login and then back to the page that the proxy names. The
// headers need no trust, since they can name only a place that is safe anyway.
func (p *Portal) loginURL(r *http.Request) string {
	origin := honeypot.Origin(r.Header.Get("X-Forwarded-Proto") + "://" + r.Header.Get("X-Forwarded-Host"))
	if !p.ownOrigin(origin) {
		if origin != "" {
			p.warnedOfHost.Do(func() {
				p.Log.Warn("people are not led back to this site after signing in, because it is neither url nor in portal.hosts", "site", origin)
			})
		}
		return p.site.String() + "/login"
	}
	return p.site.String() + "/login?next=" + url.QueryEscape(cmp.Or(p.safeNext(origin+r.Header.Get("X-Forwarded-Uri")), origin+"/"))
}
