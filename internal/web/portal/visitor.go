package portal

import (
	"cmp"
	"context"
	"crypto/subtle"
	"errors"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	sessionCookie = "knockwatch_session"
	deviceCookie  = "knockwatch_device"
	pendingCookie = "knockwatch_pending"
	// deviceLife is the longest that browsers keep a cookie.
	deviceLife = 400 * duration.Day
)

// Visitor is someone who is signed in.
type Visitor struct {
	*account.Login
	// CSRF must come back with each change, as the field "csrf" or the header X-CSRF-Token.
	CSRF string
}

// csrfToken can be derived only from the cookie, which no script can read.
func csrfToken(cookie string) string { return login.Hash("csrf", cookie) }

func (p *Portal) resume(r *http.Request) (*Visitor, error) {
	// A changed cookie_domain leaves two cookies of one name for a while.
	cookies := r.CookiesNamed(p.cookie(sessionCookie).Name)
	for _, c := range cookies[:min(len(cookies), 2)] {
		l, err := p.Accounts.Resume(r.Context(), c.Value)
		if err != nil {
			return nil, err
		}
		if l != nil {
			return &Visitor{l, csrfToken(c.Value)}, nil
		}
	}
	return nil, nil
}

func (p *Portal) now() time.Time { return p.DB.Now() }

// Identify is like [Portal.Visitor], but does not renew the session. Use it for requests
// that a page makes by itself.
func (p *Portal) Identify(r *http.Request) (*Visitor, error) {
	v, err := p.resume(r)
	if v == nil || v.PasswordDue(p.now()) {
		return nil, err
	}
	return v, nil
}

// Visitor returns who is signed in, or nil. In that case, redirect to /login?next=PATH.
// Someone whose password change is due counts as signed out until they have made it.
func (p *Portal) Visitor(r *http.Request) (*Visitor, error) {
	v, err := p.Identify(r)
	if v == nil {
		return nil, err
	}
	if errors.Is(p.renew(r.Context(), v.Login), account.ErrStale) {
		return nil, nil
	}
	return v, nil
}

// renew keeps a session alive. Its only error is [account.ErrStale]: a store that
// cannot be written, as on a full disk, must not turn away people who are signed in.
func (p *Portal) renew(ctx context.Context, l *account.Login) error {
	err := p.Accounts.Renew(ctx, l)
	if errors.Is(err, account.ErrStale) {
		return err
	}
	if err != nil && ctx.Err() == nil {
		p.Log.Warn("cannot store a session's renewal; the session stays valid", "error", err)
	}
	return nil
}

// CheckCSRF reports whether a request came from one of the visitor's own pages.
// It reads the form, so limit the body first.
func (p *Portal) CheckCSRF(r *http.Request, v *Visitor) bool { return p.ownRequest(r, v.CSRF) }

func (p *Portal) ownRequest(r *http.Request, token string) bool {
	given := cmp.Or(r.Header.Get("X-CSRF-Token"), r.PostFormValue("csrf"))
	return p.origins.Check(r) == nil && subtle.ConstantTimeCompare([]byte(given), []byte(token)) == 1
}

// Client returns the client's IP address. X-Forwarded-For counts only
// from a trusted proxy, and no other header ever does.
func (p *Portal) Client(r *http.Request) netip.Addr {
	peer, _ := login.ParseAddr(r.RemoteAddr)
	return p.Proxies.Forwarded(peer, strings.Join(r.Header.Values("X-Forwarded-For"), ","))
}

// WarnOfProxy logs, once, that a request has a forwarding header from an untrusted peer.
func (p *Portal) WarnOfProxy(r *http.Request) {
	if cmp.Or(r.Header.Get("X-Forwarded-For"), r.Header.Get("X-Real-Ip"), r.Header.Get("Forwarded")) == "" {
		return
	}
	if peer, _ := login.ParseAddr(r.RemoteAddr); !p.Proxies.Contains(peer) {
		p.warnedOfProxy.Do(func() {
			p.Log.Warn("a forwarding header is ignored because its sender is not in trusted_proxies; if that is your proxy, add it there", "peer", peer)
		})
	}
}

// cookie returns a cookie's name and attributes. Under https, the name's prefix
// keeps other hosts and plain HTTP from planting one.
func (p *Portal) cookie(name string) *http.Cookie {
	c := &http.Cookie{Name: name, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: p.site.Scheme == "https"}
	if name == sessionCookie {
		c.Domain = p.CookieDomain
	}
	if c.Secure && c.Domain == "" {
		c.Name = "__Host-" + name
	} else if c.Secure {
		c.Name = "__Secure-" + name
	}
	return c
}

func (p *Portal) readCookie(r *http.Request, name string) string {
	c, err := r.Cookie(p.cookie(name).Name)
	if err != nil {
		return ""
	}
	return c.Value
}

// setCookie sets a cookie, or deletes it when the value is empty.
func (p *Portal) setCookie(w http.ResponseWriter, name, value string, life time.Duration) {
	c := p.cookie(name)
	c.Value = value
	c.MaxAge = int(life.Seconds())
	if value == "" {
		c.MaxAge = -1
	}
	http.SetCookie(w, c)
}
