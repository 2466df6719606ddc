package login

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// MaxField is how many bytes are kept of any field.
const MaxField = 1024

// Text cleans one field of a log record: trimmed, valid UTF-8 with no NUL (which
// PostgreSQL cannot store), and at most [MaxField] bytes. The result is a copy,
// so it does not keep the rest of the record alive.
func Text(s string) string {
	s = strings.TrimSpace(s)
	if s == "" {
		return ""
	}
	if !utf8.ValidString(s) || strings.IndexByte(s, 0) >= 0 {
		s = strings.ReplaceAll(strings.ToValidUTF8(s, "\uFFFD"), "\x00", "\uFFFD")
	}
	if len(s) > MaxField {
		end := MaxField
		for !utf8.RuneStart(s[end]) {
			end--
		}
		s = strings.TrimSpace(s[:end])
	}
	return strings.Clone(s)
}

// Name is [Text] for a user's name or id. It returns "" for a masked name,
// which stands for many people and so does not identify an account.
func Name(s string) string {
	s = Text(s)
	if strings.EqualFold(s, "HIDDEN_DUE_TO_SECURITY_REASONS") || strings.Trim(s, "*") == "" {
		return ""
	}
	return s
}

// Printable escapes the characters that could control a terminal, break a line or
// change the direction of text.
func Printable(s string) string {
	var b strings.Builder
	for _, r := range s {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
			continue
		}
		quoted := strconv.QuoteRuneToASCII(r)
		b.WriteString(quoted[1 : len(quoted)-1])
	}
	return b.String()
}

// NewID returns an id that looks like a [Hash], for an event that has none. It
// begins with the time, so that a database index keeps consecutive ids together.
func NewID(now time.Time) string {
	var id [16]byte
	binary.BigEndian.PutUint64(id[:], uint64(now.Unix())<<24)
	rand.Read(id[5:])
	return hex.EncodeToString(id[:])
}

// Hash returns a hash of the parts, as 32 hex digits. Stored keys and ids are
// made with it, so it must never change.
func Hash(parts ...string) string {
	buf := make([]byte, 0, 256)
	for _, p := range parts {
		buf = binary.AppendUvarint(buf, uint64(len(p)))
		buf = append(buf, p...)
	}
	sum := sha256.Sum256(buf)
	return string(hex.AppendEncode(buf[:0], sum[:16]))
}
