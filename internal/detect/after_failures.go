package detect

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// SuccessAfterFailures is the id of the rule for a password that was probably guessed.
const SuccessAfterFailures = "success_after_failures"

// successAfterFailures reads the records that the streak rules and new_ip keep.
func successAfterFailures() *Rule {
	return &Rule{
		ID:       SuccessAfterFailures,
		Title:    "Sign-in succeeded after repeated failures",
		Advice:   "Ask the owner now. If it was not them, change the password and end the account's sessions.",
		Subject:  SubjectAccount,
		Response: incident.RevokeSessions,
		Settings: Settings{Enabled: true, Severity: incident.Critical, Notify: true},
		Applies: func(o *Observation) bool {
			succeeded := o.Event.Outcome == login.Success && o.Event.Named()
			return o.AccountFailure() || (succeeded && o.AddressCounts())
		},
		Needs:   []KeyFunc{streakKey, knownKey},
		Observe: observeAfterFailures,
	}
}

// arrival is a success with a password from an IP address that was new to the
// account. It is stored because the failures before it may be read after it.
type arrival struct {
	At       micros `json:"at"`
	Client   string `json:"client"`
	Event    string `json:"event"`
	Incident string `json:"incident,omitempty"`
}

const maxArrivals = 32

func observeAfterFailures(o *Observation) {
	if o.Event.Outcome.Guess() {
		o.checkArrivals(o.changeStreak(), nil)
		return
	}
	key := streakKey(o)
	streak := Load[Streak](o, key)
	stored := len(streak.Failures) > 0 || len(streak.Arrivals) > 0
	isNew := Load[Known](o, knownKey(o)).isNew(o)
	var added *arrival
	if isNew && o.Event.Method.Guessable() {
		added = &arrival{At: o.time, Client: o.Client, Event: o.Event.ID}
	}
	if o.Event.Verified() {
		o.dropLaterArrivals(streak, isNew, added)
	}
	if added != nil {
		streak.Arrivals = append(streak.Arrivals, added)
		o.checkArrivals(streak, added)
		slices.SortStableFunc(streak.Arrivals, func(a, b *arrival) int { return cmp.Compare(a.At, b.At) })
		streak.Arrivals = lastN(streak.Arrivals, maxArrivals)
	}
	if stored || added != nil { // an ordinary sign-in does not create the record
		Save(o, key, streak)
	}
}

// dropLaterArrivals handles a success that was read late: it made its address known,
// so later successes from there were not arrivals after all. If it is an arrival
// itself, it takes over the first of their incidents. The rest are withdrawn.
func (o *Observation) dropLaterArrivals(streak *Streak, isNew bool, added *arrival) {
	streak.Arrivals = slices.DeleteFunc(streak.Arrivals, func(a *arrival) bool {
		later := (o.time < a.At && a.At-o.time <= o.knownFor()) || (o.time == a.At && isNew)
		if a.Client != o.Client || !later {
			return false
		}
		if added != nil && added.Incident == "" {
			added.Incident = a.Incident
		} else if a.Incident != "" {
			o.Withdraw(a.Incident, knownEarlier)
		}
		return true
	})
}

// checkArrivals reports the arrivals that happened during a streak. It looks at the
// one just added, if any, and at those that have no incident yet.
func (o *Observation) checkArrivals(streak *Streak, added *arrival) {
	for _, a := range streak.Arrivals {
		if a.Incident != "" && a != added {
			continue
		}
		streakRule := o.RuleByID(streakRuleID(&o.Event.Principal))
		n := streakRule.Threshold
		duringStreak := slices.ContainsFunc(streak.Failures, func(ep *Episode) bool {
			return len(ep.Samples) >= n && ep.Samples[n-1].Last <= a.At && a.At <= ep.Last+streakRule.window()
		})
		if duringStreak {
			ep := &Episode{interval: instant(a.At), FirstEvent: a.Event, Incident: a.Incident}
			o.reportFirst(ep, fmt.Sprintf(
				"A sign-in from %s, an address new to this account, succeeded after %d or more failures. The password may have been guessed.",
				a.Client, n))
			a.Incident = ep.Incident
		} else if a.Incident != "" {
			o.Withdraw(a.Incident, knownEarlier)
			a.Incident = ""
		}
	}
}
