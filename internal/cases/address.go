package cases

import (
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	// KeepFailures is how long an address's failures count against it.
	KeepFailures = 30 * duration.Day
	// A spray counts from this long before a sign-in to this long after it.
	sprayBefore, sprayAfter = 7 * duration.Day, duration.Day
	maxTargets, maxVisitors = 24, 24
)

// Address is what one client has recently done, on every application.
type Address struct {
	Targets []target `json:"targets,omitempty"`
	// Visitors are the accounts that signed in from here for the first time.
	Visitors []visitor `json:"visitors,omitempty"`
	// Surplus is how many more targets than visitors were dropped for lack of room.
	Surplus int `json:"surplus,omitempty"`
	// SprayBegan keeps the result of [Address.sprayBegan] once targets have been dropped.
	SprayBegan micros        `json:"spray_began,omitempty"`
	Incidents  []IncidentRef `json:"incidents,omitempty"`
	// Group is where the evidence from this address was last put.
	Group string `json:"group,omitempty"`
}

// target is the failures of the address on one name.
type target struct {
	Resource string   `json:"resource"`
	Exists   bool     `json:"exists,omitempty"`
	Count    int      `json:"count"`
	Earliest []micros `json:"earliest"` // up to manyGuesses, in order
	Last     micros   `json:"last"`
	// SignedIn is when the account first signed in from here, if it has.
	SignedIn micros `json:"signed_in,omitempty"`
}

type visitor struct {
	Who  login.Principal `json:"who"`
	Time micros          `json:"time"`
	// Weight is that of the [Spray] which the account was last told about.
	Weight int `json:"weight,omitempty"`
}

// Fail notes a wrong password or name. account is nil for a name that does not exist.
func (a *Address) Fail(e *login.Event, account *Account) {
	t, resource := microsOf(e.Time), e.Resource()
	tg := a.target(resource)
	if tg == nil {
		a.makeRoom(t)
		a.Targets = append(a.Targets, target{Resource: resource})
		tg = &a.Targets[len(a.Targets)-1]
	} else if t > tg.Last.add(KeepFailures) {
		*tg = target{Resource: resource}
	}
	tg.Count++
	tg.Last = max(tg.Last, t)
	tg.Earliest = keepEarliest(tg.Earliest, t, manyGuesses)
	if account != nil {
		tg.Exists = true
		if tg.SignedIn == 0 && account.Habits.Since != 0 {
			tg.SignedIn, _ = account.Habits.Addresses.first(ClientOf(e.IP))
		}
	}
}

func (a *Address) target(resource string) *target {
	for i := range a.Targets {
		if a.Targets[i].Resource == resource {
			return &a.Targets[i]
		}
	}
	return nil
}

// makeRoom drops an owner's mistakes if there are any, or else the name tried longest ago.
func (a *Address) makeRoom(t micros) {
	if len(a.Targets) < maxTargets {
		return
	}
	a.SprayBegan = a.sprayBegan()
	drop := 0
	for i := range a.Targets {
		if a.Targets[i].byOwner() {
			drop = i
			break
		}
		if a.Targets[i].Last < a.Targets[drop].Last {
			drop = i
		}
	}
	if old := &a.Targets[drop]; !old.byOwner() && t <= old.Last.add(sprayBefore) {
		a.Surplus++
	}
	a.Targets = slices.Delete(a.Targets, drop, drop+1)
}

// byOwner reports whether the failures are the account's own: it had signed in
// from here before them, or did so after only a few.
func (tg *target) byOwner() bool {
	if tg.SignedIn == 0 {
		return false
	}
	before := countUpTo(tg.Earliest, tg.SignedIn)
	return before == 0 || (before < guesses && tg.SignedIn <= tg.Earliest[0].add(sitting))
}

// Visit notes a right password from an account to which the address is new.
func (a *Address) Visit(e *login.Event, gotIn bool) {
	t := microsOf(e.Time)
	if tg := a.target(e.Resource()); tg != nil && gotIn && (tg.SignedIn == 0 || t < tg.SignedIn) {
		tg.SignedIn = t
	}
	for i := range a.Visitors {
		if v := &a.Visitors[i]; SameAccount(&v.Who, &e.Principal) {
			if t < v.Time || t > v.Time.add(sprayAfter) {
				v.Time = t
			}
			return
		}
	}
	a.Visitors = slices.DeleteFunc(a.Visitors, func(v visitor) bool { return t > v.Time.add(KeepFailures) })
	if len(a.Visitors) == maxVisitors {
		a.Visitors = slices.Delete(a.Visitors, 0, 1)
		a.Surplus--
	}
	a.Visitors = append(a.Visitors, visitor{Who: e.Principal, Time: t})
}

// Affected lists the visitors for whom the event at t has changed the picture of a spray.
func (a *Address) Affected(t time.Time) []login.Principal {
	if len(a.Visitors) == 0 {
		return nil
	}
	var affected []login.Principal
	shared := a.shared()
	for i := range a.Visitors {
		v := &a.Visitors[i]
		if microsOf(t) > v.Time.add(sprayAfter) {
			continue
		}
		if weight := a.spray(&v.Who, v.Time, shared).weight(); weight != v.Weight {
			v.Weight = weight
			affected = append(affected, v.Who)
		}
	}
	return affected
}

// failuresOn sums up the failures on one account up to t.
func (a *Address) failuresOn(who *login.Principal, t micros) Failures {
	tg := a.target(who.Resource())
	if tg == nil || tg.Earliest[0] > t || t > tg.Last.add(KeepFailures) {
		return Failures{}
	}
	times := tg.Earliest[:countUpTo(tg.Earliest, t)]
	sum := Failures{Count: len(times), Occasions: 1, First: times[0].time(), Last: times[len(times)-1].time()}
	for i := 1; i < len(times); i++ {
		if times[i] > times[i-1].add(retry) {
			sum.Occasions++
		}
	}
	if tg.Last <= t {
		sum.Count, sum.Last = tg.Count, tg.Last.time()
	}
	return sum
}

// keepEarliest adds t to a sorted list that holds at most limit times.
func keepEarliest(times []micros, t micros, limit int) []micros {
	i := countUpTo(times, t)
	if i >= limit {
		return times
	}
	times = slices.Insert(times, i, t)
	return times[:min(len(times), limit)]
}

func countUpTo(sorted []micros, t micros) int {
	n, _ := slices.BinarySearch(sorted, t+1)
	return n
}
