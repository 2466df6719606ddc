package respond

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/feed"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	lockList     = "locks"
	locksPerDay  = 3
	observing    = "respond.iam.mode is observe"
	lockEnded    = "the lock ended before this was done"
	observedLock = "observed/"
)

var (
	accountID = regexp.MustCompile(`^\d{12}$`)
	userName  = regexp.MustCompile(`^[\w+=,.@-]{1,64}$`)
)

// IsAccountID reports whether s is the id of an AWS account.
func IsAccountID(s string) bool { return accountID.MatchString(s) }

// LockState is how far a lock has come.
type LockState string

// A lock is pending, locked, lifting and at last lifted.
const (
	Pending LockState = "pending"
	Locked  LockState = "locked"
	Lifting LockState = "lifting"
	Lifted  LockState = "lifted"
)

// Lock is what operators see of an IAM lock.
type Lock struct {
	IAMUser
	State      LockState `json:"state"`
	Profile    Profile   `json:"profile"`
	IncidentID string    `json:"incident_id"`
	CreatedAt  time.Time `json:"created_at"`
	// Until is zero until the lock is made, since its duration runs from then.
	Until time.Time `json:"until,omitzero"`
}

// lock is the one record of a user, and so the one authority on whether that
// user should be locked. Its one job both makes and lifts the lock, which is
// why a stale unlock cannot lift a newer lock.
type lock struct {
	Lock
	Duration time.Duration  `json:"duration"`
	Policy   string         `json:"policy"`
	Spare    []netip.Prefix `json:"spare,omitempty"`
	// Touched is set before the policy is sent: from then on it may be attached.
	Touched bool `json:"touched,omitempty"`
	// Keys are stored before they are disabled. It is nil until they are listed.
	Keys []string `json:"keys"`
	// Refused is set when the worker found that this user is not to be locked.
	Refused bool        `json:"refused,omitempty"`
	Made    []time.Time `json:"made,omitempty"` // the user's locks of the last day
	// Resumed is the streak's count at the first failure that came in after the lock.
	Resumed int `json:"resumed,omitempty"`

	LockAction   actionRef `json:"lock_action"`
	KeysAction   actionRef `json:"keys_action,omitzero"`
	UnlockAction actionRef `json:"unlock_action,omitzero"`
}

func (u IAMUser) principal() login.Principal {
	return login.Principal{Type: login.IAMUser, App: "aws", Account: u.Account, User: u.Name}
}

func (u IAMUser) key() string { return new(u.principal()).Key() }

func (u IAMUser) resource() string { return new(u.principal()).Resource() }

func (u IAMUser) locked(tx *store.Tx) bool {
	l, _ := store.Get[lock](tx, "lock/"+u.key())
	return l.State == Locked
}

func (l *lock) put(tx *store.Tx, prefix string) {
	filing := store.Options{List: lockList, Sort: l.key()}
	if l.State == Lifted {
		filing = store.Options{Expires: later(tx.Now, l.Until).Add(2 * duration.Day)}
	}
	store.Put(tx, prefix+"lock/"+l.key(), l, filing)
}

// holds reports whether the lock stands in the way of another.
func (l *lock) holds(now time.Time) bool {
	return l.State != "" && l.State != Lifted || l.Until.After(now)
}

// outlasted reports whether a full threshold of failures came after the lock.
// CloudTrail's times are whole seconds, so within the second in which the lock
// ended, the order of arrival tells.
func (l *lock) outlasted(tx *store.Tx, prefix string, f detect.Finding) bool {
	if f.Since.After(l.Until) {
		return true
	}
	second := l.Until.Truncate(time.Second)
	if l.Resumed == 0 && !f.Last.Before(second) {
		l.Resumed = f.Count
		l.put(tx, prefix)
	}
	return !f.Since.Before(second) && f.Count-l.Resumed+1 >= f.Rule.Threshold
}

