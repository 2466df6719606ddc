// Package config reads the settings: start at [Load]. Each part of Knockwatch
// declares its own, as a struct whose tags say what a key may hold:
//
//	yaml:"name"    the key
//	oneof:"a b"    the values that a string may have, ignoring case
//	max:"1000"     the maximum of a number; the minimum is always 1
//	zero:"ok"      a duration that may be zero
//	explicit:"F"   the struct's bool field F is set to true when the key is given
//	secret:"true"  never printed, and also read from the file named by name_file
package config

import (
	"log/slog"
	"time"
	_ "time/tzdata" // tz must work where the system has no zone files

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/enrich"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/people"
	"github.com/knockwatch/knockwatch/internal/respond/identitystore"
	"github.com/knockwatch/knockwatch/internal/respond/mail"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/source/applog"
)

// Config is all of the settings.
type Config struct {
	Listen    string        `yaml:"listen"`
	URL       string        `yaml:"url"` // where people reach this server, for links
	Store     string        `yaml:"store" secret:"true"`
	Paths     []string      `yaml:"paths"`
	TZ        string        `yaml:"tz"`
	Retention time.Duration `yaml:"retention"`
	LogLevel  string        `yaml:"log_level" oneof:"debug info warn error"`
	LogFormat string        `yaml:"log_format" oneof:"text json"`

	// PruneBackground deletes untouched background incidents after Retention.
	PruneBackground bool `yaml:"prune_background"`

	People        []people.Person `yaml:"people"`
	PeopleDomains []string        `yaml:"people_domains"`

	Allow          login.Networks `yaml:"allow"`
	TrustedProxies login.Networks `yaml:"trusted_proxies"`

	TLS            TLS                  `yaml:"tls"`
	API            API                  `yaml:"api"`
	Logs           []applog.Entry       `yaml:"logs"`
	AWS            AWS                  `yaml:"aws"`
	Portal         Portal               `yaml:"portal"`
	Geo            enrich.Config        `yaml:"geo"`
	Rules          detect.Rules         `yaml:"rules"`
	Risk           risk.Config          `yaml:"risk"`
	Respond        Respond              `yaml:"respond"`
	SMTP           mail.Config          `yaml:"smtp"`
	IdentityCenter identitystore.Config `yaml:"identity_center"`
	Notify         Notify               `yaml:"notify"`
}

// API holds the settings under "api".
type API struct {
	Token string `yaml:"token" secret:"true"` // has every scope
}

// Default returns the default settings.
func Default() Config {
	return Config{
		Listen: "127.0.0.1:8470", Store: "knockwatch.db", Retention: 90 * duration.Day, LogLevel: "info", LogFormat: "text",
		AWS:     defaultAWS(),
		Portal:  defaultPortal(),
		Geo:     enrich.DefaultConfig(),
		Rules:   detect.Builtin(),
		Risk:    risk.DefaultConfig(),
		Respond: defaultRespond(),
		SMTP:    mail.Config{Port: 587, TLS: "starttls"},
		Notify:  defaultNotify(),
	}
}

// Level returns the log_level setting.
func (c *Config) Level() (level slog.Level) {
	_ = level.UnmarshalText([]byte(c.LogLevel)) // Load has refused a bad one
	return level
}

// Zone returns the time zone for timestamps that have none, or nil when tz is not set.
func (c *Config) Zone() *time.Location {
	if c.TZ == "" {
		return nil
	}
	zone, _ := parseZone(c.TZ) // Load has refused a bad one
	return zone
}

// parseZone reads a zone's name, or an offset such as +09:00.
func parseZone(name string) (*time.Location, error) {
	for _, layout := range []string{"-07:00", "-0700", "-07"} {
		if t, err := time.Parse(layout, name); err == nil {
			_, offset := t.Zone()
			return time.FixedZone(name, offset), nil
		}
	}
	return time.LoadLocation(name)
}
