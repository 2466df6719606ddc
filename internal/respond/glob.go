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

// Match reports whether any pattern matches the whole of any of the names.
func (g Globs) Match(names ...string) bool {
	return slices.ContainsFunc(g, func(glob string) bool {
		quoted := regexp.QuoteMeta(strings.ToValidUTF8(glob, "?"))
		return slices.ContainsFunc(names, regexp.MustCompile(`(?is)^`+globSyntax.Replace(quoted)+`$`).MatchString)
	})
}
