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
	own := tx.entry(key)
	if own.absent(tx.Now) || own.decoded != nil {
		value, _ := decoded[T](tx, key, own)
		return value
	}
	e := *own // a copy, so that a later Get does not return the shared value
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
