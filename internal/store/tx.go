package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Tx is a transaction. It sees its own writes, and decodes and encodes each
// record once however often it is used. When a read fails, the read looks like
// one of something absent and the transaction fails with that error in the end,
// so callers need not check each one.
type Tx struct {
	// Now is the time of the transaction. A replay moves it along with its events.
	Now time.Time
	// SkipFeed says that nobody will read the feed, as in a replay.
	SkipFeed bool

	ctx       context.Context
	reader    Reader
	cache     *cache
	err       error
	announce  bool
	bulk      bool // see [DB.Bulk]
	sweepAt   int  // the number of records and attempts at which [Tx.EndBatch] next drops the expired ones
	last      []func()
	records   map[string]*entry
	attempts  map[string]*Attempt
	incidents map[string]*incident.Incident
	written   map[string]bool // by incident id
	counts    map[Counter]int64
}

// entry is a record as the transaction knows it. It is absent when it has
// neither form.
type entry struct {
	Options
	encoded []byte
	decoded any
	written bool
}

func (e *entry) absent(now time.Time) bool {
	return e == nil || (e.encoded == nil && e.decoded == nil) || e.expired(now)
}

func (db *DB) newTx(ctx context.Context, r Reader) *Tx {
	return &Tx{
		Now: db.Now().UTC(), ctx: ctx, reader: r, cache: &db.cache,
		records: map[string]*entry{}, attempts: map[string]*Attempt{},
		incidents: map[string]*incident.Incident{}, written: map[string]bool{}, counts: map[Counter]int64{},
	}
}

func (tx *Tx) run(fn func(*Tx) error) error {
	err := fn(tx)
	tx.runFinally()
	if tx.err != nil {
		return tx.err // fn's result is based on a failed read
	}
	return err
}

func (tx *Tx) runFinally() {
	for i := 0; i < len(tx.last); i++ { // a function may register another
		tx.last[i]()
	}
	tx.last = nil
}

// ok keeps the first error that is a failure, and reports whether there was no error.
func (tx *Tx) ok(err error) bool {
	if err != nil && tx.err == nil && !errors.Is(err, ErrNotFound) {
		tx.err = err
	}
	return err == nil
}

// Fetch reads several records in one request, ahead of their use. Empty keys
// are ignored.
func (tx *Tx) Fetch(keys ...string) {
	if tx.bulk {
		return // the store is empty
	}
	var missing []string
	for _, key := range keys {
		if key != "" && tx.records[key] == nil {
			tx.records[key] = &entry{}
			missing = append(missing, key)
		}
	}
	if len(missing) == 0 || tx.err != nil {
		return
	}
	records, err := tx.reader.Records(tx.ctx, missing)
	tx.ok(err)
	for _, record := range records {
		*tx.records[record.Key] = entry{Options: record.Options, encoded: record.Value}
	}
}

// Get returns the record under key, or a new zero value and false. Changes to
// the value are stored only by [Put].
func Get[T any](tx *Tx, key string) (*T, bool) {
	return decoded[T](tx, key, tx.entry(key))
}

// Change is [Get] and [Put] in one.
func Change[T any](tx *Tx, key string, options Options) *T {
	value, _ := Get[T](tx, key)
	Put(tx, key, value, options)
	return value
}

// entry returns what is known of a record, reading it if need be. It may return nil for an absent one.
func (tx *Tx) entry(key string) *entry {
	if e := tx.records[key]; e != nil || tx.bulk {
		return e
	}
	tx.Fetch(key)
	return tx.records[key]
}

// Value is [Get] for callers that cannot use type parameters. It returns a pointer to a value of type t.
func (tx *Tx) Value(key string, t reflect.Type) (any, bool) { return tx.decode(key, tx.entry(key), t) }

func decoded[T any](tx *Tx, key string, e *entry) (*T, bool) {
	value, found := tx.decode(key, e, reflect.TypeFor[T]())
	return value.(*T), found
}

