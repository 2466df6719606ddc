package config

import (
	"net/url"
	"regexp"
	"strings"
)

// tableName is DynamoDB's rule, but for the upper length: a long count slows every start.
var tableName = regexp.MustCompile(`^[\w.-]{3,}$`)

// DynamoTable gives the table of a dynamodb:// store, or nothing for any other.
func (c *Config) DynamoTable() string {
	if table, ok := strings.CutPrefix(c.Store, "dynamodb://"); ok {
		return table
	}
	return ""
}

// Postgres reports whether the store is a PostgreSQL URL, which can hold a password.
func (c *Config) Postgres() bool {
	return strings.HasPrefix(c.Store, "postgres://") || strings.HasPrefix(c.Store, "postgresql://")
}

// validateStore never quotes the value. It refuses a mistyped URL, whose
// password would otherwise show as the name of a file, host or database.
func (c *Config) validateStore(check checker) {
	switch {
	case c.Postgres():
		check(plainURL(c.Store), "store", "is no valid URL; write postgres://USER:PASSWORD@HOST:PORT/DATABASE, with signs such as / ? # %% in the password percent-encoded")
	case strings.HasPrefix(c.Store, "dynamodb://"):
		check(tableName.MatchString(c.DynamoTable()) && len(c.DynamoTable()) <= 255, "store", "needs just a table's name after dynamodb://, of 3 to 255 letters, digits and _ . -; AWS_REGION chooses the Region")
	default:
		mistyped := strings.Contains(c.Store, "://") || strings.Contains(c.Store, "password=") || misspelledURL.MatchString(c.Store)
		check(c.Store != "" && !mistyped, "store", "needs the path of a SQLite file, postgres://USER:PASSWORD@HOST:PORT/DATABASE or dynamodb://TABLE")
	}
}

// misspelledURL passes over a path of Windows, such as C:\Users\a@b.
var misspelledURL = regexp.MustCompile(`(?i)^(postgres|postgresql|dynamodb):|^([^/\\]{2,}:|\w:[^/\\]).*@`)

// plainURL reports whether s parses, and no sign in its password has ended the password early.
func plainURL(s string) bool {
	u, err := url.Parse(s)
	return err == nil && !strings.Contains(s, "#") && !strings.Contains(u.Path, "@") &&
		(u.Path != "" || !strings.Contains(u.RawQuery, "@"))
}
