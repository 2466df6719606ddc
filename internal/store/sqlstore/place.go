package sqlstore

import (
	"strings"

	"github.com/knockwatch/knockwatch/internal/store"
)

// The shelves of the index of records. An assess or a failure writes to the first
// alone, which is small, since what is on it soon expires.
const (
	briefShelf   = "!"
	lastingShelf = "@"
)

// accountKinds match the beginnings of the keys that go on with an account's hash.
// One login changes several such records, which by their keys would lie on as many
// pages of the index, so they are filed under the account first. A change here
// needs a migration.
var accountKinds = []struct {
	shelf, prefix string
	more          int // bytes after the prefix
}{
	{briefShelf, "guard/", 0},
	{briefShelf, "risky/", 0},
	{briefShelf, "streak/account_failures/", 0},
	{briefShelf, "streak/console_failures/", 0},
	{briefShelf, "streak/identity_center_failures/", 0},
	{lastingShelf, "campaign-accounts/", 33},
	{lastingShelf, "history/", 0},
	{lastingShelf, "known/", 0},
	{lastingShelf, "profile/", 0},
	// No other key may look like one of these.
	{briefShelf, briefShelf, 0},
	{lastingShelf, lastingShelf, 0},
}

// place gives the key under which a record is filed: "!ACCOUNT guard/" for "guard/ACCOUNT".
func place(key string) string {
	key = store.SafeKey(key)
	for _, kind := range accountKinds {
		if n := len(kind.prefix) + kind.more; strings.HasPrefix(key, kind.prefix) && len(key) >= n {
			return kind.shelf + key[n:] + " " + key[:n]
		}
	}
	return key
}

// keyAt undoes [place].
func keyAt(place string) string {
	if end := strings.LastIndexByte(place, ' '); end > 0 && (place[:1] == briefShelf || place[:1] == lastingShelf) {
		return place[end+1:] + place[1:end]
	}
	return place
}
