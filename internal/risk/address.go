package risk

import (
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

// How long an [Address] remembers a verified login, and any other.
const (
	KeepUsers    = 90 * duration.Day
	KeepFailures = 7 * duration.Day
)

// maxNames is more accounts than a household has.
const maxNames = 8

// Address is who has lately used one client of one application.
type Address struct {
	Users    []use `json:"users,omitempty"`
	Failures []use `json:"failures,omitempty"`
}

// use is when one account was seen at an address.
type use struct {
	Account string    `json:"account"`
	At      time.Time `json:"at"`
	// NoSuchName marks a name that does not exist, which may be a user's own, mistyped.
	NoSuchName bool `json:"no_such_name,omitempty"`
}

func accountOf(e *login.Event) string { return e.Key()[:12] }

func (u use) within(span time.Duration, of time.Time) bool { return u.At.Sub(of).Abs() < span }

// note puts u last in the list, in place of its account's entry or of the oldest.
func note(list []use, u use) []use {
	list = append(slices.DeleteFunc(list, func(old use) bool { return old.Account == u.Account }), u)
	return list[max(len(list)-maxNames, 0):]
}

// Learn notes a verified login, and reports whether that changed anything. A busy
// address, such as an office's, changes only a few times a day.
func (a *Address) Learn(e *login.Event) bool {
	account := accountOf(e)
	if slices.ContainsFunc(a.Users, func(u use) bool { return u.Account == account && u.within(7*duration.Day, e.Time) }) ||
		len(a.Users) == maxNames && a.Users[0].within(duration.Day, e.Time) {
		return false
	}
	a.Users = note(a.Users, use{Account: account, At: e.Time})
	return true
}

// Fail notes a failed login. It returns how many accounts had failed here within
// the span before it, and whether its own is one of them.
func (a *Address) Fail(e *login.Event, span time.Duration) (accounts int, again bool) {
	account := accountOf(e)
	for _, u := range a.Failures {
		if u.within(span, e.Time) {
			accounts, again = accounts+1, again || u.Account == account
		}
	}
	a.Failures = note(a.Failures, use{account, e.Time, e.Outcome == login.UnknownUser})
	return accounts, again
}

// Excuse takes back the failure of an account whose password has now been right
// from here, and returns its time if there was one.
func (a *Address) Excuse(e *login.Event) (time.Time, bool) {
	if len(a.Failures) == 0 {
		return time.Time{}, false
	}
	account := accountOf(e)
	i := slices.IndexFunc(a.Failures, func(u use) bool { return u.Account == account })
	if i < 0 {
		return time.Time{}, false
	}
	at := a.Failures[i].At
	a.Failures = slices.Delete(a.Failures, i, i+1)
	return at, true
}

// others counts the other accounts that use the address, and reports whether it
// has been guessing at accounts that do not.
func (a *Address) others(e *login.Event) (users int, guessing bool) {
	account := accountOf(e)
	for _, u := range a.Users {
		if u.Account != account && u.within(KeepUsers, e.Time) {
			users++
		}
	}
	guesses := 0.0
	for _, f := range a.Failures {
		switch {
		case f.Account == account, !f.within(KeepFailures, e.Time):
		case slices.ContainsFunc(a.Users, func(u use) bool { return u.Account == f.Account }):
		case f.NoSuchName:
			guesses += 0.5
		default:
			guesses++
		}
	}
	return users, guesses >= 2
}
