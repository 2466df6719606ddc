package detect

import (
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
)

// Config holds the settings under "rules".
type Config struct {
	NewIP                  NewIPConfig   `yaml:"new_ip"`
	NewDevice              Windowed      `yaml:"new_device"`
	NewIPAttempt           Windowed      `yaml:"new_ip_attempt"`
	ConsoleFailures        Counted       `yaml:"console_failures"`
	IdentityCenterFailures Counted       `yaml:"identity_center_failures"`
	AccountFailures        Counted       `yaml:"account_failures"`
	IPFailures             Counted       `yaml:"ip_failures"`
	PasswordSpray          Counted       `yaml:"password_spray"`
	SuccessAfterFailures   RevokingBasic `yaml:"success_after_failures"`
	NewCountry             Windowed      `yaml:"new_country"`
	ImpossibleTravel       Basic         `yaml:"impossible_travel"`
	RootLogin              Windowed      `yaml:"root_login"`
	ConsoleWithoutMFA      Windowed      `yaml:"console_without_mfa"`
	RiskyLogin             Windowed      `yaml:"risky_login"`
	BotTrapped             Windowed      `yaml:"bot_trapped"`
	StuffingCampaign       Counted       `yaml:"stuffing_campaign"`
}

// Basic holds the settings that every rule has.
type Basic struct {
	Enabled  bool              `yaml:"enabled"`
	Severity incident.Severity `yaml:"severity"`
	Notify   bool              `yaml:"notify"`
}

// Windowed holds the settings of a rule that looks at a span of time.
type Windowed struct {
	Basic
	Window time.Duration `yaml:"window"`
}

// Counted holds the settings of a rule that counts failures.
type Counted struct {
	Windowed
	// A rule's state holds up to a few times Threshold events, hence the bound.
	Threshold int `yaml:"threshold" max:"1000"`
}

// RevokingBasic holds the settings of a rule that can revoke an IAM user's sessions.
type RevokingBasic struct {
	Basic
	// RevokeSessions, when not set, follows respond.iam.revoke_sessions.
	RevokeSessions *bool `yaml:"revoke_sessions"`
}

// NewIPConfig holds the settings of new_ip. Its window is also how long an
// address stays known for the other rules.
type NewIPConfig struct {
	RevokingBasic
	Window time.Duration `yaml:"window"`
	Scope  string        `yaml:"scope" oneof:"principal account global"`
}

// DefaultConfig returns the rules as they are with nothing configured.
func DefaultConfig() Config {
	quiet := func(s incident.Severity) Basic { return Basic{Enabled: true, Severity: s} }
	loud := func(s incident.Severity) Basic { return Basic{Enabled: true, Severity: s, Notify: true} }
	return Config{
		NewIP:                  NewIPConfig{RevokingBasic{Basic: loud(incident.High)}, 30 * duration.Day, "principal"},
		NewDevice:              Windowed{quiet(incident.Low), 90 * duration.Day},
		NewIPAttempt:           Windowed{quiet(incident.Low), duration.Day},
		ConsoleFailures:        Counted{Windowed{loud(incident.High), 15 * time.Minute}, 3},
		IdentityCenterFailures: Counted{Windowed{quiet(incident.Medium), time.Hour}, 3},
		AccountFailures:        Counted{Windowed{loud(incident.Medium), 15 * time.Minute}, 10},
		IPFailures:             Counted{Windowed{quiet(incident.Medium), 5 * time.Minute}, 10},
		PasswordSpray:          Counted{Windowed{quiet(incident.Medium), time.Hour}, 10},
		SuccessAfterFailures:   RevokingBasic{Basic: loud(incident.Critical)},
		NewCountry:             Windowed{loud(incident.High), 365 * duration.Day},
		ImpossibleTravel:       loud(incident.High),
		RootLogin:              Windowed{loud(incident.High), time.Hour},
		ConsoleWithoutMFA:      Windowed{loud(incident.Low), duration.Day},
		RiskyLogin:             Windowed{loud(incident.High), time.Hour},
		BotTrapped:             Windowed{quiet(incident.Medium), time.Hour},
		StuffingCampaign:       Counted{Windowed{loud(incident.High), 15 * time.Minute}, 30},
	}
}
