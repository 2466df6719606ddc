package respond

import (
	"regexp"
	"slices"
	"strings"
)

// Globs are patterns as IAM writes them: "*" is any run of characters, slashes
// too, and "?" is any one. Case is ignored, as it is in IAM's names.
type Globs []string

var globSyntax = strings.NewReplacer(`\*`, `.*`, `\?`, `.`)

// CouldMatch is false only if no pattern matches any text that begins with
// prefix and ends with suffix.
func (g Globs) CouldMatch(prefix, suffix string) bool {
	prefix, suffix = strings.ToLower(prefix), strings.ToLower(suffix)
	return slices.ContainsFunc(g, func(glob string) bool {
		literals := strings.Split(strings.ReplaceAll(strings.ToLower(glob), "?", "*"), "*")
		head, tail := literals[0], literals[len(literals)-1]
		return (strings.HasPrefix(prefix, head) || strings.HasPrefix(head, prefix)) && (strings.HasSuffix(suffix, tail) || strings.HasSuffix(tail, suffix))
	})
}

// Match reports whether any pattern matches the whole of any of the names.
func (g Globs) Match(names ...string) bool {
	return slices.ContainsFunc(g, func(glob string) bool {
		quoted := regexp.QuoteMeta(strings.ToValidUTF8(glob, "?"))
		return slices.ContainsFunc(names, regexp.MustCompile(`(?is)^`+globSyntax.Replace(quoted)+`$`).MatchString)
	})
}
