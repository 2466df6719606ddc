package lock

import (
	"cmp"
	"maps"
	"net/netip"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const listName = "locks"

// State is how far a lock has got.
type State string

// The states of a lock, in order.
const (
	Pending State = "pending"
	Locked  State = "locked"
	Lifting State = "lifting"
	Lifted  State = "lifted"
)

// Target is the account that a lock is on.
type Target struct {
	Account string `json:"account"`
	Name    string `json:"user"`
	// Other is the whole principal. The stored format leaves it out for IAM users.
	Other login.Principal `json:"principal,omitzero"`
}

func targetOf(who login.Principal) Target {
	t := Target{Account: who.Account, Name: who.User}
	if t.Principal().Type != who.Type {
		t.Other = who
	}
	return t
}

// Principal returns who is locked.
func (t Target) Principal() login.Principal {
	if t.Other.App != "" {
		return t.Other
	}
	return login.IAMPrincipal(t.Account, t.Name)
}

// Resource returns the name that incidents show, such as "iamuser/alice".
func (t Target) Resource() string { return new(t.Principal()).Resource() }

// Scope returns the AWS account or the application that Name belongs to, as /v1/locks/{account}/{user} takes it.
func (t Target) Scope() string { return cmp.Or(t.Account, t.Other.App) }

// id is the name of the lock's job, and part of its record's key.
func (t Target) id() string { return new(t.Principal()).Key() }

// Lock is what operators see of a lock.
type Lock struct {
	Target
	State      State     `json:"state"`
	Profile    string    `json:"profile"`
	IncidentID string    `json:"incident_id"`
	CreatedAt  time.Time `json:"created_at"`
	// Until is zero until the lock is applied, because its duration runs from then.
	Until time.Time `json:"until,omitzero"`
}

// Record is the stored lock. An account has only one, and one job that both
// applies and lifts it, so a late unlock can never lift a newer lock.
type Record struct {
	Lock
	Duration time.Duration `json:"duration"`
	// Policy and Spare, like Profile, are the provider's [Terms].
	Policy string         `json:"policy"`
	Spare  []netip.Prefix `json:"spare,omitempty"`
	// Sent is set before the provider is asked to lock. From then on the account may be locked.
	Sent bool `json:"touched,omitempty"`
	// Undo is where a [FollowUpper] lists what it is about to change.
	Undo []string `json:"keys"`
	// Refused is set if the provider found that this account must not be locked.
	Refused bool `json:"refused,omitempty"`
	// Recent holds the times of the account's locks in the last day.
	Recent []time.Time `json:"made,omitempty"`
	// CountAtResume is the streak's count at the first failure that arrived after the lock.
	CountAtResume int `json:"resumed,omitempty"`
	// SavedAt is what the clock read when the record was last stored. The first release did not set it.
	SavedAt time.Time `json:"saved_at,omitzero"`

	LockAction     respond.ActionRef `json:"lock_action"`
	FollowUpAction respond.ActionRef `json:"keys_action,omitzero"`
	UnlockAction   respond.ActionRef `json:"unlock_action,omitzero"`
}

// active reports whether the lock rules out another one.
func (r *Record) active(now time.Time) bool {
	return (r.State != "" && r.State != Lifted) || r.Until.After(now)
}

// namespace is a prefix of keys. Locks that are only observed have records of
// their own, so that they obey the same limits without counting against real locks.
type namespace string

const (
	enforced namespace = ""
	observed namespace = "observed/"
)

// get reads a lock. If the clock has been set back since the lock was stored, it
// moves the lock's times back as well, so that the lock does not last longer.
func (ns namespace) get(tx *store.Tx, id string) (*Record, bool) {
	r, found := store.Get[Record](tx, string(ns)+"lock/"+id)
	savedAt := cmp.Or(r.SavedAt, respond.Later(r.CreatedAt, r.Until.Add(-r.Duration)))
	if found && respond.FromFuture(savedAt, tx.Now) {
		r.shift(tx.Now.Sub(savedAt))
		if _, a := r.LockAction.Find(tx); a != nil && r.State == Locked {
			a.Until = r.Until
			tx.PutIncident(tx.Incident(r.LockAction.Incident))
		}
		ns.put(tx, r)
	}
	return r, found
}

func (r *Record) shift(by time.Duration) {
	r.CreatedAt = r.CreatedAt.Add(by)
	if !r.Until.IsZero() {
		r.Until = r.Until.Add(by)
	}
	for i := range r.Recent {
		r.Recent[i] = r.Recent[i].Add(by)
	}
}

func (ns namespace) put(tx *store.Tx, r *Record) {
	r.SavedAt = tx.Now
	options := store.Options{List: listName, Sort: r.id()}
	if r.State == Lifted {
		options = store.Options{Expires: respond.Later(tx.Now, r.Until).Add(2 * duration.Day)}
	}
	store.Put(tx, string(ns)+"lock/"+r.id(), r, options)
}

// Get returns an account's lock record, which is zero if it has none.
func Get(tx *store.Tx, who login.Principal) *Record {
	r, _ := enforced.get(tx, targetOf(who).id())
	return r
}

// slots holds the ids of a provider's locked accounts. An observed lock's slot has
// the time when it frees itself; a real lock's has the zero time.
type slots map[string]time.Time

// slots returns the slots of the provider with that name. Changes to them are stored.
func (ns namespace) slots(tx *store.Tx, provider string) slots {
	s := store.Change[slots](tx, string(ns)+"locks"+strings.TrimPrefix(provider, "lock"), store.Options{})
	if *s == nil {
		*s = slots{}
	}
	maps.DeleteFunc(*s, func(_ string, until time.Time) bool { return !until.IsZero() && !until.After(tx.Now) })
	return *s
}
