package config

import (
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/respond/mail"
	"github.com/knockwatch/knockwatch/internal/respond/waf"
	"github.com/knockwatch/knockwatch/internal/respond/webhook"
)

// Respond holds the settings under "respond".
type Respond struct {
	MaxAge time.Duration `yaml:"max_age"`
	IAM    iam.Config    `yaml:"iam"`
	Block  block.Config  `yaml:"block"`
	WAF    waf.Config    `yaml:"waf"`
}

func defaultRespond() Respond {
	return Respond{MaxAge: time.Hour, IAM: iam.DefaultConfig(), Block: block.DefaultConfig(), WAF: waf.DefaultConfig()}
}

// Notify holds the settings under "notify".
type Notify struct {
	// By is empty if the store decides.
	By     string `yaml:"by" oneof:"case incident"`
	Digest string `yaml:"digest" oneof:"weekly daily off"`
	// Owners turns on "Was this you?", and OwnerWait is how long the operators are not told meanwhile.
	Owners    bool          `yaml:"owners"`
	OwnerWait time.Duration `yaml:"owner_wait"`
	// Fold is the least time between two messages on one channel.
	Fold    time.Duration       `yaml:"fold" zero:"ok"`
	Mail    mail.ChannelConfig  `yaml:"mail"`
	Slack   webhook.SlackConfig `yaml:"slack"`
	Webhook webhook.Config      `yaml:"webhook"`
}

// sendsCases reports whether any channel gets cases.
func (n *Notify) sendsCases() bool {
	return len(n.Mail.To) > 0 || n.Slack.URL != "" || (n.Webhook.URL != "" && n.Webhook.Cases)
}

// WebhookMissesCases reports whether the only channel is a webhook that gets no cases.
func (n *Notify) WebhookMissesCases() bool { return n.Webhook.URL != "" && !n.sendsCases() }

func defaultNotify() Notify {
	return Notify{
		Digest:    "weekly",
		OwnerWait: 4 * time.Hour,
		Fold:      30 * time.Second,
		Mail:      mail.ChannelConfig{MinSeverity: incident.Low},
		Slack:     webhook.SlackConfig{MinSeverity: incident.Low},
		Webhook:   webhook.Config{MinSeverity: incident.Low},
	}
}
