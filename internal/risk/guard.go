package risk

import (
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	// hold is how long a login with no outcome keeps its place in the budget.
	hold = time.Minute
	// skew lets a login that began just before a lock or a failure still meet it.
	skew     = time.Minute
	maxTries = 1000
)

// Guard is an account's lock and failure budgets. A name that does not exist
// has one too, so that the two cannot be told apart. It goes by the events' own
// times, so old events that are read late lock nobody now.
type Guard struct {
	LockedAt    time.Time `json:"locked_at,omitzero"`
	LockedUntil time.Time `json:"locked_until,omitzero"`
	Tries       []try     `json:"tries,omitempty"` // in order of time
}

// try is a place in a budget.
type try struct {
	ID string    `json:"id"`
	At time.Time `json:"at"`
	// Budget is a known device, or empty for the one that all others share.
	Budget string `json:"budget,omitempty"`
	Failed bool   `json:"failed,omitempty"`
}

func budgetOf(profile *Profile, e *login.Event) string {
	if profile.Knows(e.Device) {
		return e.Device
	}
	return ""
}

// Empty reports whether there is nothing worth storing.
func (g *Guard) Empty() bool { return g.LockedUntil.IsZero() && len(g.Tries) == 0 }

func (g *Guard) locked(at time.Time) bool {
	return at.Before(g.LockedUntil) && at.After(g.LockedAt.Add(-skew))
}

func (g *Gate) guard(guard *Guard, e *login.Event, budget string, v *Verdict) {
	guard.Tries = slices.DeleteFunc(guard.Tries, func(t try) bool { return !e.Time.Before(g.frees(t)) })
	spent := 0
	for _, t := range guard.Tries {
		if t.Budget == budget && t.At.Before(e.Time.Add(skew)) {
			spent++
		}
	}
	switch {
	case budget == "" && guard.locked(e.Time):
		v.turn(login.Deny, "locked", "the account is locked for devices that it does not know")
	case v.Risky && !e.Time.Before(guard.LockedUntil):
		guard.LockedAt, guard.LockedUntil, v.Locked = e.Time, e.Time.Add(g.LockDuration), true
	case spent >= g.FailureBudget:
		v.turn(login.Deny, "budget", "too many failed logins")
	}
	if v.Action != login.Deny {
		guard.add(try{ID: e.ID, At: e.Time, Budget: budget})
	}
}

// frees tells when a try gives up its place.
func (g *Gate) frees(t try) time.Time {
	if t.Failed {
		return t.At.Add(g.BudgetWindow)
	}
	return t.At.Add(hold)
}

func (g *Guard) add(t try) {
	g.Tries = append(g.Tries, t)
	slices.SortStableFunc(g.Tries, func(a, b try) int { return a.At.Compare(b.At) })
	g.Tries = g.Tries[max(len(g.Tries)-maxTries, 0):]
}

func (g *Guard) settle(e *login.Event, budget string, failed bool) {
	g.Tries = slices.DeleteFunc(g.Tries, func(t try) bool { return t.ID == e.ID })
	if failed {
		g.add(try{e.ID, e.Time, budget, true})
	}
}

// Pardon gives a device its whole budget back.
func (g *Guard) Pardon(device string) {
	g.Tries = slices.DeleteFunc(g.Tries, func(t try) bool { return t.Budget == device })
}

// ClosedUntil tells until when unknown devices are refused, by the lock or for
// their failures. It is not after now when they are let in.
func (g *Gate) ClosedUntil(guard *Guard, now time.Time) time.Time {
	var until time.Time
	if guard.locked(now) {
		until = guard.LockedUntil
	}
	failures := 0
	for _, t := range slices.Backward(guard.Tries) {
		if t.Budget != "" || !t.Failed || !t.At.Before(now.Add(skew)) {
			continue
		}
		if failures++; failures == g.FailureBudget && g.frees(t).After(until) {
			return g.frees(t)
		}
	}
	return until
}
