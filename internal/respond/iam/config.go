package iam

import (
	"time"

	"github.com/knockwatch/knockwatch/internal/respond"
)

// The profiles of a lock, which say what it exempts.
const (
	SpareKnown = "spare_known"
	DenyAll    = "deny_all"
)

// Config holds the settings under "respond.iam".
type Config struct {
	Mode               respond.Mode      `yaml:"mode" oneof:"observe enforce"`
	Duration           time.Duration     `yaml:"duration"`
	PolicyName         string            `yaml:"policy_name"`
	Profile            string            `yaml:"profile" oneof:"spare_known deny_all"`
	Profiles           []ProfileRule     `yaml:"profiles"`
	DisableKeys        bool              `yaml:"disable_keys"`
	RevokeSessions     bool              `yaml:"revoke_sessions"`
	DeleteLoginProfile bool              `yaml:"delete_login_profile"`
	Protected          Globs             `yaml:"protected"`
	Accounts           map[string]string `yaml:"accounts"` // AWS account id to role ARN
	MaxLocks           int               `yaml:"max_locks"`
}

// ProfileRule sets another profile for the users that it matches. An empty list matches all.
type ProfileRule struct {
	Users    Globs  `yaml:"users"`
	Accounts Globs  `yaml:"accounts"`
	Profile  string `yaml:"profile" oneof:"spare_known deny_all"`
}

// DefaultConfig returns the default settings.
func DefaultConfig() Config {
	return Config{Mode: respond.Observe, Duration: 10 * time.Minute, PolicyName: "auto-temp-total-deny", Profile: SpareKnown, MaxLocks: 10}
}

func (c *Config) profileOf(user User) string {
	for _, rule := range c.Profiles {
		if (len(rule.Users) == 0 || rule.Users.Match(user.Name)) && (len(rule.Accounts) == 0 || rule.Accounts.Match(user.Account)) {
			return rule.Profile
		}
	}
	return c.Profile
}
