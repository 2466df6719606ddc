package sqlstore

import (
	"strings"

	"github.com/knockwatch/knockwatch/internal/store"
)

// These prefixes split the index of records in two. An assess or a failure writes only to the first part,
// which stays small because its records soon expire.
const (
	shortLived = "!"
	longLived  = "@"
)

// accountKinds are the key prefixes that are followed by an account's hash. One login changes several such
// records, which would be on as many pages of the index, so their row keys start with the account instead. A
// change here needs a migration.
var accountKinds = []struct {
	partition, prefix string
	more              int // bytes after the prefix
}{
	{shortLived, "guard/", 0},
	{shortLived, "risky/", 0},
	{shortLived, "streak/account_failures/", 0},
	{shortLived, "streak/console_failures/", 0},
	{shortLived, "streak/identity_center_failures/", 0},
	{longLived, "campaign-accounts/", 33},
	{longLived, "history/", 0},
	{longLived, "known/", 0},
	{longLived, "profile/", 0},
	// No other key may look like one of these.
	{shortLived, shortLived, 0},
	{longLived, longLived, 0},
}

// rowKey returns the primary key of a record's row: "!ACCOUNT guard/" for "guard/ACCOUNT".
func rowKey(key string) string {
	key = store.SafeKey(key)
	for _, kind := range accountKinds {
		if n := len(kind.prefix) + kind.more; strings.HasPrefix(key, kind.prefix) && len(key) >= n {
			return kind.partition + key[n:] + " " + key[:n]
		}
	}
	return key
}

// recordKey undoes [rowKey].
func recordKey(rowKey string) string {
	if end := strings.LastIndexByte(rowKey, ' '); end > 0 && (rowKey[:1] == shortLived || rowKey[:1] == longLived) {
		return rowKey[end+1:] + rowKey[1:end]
	}
	return rowKey
}
