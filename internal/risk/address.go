package risk

import (
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

// How long an [Address] remembers a verified login, and a failed one.
const (
	KeepUsers    = 90 * duration.Day
	KeepFailures = 7 * duration.Day
)

// maxNames is the length of an [Address]'s lists. It is more accounts than a household has.
const maxNames = 8

// Address lists the accounts that recently signed in, or failed to, from one client on one application.
type Address struct {
	Users    []visitor `json:"users,omitempty"`
	Failures []visitor `json:"failures,omitempty"`
}

// visitor is an account that was seen at an address.
type visitor struct {
	Account string    `json:"account"`
	At      time.Time `json:"at"`
	// NoSuchName is set for a name that does not exist. It may be a user's own name, mistyped.
	NoSuchName bool `json:"no_such_name,omitempty"`
	// Excused is set for a failure that the right password followed.
	Excused bool `json:"excused,omitempty"`
}

func accountOf(e *login.Event) string { return e.Key()[:12] }

func (v visitor) within(span time.Duration, of time.Time) bool { return v.At.Sub(of).Abs() < span }

// appendVisitor puts v last in the list. It replaces the same account's entry or, in a full list, the oldest.
func appendVisitor(list []visitor, v visitor) []visitor {
	list = slices.DeleteFunc(list, func(old visitor) bool { return old.Account == v.Account })
	list = append(list, v)
	return list[max(len(list)-maxNames, 0):]
}

// Learn records a verified login, and reports whether the record changed. A busy
// address, such as an office's, changes only a few times a day.
func (a *Address) Learn(e *login.Event) bool {
	account := accountOf(e)
	listed := slices.ContainsFunc(a.Users, func(v visitor) bool { return v.Account == account && v.within(7*duration.Day, e.Time) })
	busy := len(a.Users) == maxNames && a.Users[0].within(duration.Day, e.Time)
	if listed || busy {
		return false
	}
	a.Users = appendVisitor(a.Users, visitor{Account: account, At: e.Time})
	return true
}

// Fail records a failed login. It returns how many accounts had already failed here
// within the span, and whether this login's account is one of them.
func (a *Address) Fail(e *login.Event, span time.Duration) (accounts int, again bool) {
	account := accountOf(e)
	for _, v := range a.Failures {
		if !v.Excused && v.within(span, e.Time) {
			accounts++
			again = again || v.Account == account
		}
	}
	a.Failures = appendVisitor(a.Failures, visitor{Account: account, At: e.Time, NoSuchName: e.Outcome == login.UnknownUser})
	return accounts, again
}

// Excuse records that an account which failed here has now given the right password, and
// returns the time of that failure if there was one. [Address.Fail] then stops counting it.
// It does not make the address more trusted: only a verified login does.
func (a *Address) Excuse(e *login.Event) (time.Time, bool) {
	if len(a.Failures) == 0 {
		return time.Time{}, false
	}
	account := accountOf(e)
	i := slices.IndexFunc(a.Failures, func(v visitor) bool { return v.Account == account && !v.Excused })
	if i < 0 {
		return time.Time{}, false
	}
	a.Failures[i].Excused = true
	return a.Failures[i].At, true
}

// Crowded reports whether too many other accounts use the address for it to be a household's.
func (a *Address) Crowded(e *login.Event) bool {
	users, _ := a.others(e)
	return users >= crowd
}

func (a *Address) hasOtherUsers(e *login.Event) bool {
	users, _ := a.others(e)
	return users > 0
}

// others counts the other accounts that use the address. It also reports whether the
// address has failed on two accounts that do not use it; an unknown name counts as half.
func (a *Address) others(e *login.Event) (users int, guessing bool) {
	account := accountOf(e)
	for _, v := range a.Users {
		if v.Account != account && v.within(KeepUsers, e.Time) {
			users++
		}
	}
	guesses := 0.0
	for _, f := range a.Failures {
		switch {
		case f.Account == account, !f.within(KeepFailures, e.Time):
		case slices.ContainsFunc(a.Users, func(v visitor) bool { return v.Account == f.Account }):
		case f.NoSuchName:
			guesses += 0.5
		default:
			guesses++
		}
	}
	return users, guesses >= 2
}
