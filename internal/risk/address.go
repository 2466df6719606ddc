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
	// Excused marks a failure that the right password followed.
	Excused bool `json:"excused,omitempty"`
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
		if !u.Excused && u.within(span, e.Time) {
			accounts, again = accounts+1, again || u.Account == account
		}
	}
	a.Failures = note(a.Failures, use{Account: account, At: e.Time, NoSuchName: e.Outcome == login.UnknownUser})
	return accounts, again
}

// Excuse notes that the password of an account that failed here has now been right,
// and returns the failure's time if there was one. [Address.Fail] then leaves it
// out, but only a verified login makes the address vouch for more.
func (a *Address) Excuse(e *login.Event) (time.Time, bool) {
	if len(a.Failures) == 0 {
		return time.Time{}, false
	}
	account := accountOf(e)
	i := slices.IndexFunc(a.Failures, func(u use) bool { return u.Account == account && !u.Excused })
	if i < 0 {
		return time.Time{}, false
	}
	a.Failures[i].Excused = true
	return a.Failures[i].At, true
}

// Crowded reports whether so many other accounts use the address that it is nobody's own.
func (a *Address) Crowded(e *login.Event) bool {
	users, _ := a.others(e)
	return users >= strangers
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
