package server

import (
	"context"
	"fmt"
	"net/url"
	"strings"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/honeypot"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/web/portal"
)

// people is what the pages keep.
type people struct {
	accounts *account.Accounts
	portal   *portal.Portal
}

// Accounts gives the portal's users, without the key that TOTP needs.
func Accounts(a *app.App) *account.Accounts {
	c := a.Config.Portal
	return &account.Accounts{Engine: a.Engine, App: c.App, URL: a.Config.URL, Idle: c.SessionIdle, Lifetime: c.SessionMax}
}

// pages adds the pages for people.
func (s *server) pages(ctx context.Context) (welcome Welcome, err error) {
	c := s.Config.Portal
	s.accounts = Accounts(s.App)
	if err := s.loadKey(ctx); err != nil {
		return welcome, err
	}
	if usual := account.DefaultCost(); c.Argon2.Memory*c.Argon2.Passes < usual.Memory*usual.Passes {
		s.Log.Warn("portal.argon2 is below what OWASP recommends, so stolen hashes are easier to crack")
	}
	if site, err := url.Parse(s.Config.URL); err == nil && site.Scheme == "http" && !local(site.Hostname()) {
		s.Log.Warn("url is not https, so passwords and login cookies cross the network in the clear", "url", s.Config.URL)
	}
	var mailer portal.Mailer = portal.MailFolder{Path: s.besideStore(".mail"), Log: s.Log}
	if s.Config.SMTP.Host == "" {
		s.Log.Info("smtp.host is not set, so the portal's mail is written to a folder", "folder", s.besideStore(".mail"))
	} else if mailer, err = s.Mailer(); err != nil {
		return welcome, err
	}
	s.api.Honeypot = &honeypot.Honeypot{DB: s.DB, Key: s.accounts.Key.Derive("honeypot")}
	s.portal, err = portal.New(portal.Options{
		Accounts: s.accounts, Hasher: account.NewHasher(c.Argon2), Honeypot: s.api.Honeypot, Mailer: mailer, Log: s.Log, Credits: s.Credits(),
		Signup: portal.Signup(c.Signup), Hosts: c.Hosts, CookieDomain: c.CookieDomain, Proxies: s.Config.TrustedProxies,
	})
	if err != nil {
		return welcome, err
	}
	if err := s.accounts.NoteSite(ctx); err != nil {
		return welcome, err
	}
	s.portal.Register(s.mux)
	s.parts.Go(func() { s.portal.Run(ctx) })
	welcome.SetupLink, err = s.accounts.SetupLink(ctx)
	return welcome, err
}

func local(host string) bool {
	addr, _ := login.ParseAddr(host)
	return addr.IsLoopback() || strings.HasSuffix("."+host, ".localhost")
}

// besideStore names a file after the SQLite database, or else in the working folder.
func (s *server) besideStore(suffix string) string {
	if strings.Contains(s.Config.Store, "://") {
		return "knockwatch" + suffix
	}
	return s.Config.Store + suffix
}

func (s *server) loadKey(ctx context.Context) (err error) {
	from := "portal.key"
	if s.accounts.Key = account.NewKey(s.Config.Portal.Key); s.Config.Portal.Key == "" {
		from = s.besideStore(".key")
		if s.accounts.Key, err = account.LoadKey(from); err != nil {
			return fmt.Errorf("the portal's key: %w; portal.key sets one without a file", err)
		}
	}
	changed, err := s.accounts.NoteKey(ctx)
	if changed {
		s.Log.Warn("this store was last served with another key, and authenticator apps set up under that one do not work with this one; "+
			"restore the key's file, and give several servers the same portal.key", "key_from", from)
	}
	return err
}
