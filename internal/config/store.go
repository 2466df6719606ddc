package config

import (
	"net/url"
	"regexp"
	"strings"
)

// tableName is DynamoDB's rule without its length limit, because a large repeat count is slow to compile.
var tableName = regexp.MustCompile(`^[\w.-]{3,}$`)

// DynamoTable returns the table of a dynamodb:// store, or "" for any other store.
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
		check(plainURL(c.Store), "store",
			"is not a valid URL; write postgres://USER:PASSWORD@HOST:PORT/DATABASE, with characters such as / ? # %% in the password percent-encoded")
	case strings.HasPrefix(c.Store, "dynamodb://"):
		check(tableName.MatchString(c.DynamoTable()) && len(c.DynamoTable()) <= 255, "store",
			"needs just a table's name after dynamodb://, of 3 to 255 letters, digits and _ . -; AWS_REGION chooses the Region")
	default:
		mistyped := strings.Contains(c.Store, "://") || strings.Contains(c.Store, "password=") || misspelledURL.MatchString(c.Store)
		check(c.Store != "" && !mistyped, "store",
			"needs the path of a SQLite file, postgres://USER:PASSWORD@HOST:PORT/DATABASE or dynamodb://TABLE")
	}
}

// misspelledURL does not match a Windows path, such as C:\Users\a@b.
var misspelledURL = regexp.MustCompile(`(?i)^(postgres|postgresql|dynamodb):|^([^/\\]{2,}:|\w:[^/\\]).*@`)

// plainURL reports whether s parses, and no unescaped character has cut its password short.
func plainURL(s string) bool {
	u, err := url.Parse(s)
	return err == nil && !strings.Contains(s, "#") && !strings.Contains(u.Path, "@") &&
		(u.Path != "" || !strings.Contains(u.RawQuery, "@"))
}
