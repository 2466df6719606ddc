package respond

import (
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
)

// Mode says whether a responder acts.
type Mode string

// The modes of a responder.
const (
	Observe Mode = "observe" // only record what would be done
	Enforce Mode = "enforce"
)

// Profile says what an IAM lock exempts.
type Profile string

// The profiles of a lock.
const (
	SpareKnown Profile = "spare_known"
	DenyAll    Profile = "deny_all"
)

// Config holds the settings under "respond".
type Config struct {
	MaxAge time.Duration `yaml:"max_age"`
	IAM    IAMConfig     `yaml:"iam"`
	Block  BlockConfig   `yaml:"block"`
	WAF    WAFConfig     `yaml:"waf"`
}

// DefaultConfig returns the responses as they are with nothing configured.
func DefaultConfig() Config {
	return Config{
		MaxAge: time.Hour,
		IAM:    IAMConfig{Mode: Observe, Duration: 10 * time.Minute, PolicyName: "auto-temp-total-deny", Profile: SpareKnown, MaxLocks: 10},
		Block:  BlockConfig{Duration: 4 * time.Hour, MaxDuration: 7 * duration.Day},
		WAF:    WAFConfig{Mode: Observe, Scope: "REGIONAL"},
	}
}

// IAMConfig holds the settings under "respond.iam".
type IAMConfig struct {
	Mode               Mode              `yaml:"mode" oneof:"observe enforce"`
	Duration           time.Duration     `yaml:"duration"`
	PolicyName         string            `yaml:"policy_name"`
	Profile            Profile           `yaml:"profile" oneof:"spare_known deny_all"`
	Profiles           []ProfileRule     `yaml:"profiles"`
	DisableKeys        bool              `yaml:"disable_keys"`
	RevokeSessions     bool              `yaml:"revoke_sessions"`
	DeleteLoginProfile bool              `yaml:"delete_login_profile"`
	Protected          Globs             `yaml:"protected"`
	Accounts           map[string]string `yaml:"accounts"` // account id to role ARN
	MaxLocks           int               `yaml:"max_locks"`
}

// ProfileRule gives another profile to the users it matches. An empty list matches all.
type ProfileRule struct {
	Users    Globs   `yaml:"users"`
	Accounts Globs   `yaml:"accounts"`
	Profile  Profile `yaml:"profile" oneof:"spare_known deny_all"`
}

// BlockConfig holds the settings under "respond.block".
type BlockConfig struct {
	Duration    time.Duration `yaml:"duration"`
	MaxDuration time.Duration `yaml:"max_duration"`
	Private     bool          `yaml:"private"`
}

// WAFConfig holds the settings under "respond.waf". A set is "NAME/ID".
type WAFConfig struct {
	Mode     Mode     `yaml:"mode" oneof:"observe enforce"`
	Scope    string   `yaml:"scope" oneof:"REGIONAL CLOUDFRONT"`
	IPv4Sets []string `yaml:"ipv4_sets"`
	IPv6Sets []string `yaml:"ipv6_sets"`
}

// SMTPConfig holds the settings under "smtp".
type SMTPConfig struct {
	Host     string `yaml:"host"`
	Port     int    `yaml:"port" max:"65535"`
	Username string `yaml:"username"`
	Password string `yaml:"password" secret:"true"`
	From     string `yaml:"from"`
	TLS      string `yaml:"tls" oneof:"starttls implicit none"`
	CAFile   string `yaml:"ca_file"` // PEM certificates to trust beside the system's
}

// IdentityCenterConfig holds the settings under "identity_center".
type IdentityCenterConfig struct {
	StoreID string `yaml:"store_id"`
	RoleARN string `yaml:"role_arn"`
	Region  string `yaml:"region"` // where the store is, if not in the default Region
}

// NotifyConfig holds the settings under "notify".
type NotifyConfig struct {
	// Fold is the least time between two messages on one channel.
	Fold    time.Duration `yaml:"fold" zero:"ok"`
	Mail    MailChannel   `yaml:"mail"`
	Slack   SlackChannel  `yaml:"slack"`
	Webhook HookChannel   `yaml:"webhook"`
}

// MailChannel holds the settings under "notify.mail".
type MailChannel struct {
	To          []string          `yaml:"to"`
	MinSeverity incident.Severity `yaml:"min_severity"`
}

// SlackChannel holds the settings under "notify.slack".
type SlackChannel struct {
	URL         string            `yaml:"url" secret:"true"`
	MinSeverity incident.Severity `yaml:"min_severity"`
}

// HookChannel holds the settings under "notify.webhook".
type HookChannel struct {
	URL         string            `yaml:"url" secret:"true"`
	Secret      string            `yaml:"secret" secret:"true"`
	MinSeverity incident.Severity `yaml:"min_severity"`
}
