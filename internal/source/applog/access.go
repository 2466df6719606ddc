package applog

import (
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

// accessLine is a line in the common, combined or vhost_combined format.
type accessLine struct {
	peer, user, timestamp, request string
	status                         int
	rest                           string // from the size on
}

// parseAccess reads `[vhost ]peer ident user [time] "request" status …`. The user
// is the client's text, but its quotes are escaped: the first `] "` ends the time.
func parseAccess(s string) (a accessLine, ok bool) {
	end := strings.Index(s, `] "`)
	if end < 0 {
		return a, false
	}
	head, timestamp, _ := cutLast(s[:end], " [")
	commonFormat := len(timestamp) >= len("02/Jan") && matchesMask(timestamp[len("02/Jan"):], "/0000:00:00:00")
	if !commonFormat && !matchesMask(timestamp, "0000-00-00T") {
		return a, false
	}
	peer, head := word(head)
	ident, user := word(head)
	third, afterThird := word(user)
	if strings.ContainsAny(ident, ".:") && third == "-" && afterThird != "" {
		peer, user = ident, afterThird // vhost_combined
	} else if ident != "-" && (!strings.ContainsAny(peer, ".:") || afterThird != "") {
		return a, false
	}
	request, rest, ok := quoted(s[end+len("] "):])
	status, rest := word(rest)
	if user == `""` {
		user = ""
	}
	return accessLine{peer, undash(user), timestamp, request, number(status), rest}, ok && len(status) == 3 && isNumber(status)
}

// readAccess recognizes access log lines. Only an entry can say which of them are logins.
func readAccess(p *Parser, l *line) (bool, error) {
	_, ok := parseAccess(l.text)
	if ok && !p.readsAccess && !p.claimed {
		p.note("an access log does not show which requests are logins; add a logs entry with http.paths and http.failure (see docs/logs.md)")
	}
	return ok, nil
}

// loginRequests is the format of an entry that has the http key.
type loginRequests struct {
	HTTP
	app     string
	proxies login.Networks
}

func newLoginRequests(e Entry, proxies login.Networks) *loginRequests {
	r := &loginRequests{HTTP: *e.HTTP, app: e.app(), proxies: proxies}
	if len(r.Methods) == 0 {
		r.Methods = []string{http.MethodPost}
	}
	r.Paths = nil
	for _, glob := range e.HTTP.Paths {
		r.Paths = append(r.Paths, normalPath(glob))
	}
	return r
}

func (r *loginRequests) read(p *Parser, l *line) (bool, error) {
	a, ok := parseAccess(l.text)
	if !ok {
		return false, nil
	}
	e := login.Event{Outcome: login.Failure, Principal: login.Principal{App: r.app}}
	if slices.Contains(r.Success, a.status) {
		e.Outcome = login.Success
	} else if !slices.Contains(r.Failure, a.status) {
		return true, nil
	}
	if !r.isLogin(a.request) {
		return true, nil
	}
	// The log's user is whatever the Authorization header said. A site that does
	// not check that header (it never answers 401) has not let that user in.
	if e.Outcome == login.Failure || slices.Contains(r.Failure, http.StatusUnauthorized) {
		e.User = unescape(a.user)
	}
	// Single sign-on modules fill in the user too, so only a 401 proves basic auth.
	if e.User != "" && a.status == http.StatusUnauthorized {
		e.Method = login.Password
	}
	_, rest := word(a.rest)
	referer, rest, _ := quoted(rest)
	agent, rest, _ := quoted(rest)
	forwarded, _, ok := quoted(rest)
	if !ok {
		forwarded = rest
	}
	e.Referer, e.UserAgent = unescape(undash(referer)), unescape(undash(agent))
	e.IP = r.client(p, address(a.peer), forwarded)
	return true, p.emit(&e, a.timestamp, "")
}

func (r *loginRequests) client(p *Parser, peer netip.Addr, forwarded string) netip.Addr {
	lastHop := forwarded[strings.LastIndexByte(forwarded, ',')+1:]
	if !r.proxies.Contains(peer) && address(lastHop).IsValid() {
		p.note("an access log has X-Forwarded-For from a peer that is not in trusted_proxies, so the failures count against that peer; list your proxies there")
	}
	return r.proxies.Forwarded(peer, forwarded)
}

func (r *loginRequests) isLogin(request string) bool {
	method, target := word(request)
	if !slices.ContainsFunc(r.Methods, func(m string) bool { return strings.EqualFold(m, method) }) {
		return false
	}
	target, _ = word(target)
	target = normalPath(target)
	// PHP runs a script whatever follows its name.
	script := target
	if i := strings.Index(target, ".php/"); i >= 0 {
		script = target[:i+len(".php")]
	}
	return slices.ContainsFunc(r.Paths, func(glob string) bool {
		whole, _ := path.Match(glob, target)
		start, _ := path.Match(glob, script)
		return whole || start
	})
}

// normalPath normalizes a request target, so that an unusual spelling of the login path does
// not hide a guess.
func normalPath(target string) string {
	if i := strings.IndexAny(target, "?#"); i >= 0 {
		target = target[:i]
	}
	if _, rest, ok := strings.Cut(target, "://"); ok && target[0] != '/' {
		_, rest, _ = strings.Cut(rest, "/")
		target = "/" + rest
	}
	if strings.Contains(target, ";") { // Java's servers drop ;parameters from each segment
		segments := strings.Split(target, "/")
		for i, segment := range segments {
			segments[i], _, _ = strings.Cut(segment, ";")
		}
		target = strings.Join(segments, "/")
	}
	if decoded, err := url.PathUnescape(target); err == nil {
		target = decoded
	}
	return strings.ToLower(path.Clean(target))
}