// slots are the users locked at present, each with when the slot frees itself
// or, for a real lock, the zero time.
type slots map[string]time.Time

func changeSlots(tx *store.Tx, prefix string) slots {
	s, found := store.Get[slots](tx, prefix+"locks")
	if !found {
		*s = slots{}
	}
	maps.DeleteFunc(*s, func(_ string, until time.Time) bool { return !until.IsZero() && !until.After(tx.Now) })
	store.Put(tx, prefix+"locks", s, store.Options{})
	return *s
}

// untouchable gives the reason why a principal is never locked, if there is one.
func (p *Planner) untouchable(who *login.Principal) string {
	switch {
	case who.Type == login.Root:
		return "root is never locked: no IAM policy applies to it"
	case who.Type != login.IAMUser:
		return "only IAM users are acted on: a role's sessions belong to many people"
	case !IsAccountID(who.Account) || !userName.MatchString(who.User):
		return "the record names no valid account id and user name"
	case p.IAM.Protected.Match(who.User, cmp.Or(who.ARN, "arn:aws:iam::"+who.Account+":user/"+who.User)):
		return "the user is in respond.iam.protected"
	}
	return ""
}

func lockAction(target string, d time.Duration) incident.Action {
	return incident.Action{Kind: incident.Lock, Target: target, Detail: "lock " + target + " for " + duration.Format(d)}
}

func (p *Planner) planLock(tx *store.Tx, inc *incident.Incident, f detect.Finding, e *login.Event) {
	a := lockAction(inc.Resource, p.IAM.Duration)
	if reason := cmp.Or(p.untouchable(&e.Principal), p.stale(tx, f)); reason != "" {
		skip(tx, inc, a, reason)
		return
	}
	// Locks that are only imagined have records of their own, and the same limits.
	prefix, user := "", IAMUser{e.Account, e.User}
	if p.IAM.Mode != Enforce || p.DryRun {
		prefix = observedLock
	}
	old, _ := store.Get[lock](tx, prefix+"lock/"+user.key())
	made := slices.DeleteFunc(slices.Clone(old.Made), func(t time.Time) bool { return tx.Now.Sub(t) >= duration.Day })
	switch {
	case old.holds(tx.Now):
		explain(tx, inc, a, "the user is locked already")
	case old.Refused && old.IncidentID == inc.ID || !old.outlasted(tx, prefix, f):
		explain(tx, inc, a, "too few of the failures came after the last lock")
	case len(made) >= locksPerDay:
		p.overLimit(tx, inc, a, fmt.Sprintf("the user has had %d locks in a day", locksPerDay))
	case len(changeSlots(tx, prefix)) >= p.IAM.MaxLocks:
		p.overLimit(tx, inc, a, fmt.Sprintf("%d users are locked already (respond.iam.max_locks)", p.IAM.MaxLocks))
	default:
		l := p.newLock(tx, inc, user, p.IAM.Duration, f.Spare)
		l.Made = append(made, tx.Now)
		if prefix == "" {
			l.submit(tx, add(tx, inc, a))
			return
		}
		l.State, l.Until = Lifted, tx.Now.Add(l.Duration)
		l.put(tx, prefix)
		changeSlots(tx, prefix)[user.key()] = l.Until
		if a.Until = l.Until; p.IAM.Mode != Enforce {
			a.State, a.Reason = incident.Skipped, observing
		}
		add(tx, inc, a)
	}
}

func (p *Planner) overLimit(tx *store.Tx, inc *incident.Incident, a incident.Action, reason string) {
	if skip(tx, inc, a, reason) && p.IAM.Mode == Enforce {
		p.alert(tx, inc, "Did not "+a.Detail+": "+reason)
	}
}

