package store

import (
	"strings"
	"unicode/utf8"

	"github.com/knockwatch/knockwatch/internal/login"
)

// SafeKey makes a key that any database can index out of any text. DynamoDB takes
// 1,024 bytes, and PostgreSQL only UTF-8 with no NUL. Nearly every text stays
// as it is; the others stay apart, and in order as far as they are not changed.
func SafeKey(text string) string {
	const longest, hashSize = 800, 33
	if len(text) <= longest && utf8.ValidString(text) && !strings.Contains(text, "\x00") {
		return text
	}
	head := strings.ReplaceAll(text[:min(len(text), longest-hashSize)], "\x00", "")
	return strings.ToValidUTF8(head, "") + "#" + login.Hash(text)
}
