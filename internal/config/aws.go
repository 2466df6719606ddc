package config

import "strings"

// AWS holds the settings under "aws".
type AWS struct{}

func defaultAWS() AWS { return AWS{} }

func (c *Config) validateAWS(checker) {}

func (c *Config) validateStore(check checker) {
	check(c.Store != "" && !strings.Contains(c.Store, "://"), "store", "needs the path of a SQLite file")
}
