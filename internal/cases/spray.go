package cases

import (
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	// A spray takes this many accounts that exist, or this many names of any kind.
	// An owner may try a few names that do not exist before they remember theirs.
	sprayAccounts, sprayNames = 3, 4
	// sharedAccounts is how many accounts it takes to make an address a shared one.
	sharedAccounts = 3
)

// weight changes whenever a verdict could, and as the number of names grows.
func (s Spray) weight() int {
	n := 0
	switch {
	case s.Wide:
		n = 1 + min(s.Names, maxTargets)
	case s.Count >= manyGuesses:
		n = 1
	}
	if s.Shared {
		return -1 - n
	}
	return n
}

// spray sums up the failures on other accounts around a sign-in at t. shared is
// the result of [Address.shared]. At a shared address, what one person did says
// little about the next, so only the hour on either side counts.
func (a *Address) spray(who *login.Principal, t micros, shared bool) Spray {
	if len(a.Targets) == 0 {
		return Spray{}
	}
	from, until := t.add(-sprayBefore), t.add(sprayAfter)
	if shared {
		from, until = t.add(-sitting), t.add(sitting)
	}
	own := who.Resource()
	spray := Spray{Shared: shared}
	first, last, existing := until, from, 0
	for i := range a.Targets {
		tg := &a.Targets[i]
		if tg.Resource == own || !tg.failedBetween(from, until) || tg.byOwner() || (!tg.Exists && misspells(tg.Resource, own)) {
			continue
		}
		spray.Names++
		spray.Count += tg.Count
		first, last = min(first, tg.Earliest[0]), max(last, tg.Last)
		if tg.Exists {
			existing++
		}
	}
	if spray.Names == 0 {
		return spray
	}
	spray.First, spray.Last = first.time(), last.time()

	// Where more people get in than fail, the address is an office or a carrier.
	visitors := 0
	for _, v := range a.Visitors {
		if from <= v.Time && v.Time <= until {
			visitors++
		}
	}
	surplus := a.Surplus
	if shared {
		surplus = 0 // it is not from this hour
	}
	several := existing >= sprayAccounts || spray.Names >= sprayNames
	spray.Wide = several && spray.Names+surplus > visitors
	return spray
}

// failedBetween reports whether a failure fell in the period, or may have.
func (tg *target) failedBetween(from, until micros) bool {
	known := countUpTo(tg.Earliest, until)
	if known == len(tg.Earliest) {
		return tg.Last >= from
	}
	return known > 0 && tg.Earliest[known-1] >= from
}

func (a *Address) failedAfter(t micros) bool {
	return slices.ContainsFunc(a.Targets, func(tg target) bool { return tg.Last > t })
}

// shared reports whether the address is an office, a VPN or a carrier: several
// accounts signed in from it, over more than an hour, before it began to look like
// a sprayer. A sprayer's lucky guesses come later, or all at once.
func (a *Address) shared() bool {
	if len(a.Targets) == 0 {
		return false
	}
	var signIns []micros
	for _, v := range a.Visitors {
		signIns = append(signIns, v.Time)
	}
	// Those who have long used the address are no longer visitors, but they mistype.
	for i := range a.Targets {
		if tg := &a.Targets[i]; tg.byOwner() && !a.visited(tg.Resource) {
			signIns = append(signIns, tg.SignedIn)
		}
	}
	if len(signIns) < sharedAccounts {
		return false
	}
	slices.Sort(signIns)
	if began := a.sprayBegan(); began != 0 {
		signIns = signIns[:countUpTo(signIns, began)]
	}
	return len(signIns) >= sharedAccounts && signIns[len(signIns)-1] > signIns[0].add(sitting)
}

func (a *Address) visited(resource string) bool {
	return slices.ContainsFunc(a.Visitors, func(v visitor) bool {
		return strings.HasSuffix(resource, v.Who.User) && v.Who.Resource() == resource // the first test is cheaper
	})
}

// sprayBegan returns when the address had first failed on enough names for a spray, or 0.
func (a *Address) sprayBegan() micros {
	if a.SprayBegan != 0 {
		return a.SprayBegan
	}
	var earliest []micros
	for i := range a.Targets {
		if tg := &a.Targets[i]; !tg.byOwner() {
			earliest = keepEarliest(earliest, tg.Earliest[0], sprayNames)
		}
	}
	if len(earliest) < sprayNames {
		return 0
	}
	return earliest[sprayNames-1]
}

// scans reports whether the address tries names that do not exist, as the Internet's scanners do.
func (a *Address) scans() bool {
	unknown := 0
	for i := range a.Targets {
		if !a.Targets[i].Exists {
			unknown++
		}
	}
	return unknown >= sprayNames
}

// misspells reports whether two resource names differ by one slip of the fingers:
// a wrong, missing or extra letter, or two letters swapped.
func misspells(a, b string) bool {
	for a != "" && b != "" && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	for a != "" && b != "" && a[len(a)-1] == b[len(b)-1] {
		a, b = a[:len(a)-1], b[:len(b)-1]
	}
	if strings.ContainsAny(a+b, "0123456789") {
		return false // user1 and user2 are two accounts
	}
	swapped := len(a) == 2 && len(b) == 2 && a[0] == b[1] && a[1] == b[0]
	return swapped || (len(a) <= 1 && len(b) <= 1)
}
