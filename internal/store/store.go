// Package store is where Knockwatch keeps things. Callers start at [DB], and
// change things through [DB.Update]. A database implements [Backend] and passes
// the suite in storetest.
//
// Attempts and incidents have a shape of their own because people search them.
// All other state is a small JSON [Record] under a key.
package store

import (
	"context"
	"errors"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// ErrNotFound is returned for an attempt or incident that is not stored.
var ErrNotFound = errors.New("not found")

// Record is one piece of state.
type Record struct {
	Key   string
	Value []byte // JSON; in [Changes], nil deletes the record
	Options
	// Unencoded takes the place of Value in the [Changes] of [DB.Bulk].
	Unencoded any
}

// Options says how long a record is kept and where it is listed.
type Options struct {
	// Expires is when the record counts as gone, or zero for never. A backend
	// may return it for longer: [DB] and [Tx] compare the time themselves.
	Expires time.Time
	// List, if set, adds the record to that list, ordered by Sort, which is
	// ASCII and unique within the list.
	List, Sort string
}

func (f Options) expired(now time.Time) bool { return !f.Expires.IsZero() && !f.Expires.After(now) }

// Attempt is a stored sign-in.
type Attempt struct {
	login.Event
	Expires time.Time // when [Backend.Prune] may drop it
}

// Bucket is the span of time that one counter covers.
const Bucket = 5 * time.Minute

// Counter names a figure for the [Bucket] that begins at Start, in Unix seconds.
type Counter struct {
	Name  string
	Start int64
}

// Changes is what one transaction writes. No key or id is in it twice.
type Changes struct {
	Records   []Record
	Attempts  []Attempt
	Incidents []incident.Incident
	// DeletedIncidents holds ids. The transaction has read each of them.
	DeletedIncidents []string
	// Counts are added to their counters, and never make transactions conflict.
	Counts map[Counter]int64
}

// Reader reads by key. It always sees the latest commit.
type Reader interface {
	// Records returns those of the keys that exist, in any order.
	Records(ctx context.Context, keys []string) ([]Record, error)
	// Attempt and Incident return [ErrNotFound] for an unknown id.
	Attempt(ctx context.Context, id string) (login.Event, error)
	Incident(ctx context.Context, id string) (incident.Incident, error)
}

// Backend is a database. Attempts and Incidents may lag a little behind its
// commits; nothing else does.
type Backend interface {
	Reader
	// Transact commits all of the changes that fn returns or none, as if nothing
	// that fn read had changed meanwhile. To that end it may call fn again. It
	// returns fn's error, and returns nil only once the changes are durable.
	Transact(ctx context.Context, fn func(Reader) (*Changes, error)) error
	// BatchSize is how many events, or pieces of work of that size, one
	// transaction should hold.
	BatchSize() int
	// List returns records in the order of their Sort.
	List(ctx context.Context, q ListQuery) ([]Record, error)
	// Attempts returns the newest first, in the order of [AttemptCursor].
	Attempts(ctx context.Context, q AttemptQuery) ([]login.Event, error)
	// Incidents returns the newest first, in the order of their ids.
	Incidents(ctx context.Context, q IncidentQuery) ([]incident.Incident, error)
	// Counts returns the counters of the buckets that begin in [since, until).
	Counts(ctx context.Context, since, until time.Time) (map[Counter]int64, error)
	// Prune frees the records and attempts that have expired.
	Prune(ctx context.Context, now time.Time) error
	Close() error
}
