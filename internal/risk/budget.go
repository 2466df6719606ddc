package risk

import (
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	// pendingTime is how long a login with no outcome keeps its place in the budget.
	pendingTime = time.Minute
	// clockSkew lets a lock or a failure also apply to a login that began just before it.
	clockSkew = time.Minute
	maxTries  = 1000
)

// Budget is an account's failure budgets and its lock. Each known device has a budget
// of its own, and all unknown devices share one. A name that does not exist has a Budget
// too, so that it cannot be told from a real one. It uses the events' own times, so old
// events that are read late lock nobody now.
type Budget struct {
	LockedAt    time.Time `json:"locked_at,omitzero"`
	LockedUntil time.Time `json:"locked_until,omitzero"`
	Tries       []try     `json:"tries,omitempty"` // in order of time
}

// try is a failed or pending login that holds a place in a budget.
type try struct {
	ID string    `json:"id"`
	At time.Time `json:"at"`
	// Device is the known device whose budget this is, or empty for the shared budget.
	Device string `json:"budget,omitempty"`
	Failed bool   `json:"failed,omitempty"`
}

// budgetDevice returns the [try.Device] of a login.
func budgetDevice(profile *Profile, e *login.Event) string {
	if profile.Knows(e.Device) {
		return e.Device
	}
	return ""
}

// Empty reports whether there is nothing worth storing.
func (b *Budget) Empty() bool { return b.LockedUntil.IsZero() && len(b.Tries) == 0 }

func (b *Budget) locked(at time.Time) bool {
	return at.Before(b.LockedUntil) && at.After(b.LockedAt.Add(-clockSkew))
}

// applyBudget denies a login during a lock or when its budget is used up, and starts a
// lock for a risky one. A login that is not denied takes a place in its budget.
func (g *Gate) applyBudget(budget *Budget, r Request, device string, result *Result) {
	e := r.Event
	budget.Tries = slices.DeleteFunc(budget.Tries, func(t try) bool { return !e.Time.Before(g.expiry(t)) })
	used := 0
	for _, t := range budget.Tries {
		if t.Device == device && t.At.Before(e.Time.Add(clockSkew)) {
			used++
		}
	}
	switch {
	case device == "" && (budget.locked(e.Time) || budget.locked(r.Now)):
		result.override(login.Deny, "locked", "the account is locked for devices that it does not know")
	case result.Risky && !e.Time.Before(budget.LockedUntil):
		budget.LockedAt = e.Time
		budget.LockedUntil = e.Time.Add(g.LockDuration)
		result.Locked = true
	case used >= g.FailureBudget:
		result.override(login.Deny, "budget", "too many failed logins")
	}
	if result.Action != login.Deny {
		budget.add(try{ID: e.ID, At: e.Time, Device: device})
	}
}

// expiry returns when a try gives up its place.
func (g *Gate) expiry(t try) time.Time {
	if t.Failed {
		return t.At.Add(g.BudgetWindow)
	}
	return t.At.Add(pendingTime)
}

func (b *Budget) add(t try) {
	b.Tries = append(b.Tries, t)
	slices.SortStableFunc(b.Tries, func(x, y try) int { return x.At.Compare(y.At) })
	b.Tries = b.Tries[max(len(b.Tries)-maxTries, 0):]
}

// finish frees the place of a pending login or, if it failed, keeps it as a failure.
func (b *Budget) finish(e *login.Event, device string, failed bool) {
	b.Tries = slices.DeleteFunc(b.Tries, func(t try) bool { return t.ID == e.ID })
	if failed {
		b.add(try{ID: e.ID, At: e.Time, Device: device, Failed: true})
	}
}

// Refill gives a known device its whole budget back. With "" it refills the shared budget.
func (b *Budget) Refill(device string) {
	b.Tries = slices.DeleteFunc(b.Tries, func(t try) bool { return t.Device == device })
}

// LimitTo repairs times that are ahead of the clock, which an earlier release could store
// and a clock that is set back leaves behind. A lock or a try up to a day ahead is taken to
// have begun now. One that is further ahead has an unknown age, and is dropped.
func (b *Budget) LimitTo(now time.Time) {
	tooFar := now.Add(24 * time.Hour)
	switch {
	case b.LockedAt.After(tooFar):
		b.LockedAt, b.LockedUntil = time.Time{}, time.Time{}
	case b.LockedAt.After(now.Add(clockSkew)) && !b.LockedUntil.IsZero():
		b.LockedUntil = now.Add(b.LockedUntil.Sub(b.LockedAt))
		b.LockedAt = now
	}
	b.Tries = slices.DeleteFunc(b.Tries, func(t try) bool { return t.At.After(tooFar) })
	for i := range b.Tries {
		limitTo(&b.Tries[i].At, now)
	}
}

// ClosedUntil returns the time until which unknown devices are denied, by the lock or
// because their budget is used up. If they are not denied, it is not after now.
func (g *Gate) ClosedUntil(budget *Budget, now time.Time) time.Time {
	var until time.Time
	if budget.locked(now) {
		until = budget.LockedUntil
	}
	failures := 0
	for _, t := range slices.Backward(budget.Tries) {
		if t.Device != "" || !t.Failed || !t.At.Before(now.Add(clockSkew)) {
			continue
		}
		failures++
		if failures == g.FailureBudget && g.expiry(t).After(until) {
			return g.expiry(t)
		}
	}
	return until
}
