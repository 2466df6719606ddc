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

// Text cleans one field of a record: trimmed, valid UTF-8 with no NUL (which
// PostgreSQL cannot store), and at most [MaxField] bytes. The result is a copy,
// so it does not keep the rest of the record alive.
func Text(s string) string {
	if s = strings.TrimSpace(s); s == "" {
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

// Name is [Text] for a user's name or id. It gives nothing for one that is
// masked, which stands for many people and so is no account.
func Name(s string) string {
	if s = Text(s); strings.EqualFold(s, "HIDDEN_DUE_TO_SECURITY_REASONS") || strings.Trim(s, "*") == "" {
		return ""
	}
	return s
}

// Printable spells out whatever could act on a terminal, break a line or turn
// the direction of text, so that the result shows as it reads.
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

// NewID gives an id that looks like a [Hash], for an event that has none. It
// begins with the time, so that a database files it beside the one before.
func NewID(now time.Time) string {
	var id [16]byte
	binary.BigEndian.PutUint64(id[:], uint64(now.Unix())<<24)
	rand.Read(id[5:])
	return hex.EncodeToString(id[:])
}

// Hash gives 32 hex digits that stand for the parts. Stored keys and ids are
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
