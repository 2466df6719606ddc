package portal

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// isOpen reports whether the request that the proxy asks about needs no login.
//
// The decision rests on X-Forwarded-Method, -Host and -Uri. A proxy that does not
// set one of them passes on the client's own, so it must say with ?open=1 that it
// sets all three.
func (p *Portal) isOpen(r *http.Request) bool {
	preflight := p.OpenPreflights && isPreflight(r)
	if !preflight && !p.onOpenPath(r) {
		return false
	}
	// After an upgrade to h2c, further requests would pass the proxy unchecked.
	if slices.ContainsFunc(r.Header.Values("Upgrade"), func(to string) bool { return !strings.EqualFold(to, "websocket") }) {
		return false
	}
	if r.URL.Query().Get("open") != "1" {
		p.warnedOfOpen.Do(func() {
			p.Log.Warn("portal.open_paths and portal.open_preflights are ignored for a proxy that does not call /auth/verify with open=1; " +
				"update its configuration from deploy/proxy")
		})
		return false
	}
	return true
}

func isPreflight(r *http.Request) bool {
	return singleHeader(r, "X-Forwarded-Method") == http.MethodOptions &&
		r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != ""
}

func (p *Portal) onOpenPath(r *http.Request) bool {
	path, _, _ := strings.Cut(singleHeader(r, "X-Forwarded-Uri"), "?")
	if len(p.OpenPaths) == 0 || !unambiguous(path) {
		return false
	}
	host, _, _ := strings.Cut(strings.ToLower(singleHeader(r, "X-Forwarded-Host")), ":")
	return slices.ContainsFunc(p.OpenPaths, func(entry string) bool {
		openHost, openPath, _ := strings.Cut(entry, "/")
		if openHost != "" && openHost != host {
			return false
		}
		if prefix, isFolder := strings.CutSuffix("/"+openPath, "*"); isFolder {
			return strings.HasPrefix(path, prefix)
		}
		return path == "/"+openPath
	})
}

// unambiguous reports whether every server takes a URL path to mean the same place.
// Servers differ on dot segments, backslashes, ";" parameters and on how often they
// decode, so such a path is never open. Cleaning it would only guess at one of them.
func unambiguous(path string) bool {
	decoded, err := url.PathUnescape(path)
	if err != nil || !utf8.ValidString(decoded) || !norm.NFKC.IsNormalString(decoded) {
		return false
	}
	if strings.ContainsAny(decoded, `\;%?#`) || strings.ContainsFunc(decoded, unicode.IsControl) {
		return false
	}
	hasEscapedSeparator := strings.Count(decoded, "/") != strings.Count(path, "/") || strings.Count(decoded, ".") != strings.Count(path, ".")
	if hasEscapedSeparator || strings.Contains(path, "//") {
		return false
	}
	for segment := range strings.SplitSeq(decoded, "/") {
		if segment != "" && strings.Trim(segment, ". ") == "" { // Windows ignores trailing dots and spaces
			return false
		}
	}
	return true
}

// singleHeader returns a header's value, or "" unless it occurs exactly once.
func singleHeader(r *http.Request, name string) string {
	if values := r.Header.Values(name); len(values) == 1 {
		return values[0]
	}
	return ""
}
