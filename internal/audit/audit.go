// Package audit records what operators changed, on the dashboard, through the API
// or in a shell.
package audit

import (
	"context"
	"crypto/rand"
	"fmt"
	"math"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	list = "audit"
	// retention is long enough for a yearly review.
	retention = 400 * duration.Day
)

// Via is the interface through which a change was made.
type Via string

// The interfaces.
const (
	Dashboard Via = "dashboard"
	API       Via = "api"
	Shell     Via = "shell"
)

// Entry is one change. It must hold no secret.
type Entry struct {
	Actor  string `json:"actor"` // a user's or a token's name
	Via    Via    `json:"via"`
	IP     string `json:"ip,omitempty"`
	Action string `json:"action"` // a verb, such as "block"
	Target string `json:"target"`
	Detail string `json:"detail,omitempty"`

	// Time and Cursor are set when the entry is recorded.
	Time   time.Time `json:"time"`
	Cursor string    `json:"cursor"`
}

// Describe returns the entry as one line of text.
func (e Entry) Describe() string {
	what := e.Action + ": " + e.Target
	if e.Detail != "" {
		what += " (" + e.Detail + ")"
	}
	who := e.Actor
	if e.IP != "" {
		who += " at " + e.IP
	}
	return login.Printable(fmt.Sprintf("%s made this change in the %s: %s", who, e.Via, what))
}

// Record adds an entry in the transaction of its change.
func Record(tx *store.Tx, e Entry) {
	e.Actor, e.Target, e.Detail = login.Text(e.Actor), login.Text(e.Target), login.Text(e.Detail)
	e.Time = tx.Now
	// Lists sort in ascending order, and the newest entry must come first.
	e.Cursor = fmt.Sprintf("%019d-%s", math.MaxInt64-tx.Now.UnixNano(), rand.Text()[:8])
	store.Put(tx, list+"/"+e.Cursor, &e, store.Options{Expires: tx.Now.Add(retention), List: list, Sort: e.Cursor})
}

// Write adds an entry for a change that has already been made, so it ignores the end of ctx.
func Write(ctx context.Context, db *store.DB, e Entry) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	return db.Update(ctx, func(tx *store.Tx) error {
		Record(tx, e)
		return nil
	})
}

// List returns up to limit entries, newest first, that follow the one with that cursor.
func List(ctx context.Context, db *store.DB, cursor string, limit int) ([]Entry, error) {
	return store.List[Entry](ctx, db, store.ListQuery{List: list, After: cursor, Limit: limit})
}
