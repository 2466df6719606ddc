package store

import (
	"bytes"
	"sync"
)

// maxCached is how many records [GetCached] keeps decoded.
const maxCached = 512

// cache holds records with the value that their bytes decode to.
type cache struct {
	mu    sync.Mutex
	byKey map[string]entry
}

// GetCached is [Get] for a record that many transactions read and few change. They
// share the value while the stored bytes are the same, so nobody may change it.
func GetCached[T any](tx *Tx, key string) *T {
	e := *tx.entry(key)
	if e.decoded != nil || e.encoded == nil || e.expired(tx.Now) {
		value, _ := decoded[T](tx, key, &e)
		return value
	}
	c := tx.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if before := c.byKey[key]; bytes.Equal(before.encoded, e.encoded) {
		e.decoded = before.decoded
	}
	value, _ := decoded[T](tx, key, &e)
	if c.byKey == nil || len(c.byKey) > maxCached {
		c.byKey = map[string]entry{}
	}
	if tx.err == nil {
		c.byKey[key] = e
	}
	return value
}
