package applog

import (
	"math"
	"strconv"
	"strings"
)

// These helpers split text without allocating.

// word splits s at its first run of spaces.
func word(s string) (first, rest string) {
	i := strings.IndexByte(s, ' ')
	if i < 0 {
		return s, ""
	}
	return s[:i], strings.TrimLeft(s[i:], " ")
}

// cutLast is [strings.Cut] at the last sep. That is usually near the end of s, where a plain
// loop is faster than [strings.LastIndex].
func cutLast(s, sep string) (before, after string, found bool) {
	for i := len(s) - len(sep); i >= 0; i-- {
		if s[i] == sep[0] && s[i:i+len(sep)] == sep {
			return s[:i], s[i+len(sep):], true
		}
	}
	return s, "", false
}

// quoted reads the "text" that s starts with, in which a backslash escapes the
// next byte. The escapes stay in the text.
func quoted(s string) (text, rest string, ok bool) {
	if !strings.HasPrefix(s, `"`) {
		return "", "", false
	}
	for i := 1; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '"':
			return s[1:i], strings.TrimLeft(s[i+1:], " "), true
		}
	}
	return "", "", false
}

// unescape undoes the \", \\ and \xHH of nginx and Apache. It allocates only
// when there are some.
func unescape(s string) string {
	if !strings.Contains(s, `\`) {
		return s
	}
	if text, err := strconv.Unquote(`"` + s + `"`); err == nil {
		return text
	}
	return s
}

// matchesMask reports whether the start of s matches mask, in which 0 stands for any digit.
func matchesMask(s, mask string) bool {
	if len(s) < len(mask) {
		return false
	}
	for i := range len(mask) {
		if s[i] != mask[i] && (mask[i] != '0' || !isDigit(s[i])) {
			return false
		}
	}
	return true
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isNumber(s string) bool {
	for i := range len(s) {
		if !isDigit(s[i]) {
			return false
		}
	}
	return s != ""
}

// number parses decimal digits, up to 2³¹-1. It returns 0 for anything else.
func number(s string) int {
	if !isNumber(s) {
		return 0
	}
	var n int64
	for i := range len(s) {
		n = min(n*10+int64(s[i]-'0'), math.MaxInt32)
	}
	return int(n)
}

func isObject(s string) bool {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	return strings.HasPrefix(s, "{")
}

// undash turns the "-" that logs write for a missing value into "".
func undash(s string) string {
	if s == "-" {
		return ""
	}
	return s
}
