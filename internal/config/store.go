package config

import "strings"

func (c *Config) validateStore(check checker) {
	check(c.Store != "" && !strings.Contains(c.Store, "://"), "store", "needs the path of a SQLite file")
}
