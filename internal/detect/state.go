package detect

import (
	"reflect"
	"time"
)

// State is where rules keep their records. Rules use it through [Load], [Change]
// and [Save], which add the types that an interface's methods cannot have.
type State interface {
	// Load returns a pointer to the record under key, or to a new zero value of
	// recordType if there is none.
	Load(key string, recordType reflect.Type) any
	// Save stores the record that the pointer refers to, as it is when the transaction ends.
	Save(key Key, record any)
}

// Key names a record, and says how long after its last change it still matters.
type Key struct {
	Name string
	Keep time.Duration
}

// KeyFunc returns the key of a record for an event, or the zero Key if the event
// does not use that record.
type KeyFunc func(*Observation) Key

// Load returns the record under key, or a zero value. Changes to it are stored only by [Save].
func Load[T any](o *Observation, key Key) *T {
	return o.state.Load(key.Name, reflect.TypeFor[T]()).(*T)
}

// Save stores the record, including any changes that are made to it later.
func Save[T any](o *Observation, key Key, record *T) { o.state.Save(key, record) }

// Change is [Load] and [Save] in one.
func Change[T any](o *Observation, key Key) *T {
	record := Load[T](o, key)
	Save(o, key, record)
	return record
}
