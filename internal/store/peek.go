package store

import (
	"bytes"
	"sync"
)

// maxPeeked is how many records [Peek] keeps decoded.
const maxPeeked = 512

// peeked holds records with the value that their bytes decode to.
type peeked struct {
	mu    sync.Mutex
	byKey map[string]entry
}

// Peek is [Get] for a record that many transactions read and few change. They
// share the value while the stored bytes are the same, so nobody may change it.
func Peek[T any](tx *Tx, key string) *T {
	e := *tx.entry(key)
	if e.decoded != nil || e.encoded == nil || e.expired(tx.Now) {
		value, _ := decoded[T](tx, key, &e)
		return value
	}
	p := tx.peeked
	p.mu.Lock()
	defer p.mu.Unlock()
	if before := p.byKey[key]; bytes.Equal(before.encoded, e.encoded) {
		e.decoded = before.decoded
	}
	value, _ := decoded[T](tx, key, &e)
	if p.byKey == nil || len(p.byKey) > maxPeeked {
		p.byKey = map[string]entry{}
	}
	if tx.err == nil {
		p.byKey[key] = e
	}
	return value
}
