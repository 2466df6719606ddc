// Package portal serves the built-in login: /login, /account and everything under
// /auth. Start at [New]. Other pages learn who is signed in from [Portal.Visitor].
package portal

import (
	"context"
	"embed"
	"html/template"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"sync"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/enrich"
	"github.com/knockwatch/knockwatch/internal/honeypot"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/web/page"
)

//go:embed templates/*.html assets
var files embed.FS

// Signup says who may create an account.
type Signup string

// The values of portal.signup.
const (
	SignupInvite Signup = "invite"
	SignupOpen   Signup = "open"
	SignupOff    Signup = "off"
)

// Gate is what the pages need from [engine.Engine], apart from the login flow.
type Gate interface {
	Standing(ctx context.Context, who login.Principal) (engine.Standing, error)
	KnowsDevice(ctx context.Context, who login.Principal, device string) (bool, error)
	Trap(ctx context.Context, e login.Event) error
}

// Options are a portal's parts and settings.
type Options struct {
	DB       *store.DB
	Gate     Gate
	Accounts *account.Accounts
	Hasher   *account.Hasher
	Honeypot *honeypot.Honeypot
	Mailer   Mailer
	Log      *slog.Logger
	Credits  []enrich.Credit

	Signup Signup
	// Hosts are where a login may lead back to, beside the portal itself.
	Hosts        []string
	CookieDomain string
	// OpenPaths and OpenPreflights are what /auth/verify lets through without a login.
	OpenPaths      []string
	OpenPreflights bool
	Proxies        login.Networks
}

// Portal serves the pages.
type Portal struct {
	Options
	site     *url.URL
	pages    *page.Set
	origins  *http.CrossOriginProtection
	flow     *account.Flow
	mailJobs chan func(context.Context) error

	warnedOfProxy, warnedOfHost, warnedOfOpen sync.Once
}

// New returns a portal. [Portal.Run] must run for its mail to go out.
func New(o Options) (*Portal, error) {
	origin := honeypot.Origin(o.Accounts.URL)
	p := &Portal{Options: o, origins: http.NewCrossOriginProtection(), mailJobs: make(chan func(context.Context) error, maxMailJobs)}
	p.flow = o.Accounts.Flow(p.sendCode)
	err := p.origins.AddTrustedOrigin(origin)
	if err == nil {
		p.site, err = url.Parse(origin)
	}
	if err == nil {
		p.pages, err = page.New(page.Options{Files: files, Prefix: "/auth/assets/", Credits: o.Credits, Log: o.Log, Funcs: template.FuncMap{
			"place":       place,
			"lastPlace":   lastPlace,
			"minPassword": func() int { return account.MinPassword },
		}})
	}
	return p, err
}

// Register adds the portal's routes to mux.
func (p *Portal) Register(mux *http.ServeMux) {
	p.pages.Register(mux)
	mux.HandleFunc("GET /auth/verify", p.verify)
	mux.HandleFunc("POST /auth/trap", p.trap)
	mux.HandleFunc("GET /auth/honeypot.js", func(w http.ResponseWriter, _ *http.Request) {
		page.Secure(w)
		w.Header().Set("Content-Type", "text/javascript; charset=utf-8")
		_, _ = io.WriteString(w, honeypot.Script) // fails only when the client has gone
	})
	add := func(need access, path string, f form) {
		if f.show != nil {
			mux.Handle("GET "+path, p.handler(need, f))
		}
		if f.submit != nil {
			mux.Handle("POST "+path, p.handler(need, f))
		}
	}
	add(anyone, "/login", form{(*visit).showLogin, (*visit).logIn})
	add(anyone, "/auth/code", form{(*visit).showCode, (*visit).answerCode})
	add(signedIn, "/auth/logout", form{show("logout"), (*visit).logOut})
	add(anyone, "/auth/signup", requestForm(account.Join))
	add(anyone, "/auth/forgot", requestForm(account.Reset))
	add(anyone, "/auth/unlock", requestForm(account.Admit))
	for _, purpose := range []account.Purpose{account.Setup, account.Invite, account.Join, account.Reset, account.Admit, account.Confirm} {
		add(anyone, "/auth/"+string(purpose), linkForm(purpose))
	}
	add(signedIn, reauthPath, form{show("reauth"), (*visit).reauthenticate})
	add(signedIn, "/account/confirm", form{submit: (*visit).askConfirmation})
	add(signedIn|confirmed, "/account/password", form{show("password"), (*visit).changePassword})
	add(reader, "/account", form{show: (*visit).showAccount})
	add(reader, "/account/history", form{show: (*visit).showHistory})
	add(writer, "/account/interval", form{(*visit).showInterval, (*visit).setInterval})
	add(writer, "/account/totp", form{show("totp"), (*visit).beginTOTP})
	add(writer, "/account/totp/app", form{(*visit).showEnrollment, (*visit).finishTOTP})
	add(writer, "/account/totp/off", form{show("totp-off"), (*visit).turnOffTOTP})
	add(writer, "/account/recovery", form{show("recovery"), (*visit).renewRecovery})
	add(writer, "/account/disown", form{(*visit).showDisown, (*visit).disown})
	add(writer, "/account/review", form{submit: (*visit).review})
	add(writer|recentProof, "/account/sessions/end", form{submit: (*visit).endSession})
	add(writer|recentProof, "/account/devices/forget", form{submit: (*visit).forgetDevice})
}