func (p *Planner) newLock(tx *store.Tx, inc *incident.Incident, user IAMUser, d time.Duration, known []netip.Prefix) *lock {
	l := &lock{
		Lock:     Lock{IAMUser: user, State: Pending, Profile: p.IAM.Profile, IncidentID: inc.ID, CreatedAt: tx.Now},
		Duration: d, Policy: p.IAM.PolicyName,
	}
	for _, rule := range p.IAM.Profiles {
		if (len(rule.Users) == 0 || rule.Users.Match(user.Name)) && (len(rule.Accounts) == 0 || rule.Accounts.Match(user.Account)) {
			l.Profile = rule.Profile
			break
		}
	}
	if l.Profile == SpareKnown {
		// The user's latest address leads, so that a long allow list cannot crowd it out.
		lead := min(len(known), 1)
		l.Spare = slices.Concat(known[:lead], p.Allow, known[lead:])
	}
	return l
}

func (l *lock) submit(tx *store.Tx, ref actionRef) {
	l.LockAction = ref
	l.put(tx, "")
	store.Put(tx, targetKey(ref.Incident, l.resource()), &l.IAMUser, store.Options{Expires: tx.Now.Add(keepTarget)})
	changeSlots(tx, "")[l.key()] = time.Time{}
	laneLock.schedule(tx, l.key(), tx.Now)
}

// AddLock locks a user on an operator's word, for d or, if that is zero, the
// configured time. The lock gets an incident of its own, whose page is url(id).
func (p *Planner) AddLock(tx *store.Tx, user IAMUser, d time.Duration, url func(id string) string) (Lock, error) {
	who := user.principal()
	old, _ := store.Get[lock](tx, "lock/"+user.key())
	switch reason := p.untouchable(&who); {
	case reason != "":
		return Lock{}, refuse("%s", reason)
	case p.IAM.Mode != Enforce:
		return Lock{}, refuse("%s; set it to enforce", observing)
	case old.holds(tx.Now):
		return Lock{}, refuse("the user is locked already")
	case len(changeSlots(tx, "")) >= p.IAM.MaxLocks:
		return Lock{}, refuse("%d users are locked already (respond.iam.max_locks)", p.IAM.MaxLocks)
	}
	id := incident.NewID("manual_lock", user.key()+tx.Now.String(), tx.Now)
	inc := &incident.Incident{
		ID: id, Rule: "manual_lock", EventType: "Lock by an operator", Summary: "An operator asked for this lock.",
		Resource: user.resource(), Account: user.Account, Source: "Knockwatch", Severity: incident.Low,
		Status: incident.Acknowledged, URL: url(id), Meta: incident.Meta{User: user.Name},
		FirstSeen: tx.Now, LastSeen: tx.Now, CreatedAt: tx.Now, UpdatedAt: tx.Now,
	}
	feed.Publish(tx, inc.Update(nil))
	history, _ := store.Get[detect.History](tx, detect.HistoryKey(&who))
	l := p.newLock(tx, inc, user, cmp.Or(d, p.IAM.Duration), history.KnownAt(tx.Now, p.KnownFor))
	l.Made = old.Made
	l.submit(tx, add(tx, inc, lockAction(inc.Resource, l.Duration)))
	return l.Lock, nil
}

// LiftLock ends a user's lock early. It returns [store.ErrNotFound] if there is none.
func LiftLock(tx *store.Tx, user IAMUser) (Lock, error) {
	l, found := store.Get[lock](tx, "lock/"+user.key())
	if !found || l.State == Lifted {
		return Lock{}, fmt.Errorf("%s of account %s has no lock: %w", user.resource(), user.Account, store.ErrNotFound)
	}
	l.State, l.Until = Lifting, earliest(l.Until, tx.Now)
	l.put(tx, "")
	laneLock.schedule(tx, l.key(), tx.Now)
	return l.Lock, nil
}

// Locks lists the locks that have not been lifted.
func Locks(ctx context.Context, db *store.DB) ([]Lock, error) {
	return store.List[Lock](ctx, db, store.ListQuery{List: lockList})
}
