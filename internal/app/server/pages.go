package server

import (
	"context"
	"net/url"
	"strings"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/honeypot"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond/mail"
	"github.com/knockwatch/knockwatch/internal/web/portal"
)

// Accounts returns the portal's users, without the key that TOTP needs.
func Accounts(a *app.App) *account.Accounts {
	c := a.Config.Portal
	return &account.Accounts{DB: a.DB, Gate: a.Engine, App: c.App, URL: a.Config.URL, Idle: c.SessionIdle, Lifetime: c.SessionMax}
}

// pages sets up the portal and registers its routes.
func (s *server) pages(ctx context.Context) (welcome Welcome, err error) {
	c := s.Config.Portal
	s.accounts = Accounts(s.App)
	if err := s.loadKey(ctx); err != nil {
		return welcome, err
	}
	if recommended := account.DefaultCost(); c.Argon2.Memory*c.Argon2.Passes < recommended.Memory*recommended.Passes {
		s.Log.Warn("portal.argon2 is below what OWASP recommends, so stolen hashes are easier to crack")
	}
	if site, err := url.Parse(s.Config.URL); err == nil && site.Scheme == "http" && !isLoopbackHost(site.Hostname()) {
		s.Log.Warn("url is not https, so passwords and login cookies cross the network in the clear", "url", s.Config.URL)
	}
	var mailer portal.Mailer = portal.MailFolder{Path: besideStore(s.Config, ".mail"), Log: s.Log}
	if s.Config.SMTP.Host == "" {
		s.Log.Info("smtp.host is not set, so the portal's mail is written to a folder", "folder", besideStore(s.Config, ".mail"))
	} else if mailer, err = s.Mailer(); err != nil {
		return welcome, err
	}
	s.Owners.PortalMailer = mail.SendFunc(mailer.Send)
	s.api.Honeypot = &honeypot.Honeypot{DB: s.DB, Key: s.accounts.Key.Derive("honeypot")}
	s.portal, err = portal.New(portal.Options{
		DB: s.DB, Gate: s.Engine, Accounts: s.accounts,
		Hasher: account.NewHasher(c.Argon2), Honeypot: s.api.Honeypot, Mailer: mailer, Log: s.Log, Credits: s.Credits(),
		Signup: portal.Signup(c.Signup), Hosts: c.Hosts, CookieDomain: c.CookieDomain, Proxies: s.Config.TrustedProxies,
		OpenPaths: c.OpenPaths, OpenPreflights: c.OpenPreflights,
	})
	if err != nil {
		return welcome, err
	}
	if err := s.accounts.SaveSite(ctx); err != nil {
		return welcome, err
	}
	s.portal.Register(s.mux)
	s.parts.Go(func() { s.portal.Run(ctx) })
	welcome.SetupLink, err = s.accounts.SetupLink(ctx)
	return welcome, err
}

func isLoopbackHost(host string) bool {
	addr, _ := login.ParseAddr(host)
	return addr.IsLoopback() || strings.HasSuffix("."+host, ".localhost")
}
