package store

import (
	"strings"
	"unicode/utf8"

	"github.com/knockwatch/knockwatch/internal/login"
)

// SafeKey turns any text into a key that every database can index. DynamoDB allows 1,024 bytes, and PostgreSQL
// only UTF-8 with no NUL. Nearly every text is unchanged. The others stay distinct, and keep their order up to
// the first changed byte.
func SafeKey(text string) string {
	const longest, hashSize = 800, 33
	if len(text) <= longest && utf8.ValidString(text) && !strings.Contains(text, "\x00") {
		return text
	}
	head := strings.ReplaceAll(text[:min(len(text), longest-hashSize)], "\x00", "")
	return strings.ToValidUTF8(head, "") + "#" + login.Hash(text)
}
