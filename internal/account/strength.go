package account

import (
	"compress/gzip"
	_ "embed"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// The limits on a password's length, in characters.
const (
	MinPassword = 12
	MaxPassword = 256
)

const (
	// minUnpredictable is how many characters must be left once everything predictable is discounted.
	minUnpredictable = 7
	// maxAffix digits and symbols around a common word are still guessable: a date and a "!".
	maxAffix = 9
)

// sequences are keyboard rows and other orders that people type without thinking.
var sequences = []string{
	"01234567890123456789012345678901", "abcdefghijklmnopqrstuvwxyz", "qwertyuiopasdfghjklzxcvbnm", "qwertzuiopasdfghjklyxcvbnm",
	"azertyuiopqsdfghjklmwxcvbn", "1q2w3e4r5t6y7u8i9o0p", "q1w2e3r4t5y6u7i8o9p0", "1qaz2wsx3edc4rfv5tgb6yhn", "qazwsxedcrfvtgbyhnujm",
}

// obviousWords add nothing to a password, wherever they stand in it.
var obviousWords = []string{
	"password", "passw0rd", "p@ssw0rd", "p@ssword", "administrator", "admin", "welcome", "letmein", "iloveyou", "changeme", "knockwatch",
}

// commonGzip is built by the program in ./mkcommon, which describes it.
//
//go:embed common.txt.gz
var commonGzip string

// commonList has a newline on both sides of each entry. It is unpacked on first use.
var commonList = sync.OnceValues(func() (string, error) {
	r, err := gzip.NewReader(strings.NewReader(commonGzip))
	if err != nil {
		return "", err
	}
	list, err := io.ReadAll(r)
	return "\n" + string(list), err
})

// CheckPassword returns a [Refusal] for a password that is too easy to guess.
// As NIST SP 800-63B advises, there are no composition rules.
func (a *Accounts) CheckPassword(password, email string) error {
	switch n := utf8.RuneCountInString(password); {
	case n < MinPassword:
		return Refusal(fmt.Sprintf("the password is too short; use at least %d characters", MinPassword))
	case n > MaxPassword:
		return Refusal(fmt.Sprintf("the password is too long; use at most %d characters", MaxPassword))
	}
	list, err := commonList()
	if err != nil {
		return err
	}
	lower := strings.ToLower(norm.NFKC.String(password)) // the form that is hashed, and so the one to guess
	rest := unrepeated(lower)
	for _, word := range slices.Concat([]string{Fold(email)}, obviousWords, a.contextWords(email)) {
		if len(word) >= 4 {
			rest = strings.ReplaceAll(rest, word, "")
		}
	}
	if unpredictable(rest) < minUnpredictable || isCommon(list, lower) || isCommon(list, unrepeated(lower)) {
		return Refusal("the password is too easy to guess; try a few unrelated words")
	}
	return nil
}

// contextWords returns the parts of the email address and of the site's host name.
func (a *Accounts) contextWords(email string) []string {
	name, domain, _ := strings.Cut(Fold(email), "@")
	if site, err := url.Parse(a.URL); err == nil {
		domain += "." + strings.ToLower(site.Hostname())
	}
	return append([]string{name}, strings.Split(domain, ".")...)
}

// isCommon reports whether a password is on the list, or is a listed word with a few
// digits and symbols around it. The word may be doubled, or have digits for letters.
func isCommon(list, password string) bool {
	listed := func(s string) bool { return s != "" && strings.Contains(list, "\n"+s+"\n") }
	if listed(password) {
		return true
	}
	word := strings.TrimFunc(password, func(r rune) bool { return !unicode.IsLetter(r) })
	affix := strings.Replace(password, word, "", 1)
	if word == "" || (len(affix) > maxAffix && unpredictable(affix) >= minUnpredictable) {
		return false
	}
	plain := strings.NewReplacer("0", "o", "1", "i", "3", "e", "4", "a", "5", "s", "7", "t", "@", "a", "$", "s", " ", "", "-", "", "_", "", ".", "")
	return listed(word) || listed(unrepeated(plain.Replace(word)))
}

// unrepeated returns the shortest text that s is a repetition of.
func unrepeated(s string) string {
	if s == "" {
		return ""
	}
	return s[:strings.Index((s + s)[1:], s)+1]
}

// unpredictable counts the characters that neither repeat the one before nor continue a sequence.
func unpredictable(password string) (n int) {
	last := unicode.ReplacementChar
	for _, r := range password {
		forward, backward := string([]rune{last, r}), string([]rune{r, last})
		inSequence := slices.ContainsFunc(sequences, func(s string) bool { return strings.Contains(s, forward) || strings.Contains(s, backward) })
		if r != last && !inSequence {
			n++
		}
		last = r
	}
	return n
}
