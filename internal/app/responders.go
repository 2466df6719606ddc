package app

import (
	"context"
	"sync"

	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/respond/identitystore"
	"github.com/knockwatch/knockwatch/internal/respond/mail"
	"github.com/knockwatch/knockwatch/internal/respond/waf"
	"github.com/knockwatch/knockwatch/internal/respond/webhook"
)

// Responders is the worker, and a check for each responder that is set up.
type Responders struct {
	Worker *respond.Worker
	Checks []Check
}

// Check is a responder under the key of its settings.
type Check struct {
	Key string
	respond.Checker
}

// Responders builds what the settings ask for. It reads AWS's configuration only
// once something needs it, and calls nothing.
func (a *App) Responders(context.Context) (*Responders, error) {
	cfg := a.Config
	w := &respond.Worker{Planner: a.Engine.Planner, DB: a.DB, Log: a.Log}
	r := &Responders{Worker: w}

	var mu sync.Mutex
	byPolicy := map[string]*iam.Client{}
	iamClient := func(policy string) *iam.Client {
		mu.Lock()
		defer mu.Unlock()
		if byPolicy[policy] == nil {
			settings := cfg.Respond.IAM
			settings.PolicyName = policy
			// The lock's policy leaves room for a revocation, whichever setting asks for one.
			for _, rule := range cfg.Rules {
				settings.RevokeSessions = settings.RevokeSessions || (rule.RevokeSessions != nil && *rule.RevokeSessions)
			}
			byPolicy[policy] = iam.New(a.AWS(), settings)
		}
		return byPolicy[policy]
	}
	w.IAM = func(policy string) respond.IAM { return iamClient(policy) }
	if cfg.Respond.IAM.Mode == respond.Enforce {
		checked(r, "respond.iam", iamClient(cfg.Respond.IAM.PolicyName))
	}
	if len(cfg.Respond.WAF.Sets()) > 0 {
		w.Firewall = checked(r, "respond.waf", waf.New(a.AWS(), cfg.Respond.WAF))
	}
	if cfg.IdentityCenter.StoreID != "" {
		w.Directory = checked(r, "identity_center", identitystore.New(a.AWS(), cfg.IdentityCenter))
	}
	if cfg.SMTP.Host != "" {
		client, err := a.Mailer()
		if err != nil {
			return nil, err
		}
		if w.Mailer = checked(r, "smtp", client); len(cfg.Notify.Mail.To) > 0 {
			w.Operators = client.Operators(cfg.Notify.Mail.To)
		}
	}
	if url := cfg.Notify.Slack.URL; url != "" {
		w.Slack = checked(r, "notify.slack", webhook.NewSlack(url))
	}
	if hook := cfg.Notify.Webhook; hook.URL != "" {
		w.Webhook = checked(r, "notify.webhook", webhook.New(hook.URL, hook.Secret))
	}
	return r, nil
}

// Mailer gives a client of the configured SMTP server. Its error is [config.Faults].
func (a *App) Mailer() (*mail.Client, error) {
	client, err := mail.New(a.Config.SMTP)
	if err != nil {
		return nil, config.AsFaults(err)
	}
	client.Password = a.smtpPassword()
	return client, nil
}

func checked[T respond.Checker](r *Responders, key string, responder T) T {
	r.Checks = append(r.Checks, Check{key, responder})
	return responder
}
