package app

import (
	"slices"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/respond/identitystore"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/respond/mail"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
	"github.com/knockwatch/knockwatch/internal/respond/waf"
	"github.com/knockwatch/knockwatch/internal/respond/webhook"
)

// wireResponders builds the queue, and lists its firewalls, account providers,
// notice channels and responders. Nothing here makes a call or reads AWS's configuration.
func (a *App) wireResponders() {
	cfg := a.Config
	a.Queue = &respond.Queue{DB: a.DB, MaxAge: cfg.Respond.MaxAge}
	if cfg.SMTP.Host != "" {
		if a.mailer, a.mailerErr = mail.New(cfg.SMTP); a.mailerErr == nil {
			a.mailer.Password = a.smtpPassword()
		}
	}

	a.Blocks = &block.List{Config: cfg.Respond.Block, Queue: a.Queue, Allow: cfg.Allow, Proxies: cfg.TrustedProxies, Log: a.Log}
	a.Blocks.Firewalls = []block.Firewall{
		waf.NewFirewall(cfg.Respond.WAF, a.DB, a.awsConfig),
	}

	a.IAM = iam.NewProvider(cfg.Respond.IAM, cfg.Allow, a.rulesRevoke(), a.awsConfig)
	a.Locks = &lock.Locks{Queue: a.Queue, KnownFor: cfg.Rules.Get(detect.NewIP).Window, IncidentURL: a.incidentURL}
	a.Locks.Providers = []lock.Provider{
		a.IAM,
	}

	a.notices = &notice.Notices{
		Queue: a.Queue, Cases: a.Cases, ByIncident: cfg.Notify.By == "incident", Fold: cfg.Notify.Fold, Advice: cfg.Rules.Advice,
	}
	a.notices.Channels = []notice.Channel{
		a.mailer.Channel(cfg.Notify.Mail),
		webhook.SlackChannel(cfg.Notify.Slack),
		webhook.Channel(cfg.Notify.Webhook),
	}

	ownerMail := a.ownerMail()
	a.Owners = &notice.Owners{
		Cases: a.Cases, People: a.people, IdentityCenter: ownerMail.Directory, Mailer: ownerMail.Mailer,
		Ask: cfg.Notify.Owners, Wait: cfg.Notify.OwnerWait,
	}
	dispatcher := &notice.Dispatcher{Notices: a.notices, Owners: a.Owners, Rules: cfg.Rules, Log: a.Log}
	a.Cases.Watcher = dispatcher

	a.Queue.Responders = slices.Concat(
		a.Locks.Responders(),
		a.Blocks.Responders(),
		[]respond.Responder{
			a.IAM.Tasks(a.Locks),
			ownerMail.Responder(),
			a.caseBacklog(),
		},
		dispatcher.Responders(),
		a.notices.Responders(),
	)
}

// awsConfig looks at a.AWS only when it is called, because the Lambda replaces it.
func (a *App) awsConfig() aws.Config { return a.AWS() }

// rulesRevoke reports whether a rule's own setting turns on revoke_sessions.
func (a *App) rulesRevoke() bool {
	return slices.ContainsFunc(a.Config.Rules, func(r *detect.Rule) bool { return r.RevokeSessions != nil && *r.RevokeSessions })
}

func (a *App) ownerMail() *notice.OwnerMail {
	m := &notice.OwnerMail{Queue: a.Queue, Letters: notice.Letters{incident.Mail: notice.FailureWarning}}
	if a.Config.IdentityCenter.StoreID != "" {
		directory := identitystore.New(a.awsConfig, a.Config.IdentityCenter)
		m.Directory = directory
		m.Checks = append(m.Checks, respond.Check{Key: "identity_center", Run: directory.Check})
	}
	if a.mailer != nil {
		m.Mailer = a.mailer
		m.Checks = append(m.Checks, respond.Check{Key: "smtp", Run: a.mailer.Check})
	}
	return m
}

// Worker returns a worker for the queue. Its error is that of [App.Mailer].
func (a *App) Worker() (*respond.Worker, error) {
	if _, err := a.Mailer(); err != nil {
		return nil, err
	}
	return &respond.Worker{Queue: a.Queue, Log: a.Log}, nil
}

// Mailer returns the client of the SMTP server, or nil if smtp.host is not set. Its
// error is [config.Faults]. Commands that send no mail work in spite of that error.
func (a *App) Mailer() (*mail.Client, error) {
	if a.mailerErr != nil {
		return nil, config.AsFaults(a.mailerErr)
	}
	return a.mailer, nil
}