func (tx *Tx) decode(key string, e *entry, t reflect.Type) (any, bool) {
	if e.absent(tx.Now) {
		return reflect.New(t).Interface(), false
	}
	if e.decoded == nil {
		e.decoded = reflect.New(t).Interface()
		if err := Decode(e.encoded, e.decoded); err != nil {
			tx.ok(fmt.Errorf("decode record %s: %w", key, err))
		}
	}
	return e.decoded, true
}

// Put stores the value, as it is when the transaction ends, under key.
func Put[T any](tx *Tx, key string, value *T, options Options) { tx.PutValue(key, value, options) }

// PutValue is [Put] for callers that cannot use type parameters. value must be a pointer.
func (tx *Tx) PutValue(key string, value any, options Options) {
	e := tx.records[key]
	if e == nil {
		e = &entry{}
		tx.records[key] = e
	}
	e.Options, e.decoded, e.written = options, value, true
}

// Delete removes a record.
func (tx *Tx) Delete(key string) { tx.records[key] = &entry{written: true} }

// Attempt returns a stored attempt, or nil.
func (tx *Tx) Attempt(id string) *login.Event {
	if a := tx.attempts[id]; a != nil {
		return &a.Event
	}
	e, err := tx.reader.Attempt(tx.ctx, id)
	if !tx.ok(err) {
		return nil
	}
	return &e
}

// PutAttempt stores an attempt, in place of any with its id.
func (tx *Tx) PutAttempt(a Attempt) { tx.attempts[a.ID] = &a }

// Incident returns a stored incident, or nil. Changes to it are stored only by
// [Tx.PutIncident].
func (tx *Tx) Incident(id string) *incident.Incident {
	if inc, known := tx.incidents[id]; known || id == "" {
		return inc
	}
	tx.incidents[id] = nil
	if inc, err := tx.reader.Incident(tx.ctx, id); tx.ok(err) {
		tx.incidents[id] = &inc
	}
	return tx.incidents[id]
}

// PutIncident stores the incident as it is when the transaction ends.
func (tx *Tx) PutIncident(inc *incident.Incident) {
	tx.incidents[inc.ID], tx.written[inc.ID] = inc, true
}

// DeleteIncident removes an incident, if it is stored.
func (tx *Tx) DeleteIncident(id string) {
	if tx.Incident(id) != nil {
		tx.incidents[id], tx.written[id] = nil, true
	}
}

// Count adds n to the named counter of the bucket that holds at.
func (tx *Tx) Count(name string, at time.Time, n int64) {
	tx.counts[Counter{name, at.Truncate(Bucket).Unix()}] += n
}

// Finally registers fn to run once the transaction's own function has returned.
func (tx *Tx) Finally(fn func()) { tx.last = append(tx.last, fn) }

// Announce wakes those who wait on [DB.Changed] once the transaction commits.
func (tx *Tx) Announce() { tx.announce = true }

func (tx *Tx) changes() (*Changes, error) {
	c := &Changes{
		Records: make([]Record, 0, len(tx.records)), Attempts: make([]Attempt, 0, len(tx.attempts)),
		Incidents: make([]incident.Incident, 0, len(tx.written)), Counts: tx.counts,
	}
	for key, e := range tx.records {
		if !e.written {
			continue
		}
		record := Record{Key: key, Options: e.Options}
		switch {
		case e.decoded == nil || e.expired(tx.Now): // deleted
		case tx.bulk:
			record.Unencoded = e.decoded
		default:
			var err error
			if record.Value, err = json.Marshal(e.decoded); err != nil {
				return nil, fmt.Errorf("encode record %s: %w", key, err)
			}
		}
		c.Records = append(c.Records, record)
	}
	for _, a := range tx.attempts {
		c.Attempts = append(c.Attempts, *a)
	}
	for id := range tx.written {
		if inc := tx.incidents[id]; inc != nil {
			c.Incidents = append(c.Incidents, *inc)
		} else {
			c.DeletedIncidents = append(c.DeletedIncidents, id)
		}
	}
	return c, nil
}
