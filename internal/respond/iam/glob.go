package iam

import (
	"regexp"
	"slices"
	"strings"
)

// Globs are patterns as IAM writes them: "*" matches any text, including
// slashes, and "?" any one character. Case is ignored, as it is in IAM's names.
type Globs []string

var globSyntax = strings.NewReplacer(`\*`, `.*`, `\?`, `.`)

// CouldMatch is false only if no pattern matches any text that begins with
// prefix and ends with suffix.
func (g Globs) CouldMatch(prefix, suffix string) bool {
	prefix, suffix = strings.ToLower(prefix), strings.ToLower(suffix)
	return slices.ContainsFunc(g, func(glob string) bool {
		literals := strings.Split(strings.ReplaceAll(strings.ToLower(glob), "?", "*"), "*")
		head, tail := literals[0], literals[len(literals)-1]
		startFits := strings.HasPrefix(prefix, head) || strings.HasPrefix(head, prefix)
		endFits := strings.HasSuffix(suffix, tail) || strings.HasSuffix(tail, suffix)
		return startFits && endFits
	})
}

// Match reports whether any pattern matches the whole of any of the names.
func (g Globs) Match(names ...string) bool {
	return slices.ContainsFunc(g, func(glob string) bool {
		quoted := regexp.QuoteMeta(strings.ToValidUTF8(glob, "?"))
		return slices.ContainsFunc(names, regexp.MustCompile(`(?is)^`+globSyntax.Replace(quoted)+`$`).MatchString)
	})
}
