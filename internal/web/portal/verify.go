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

// maxNext is the limit on an escaped return link. It keeps the Location header
// within the 4 KiB that nginx allows for a response's headers.
const maxNext = 3000

// The notices that explain why signing in will not lead back to where the visitor was.
const (
	linkNotKept = "link-not-kept"
	formNotSent = "form-not-sent"
)

// verify tells a reverse proxy whether to let a request through. Someone who is
// signed out gets 401, which is what nginx needs. With ?redirect=1, a page load
// gets a redirect instead, which Caddy and Traefik pass on.
func (p *Portal) verify(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	role := account.Role(cmp.Or(r.URL.Query().Get("role"), string(account.Ordinary)))
	if !slices.Contains(account.Roles, role) {
		http.Error(w, "The proxy asks for an unknown role; it must be user, viewer or admin.", http.StatusBadRequest)
		return
	}
	riskyMayPass, valid := admitsRiskySession(r)
	if !valid {
		http.Error(w, "The proxy sends an unknown value for risky; it must be read, confirm or allow.", http.StatusBadRequest)
		return
	}
	v, err := p.Visitor(r)
	hasRole := v != nil && v.Role.Includes(role)
	switch {
	case hasRole && (riskyMayPass || !v.Session.Risky):
		setIdentity(w, v.Email, v.ID, v.Role)
	case p.isOpen(r):
		// Caddy replaces a missing header with the text of its placeholder, so send empty ones.
		setIdentity(w, "", "", "")
	case err != nil:
		if r.Context().Err() == nil {
			p.Log.Error("cannot answer a request", "route", r.Pattern, "error", err)
		}
		http.Error(w, "Signing in is not available; try again.", http.StatusServiceUnavailable)
	case hasRole:
		sendTo(w, r, p.returnURL(r, reauthPath), "This sign-in was unusual. Confirm it's you first, at "+p.site.String()+reauthPath)
	case v != nil:
		http.Error(w, "Your account may not open this.", http.StatusForbidden)
	default:
		sendTo(w, r, p.returnURL(r, "/login"), "Sign in first.")
	}
}

// admitsRiskySession applies the proxy's choice in ?risky= to the request that it asks about.
func admitsRiskySession(r *http.Request) (admits, valid bool) {
	switch r.URL.Query().Get("risky") {
	case "", "read":
		return forwardsGet(r), true
	case "confirm":
		return false, true
	case "allow":
		return true, true
	default:
		return false, false
	}
}

func setIdentity(w http.ResponseWriter, email, id string, role account.Role) {
	w.Header().Set("Remote-User", email)
	w.Header().Set("Remote-Id", id)
	w.Header().Set("Remote-Role", string(role))
}

// sendTo refuses a request, and names the portal's page that the visitor must pass first.
func sendTo(w http.ResponseWriter, r *http.Request, location, text string) {
	status := http.StatusUnauthorized
	w.Header().Set("Location", location)
	if isPageLoad(r) {
		w.Header().Set("Knockwatch-Redirect", "1") // tells nginx to turn the 401 into a redirect
		if r.URL.Query().Get("redirect") == "1" {
			status = http.StatusFound
		}
	}
	http.Error(w, text, status)
}

// forwardsGet reports whether the request that the proxy asks about is a GET or a HEAD.
func forwardsGet(r *http.Request) bool {
	method := r.Header.Get("X-Forwarded-Method")
	return method == "" || method == http.MethodGet || method == http.MethodHead
}

// isPageLoad reports whether a person followed a link or sent a form. A script can
// do nothing with the login page, and gets a CORS error if it is redirected there.
func isPageLoad(r *http.Request) bool {
	if mode := r.Header.Get("Sec-Fetch-Mode"); mode != "" {
		return mode == "navigate"
	}
	// Browsers send Sec-Fetch-Mode only over HTTPS, and not all of them for a WebSocket.
	accept := r.Header.Get("Accept")
	switch {
	case r.Header.Get("X-Requested-With") == "XMLHttpRequest", r.Header.Get("Sec-WebSocket-Key") != "":
		return false
	case strings.Contains(accept, "text/html"):
		return true
	case accept == "*/*": // the default of fetch(), but also of curl
		return forwardsGet(r) && !strings.HasPrefix(r.UserAgent(), "Mozilla/")
	default:
		return forwardsGet(r) && accept == ""
	}
}

// returnURL leads to a page of the portal, and from there back to the page that the proxy
// names. The headers need not be trusted, since only listed hosts are accepted.
func (p *Portal) returnURL(r *http.Request, path string) string {
	page := p.site.String() + path
	origin := honeypot.Origin(r.Header.Get("X-Forwarded-Proto") + "://" + r.Header.Get("X-Forwarded-Host"))
	if !p.ownOrigin(origin) {
		if origin != "" {
			p.warnedOfHost.Do(func() {
				p.Log.Warn("people are not led back to this site after signing in, because it is neither url nor in portal.hosts", "site", origin)
			})
		}
		return page
	}
	query := url.Values{}
	next := p.safeNext(origin + r.Header.Get("X-Forwarded-Uri"))
	if !forwardsGet(r) {
		// The form's target may accept only POST, so return to the page that had the form.
		next = p.safeNext(r.Referer())
		query.Set("done", formNotSent)
	} else if next == "" {
		query.Set("done", linkNotKept)
	}
	query.Set("next", cmp.Or(next, origin+"/"))
	return page + "?" + query.Encode()
}

// safeNext returns a return link if it is a path on the portal or a page on one of
// the listed hosts, and otherwise "". Browsers read a backslash as a slash, and skip tabs.
func (p *Portal) safeNext(raw string) string {
	u, err := url.Parse(raw)
	target, _, _ := strings.Cut(raw, "?")
	switch {
	case err != nil, nextTooLong(raw), u.User != nil, strings.ContainsAny(target, "\\ "):
		return ""
	case strings.HasPrefix(raw, "/") && !strings.HasPrefix(raw, "//"):
		return raw
	case p.ownOrigin(honeypot.Origin(raw)):
		return raw
	default:
		return ""
	}
}

func nextTooLong(raw string) bool { return len(url.QueryEscape(raw)) > maxNext }

// ownOrigin reports whether an origin is the portal's or that of a listed host.
func (p *Portal) ownOrigin(origin string) bool {
	if origin == p.site.String() {
		return true
	}
	scheme, host, _ := strings.Cut(origin, "://")
	if scheme != "https" && scheme != p.site.Scheme {
		return false
	}
	if strings.Trim(host, "abcdefghijklmnopqrstuvwxyz0123456789.-_:") != "" {
		return false
	}
	return slices.ContainsFunc(p.Hosts, func(listed string) bool {
		suffix, wildcard := strings.CutPrefix(listed, "*")
		return host == listed || (wildcard && strings.HasSuffix(host, suffix))
	})
}
