package detect

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
)

// The ids of the rules that count one client's failures.
const (
	IPFailures    = "ip_failures"
	PasswordSpray = "password_spray"
)

const blockAdvice = "On your own servers and apps, block the address unless many people share it. For AWS sign-ins, require MFA."

func ipFailures() *Rule {
	return &Rule{
		ID:         IPFailures,
		Title:      "Password guessing from one address",
		Advice:     blockAdvice,
		Subject:    SubjectAddress,
		Response:   incident.Block,
		Settings:   Settings{Enabled: true, Severity: incident.Medium, Window: 5 * time.Minute, Threshold: 10},
		ShortNames: []ShortName{{"BLACK_IP_ADDRESS_THRESHOLD", "threshold", ""}, {"TIME_FROM_MIN", "window", "m"}},
		Applies:    func(o *Observation) bool { return o.Event.Outcome.Guess() && o.AddressCounts() },
		Needs:      []KeyFunc{addressKey, historyKey},
		Observe:    observeIPFailure,
	}
}

func passwordSpray() *Rule {
	return &Rule{
		ID:       PasswordSpray,
		Title:    "One address trying many accounts",
		Advice:   blockAdvice,
		Subject:  SubjectAddress,
		Response: incident.Block,
		Settings: Settings{Enabled: true, Severity: incident.Medium, Window: time.Hour, Threshold: 10},
		Applies:  func(o *Observation) bool { return o.AccountFailure() && o.AddressCounts() },
		Needs:    []KeyFunc{addressKey, historyKey},
		Observe:  observeSpray,
	}
}

// Address is the record of one client's recent failures, on all applications.
type Address struct {
	Failures Episodes `json:"failures,omitempty"` // with a sample for each failure
	Accounts Episodes `json:"accounts,omitempty"` // with a sample for each account's series of failures

	// These are for the accounts that have signed in from the client: each one, and all together.
	OwnerFailures    map[string]ownerFailures `json:"own,omitempty"`
	AllOwnerFailures ownerFailures            `json:"all_own,omitzero"`

	// LastMistype is the time of the latest mistype: a failure with [Input.Mistype], or one
	// by an owner. The fields below are kept only once there has been one.
	LastMistype micros `json:"mistyped,omitempty"`
	// Guesses are the times of the latest failures that were not mistypes, in order.
	Guesses []micros `json:"others,omitempty"`
	// GuessedAccounts has the latest such time for each account.
	GuessedAccounts map[string]micros `json:"other_accounts,omitempty"`
}

// maxGuesses limits Guesses and GuessedAccounts. It is above the usual thresholds.
const maxGuesses = 32

func addressKey(o *Observation) Key {
	return Key{"address/" + o.Client, max(o.RuleByID(IPFailures).Window, o.RuleByID(PasswordSpray).Window)}
}

// changeAddress returns the client's record, and decides whether the failure is a mistype.
func (o *Observation) changeAddress() *Address {
	if o.cached.address != nil {
		return o.cached.address
	}
	a := Change[Address](o, addressKey(o))
	o.cached.address = a
	o.cached.mistype = o.Mistype
	if !o.Mistype && o.byOwner() {
		o.cached.mistype = !a.addOwnerFailure(o)
	}
	if o.cached.mistype {
		if a.LastMistype == 0 {
			a.startGuesses()
		}
		a.LastMistype = max(a.LastMistype, o.time)
	}
	return a
}

// startGuesses fills Guesses and GuessedAccounts from the failures before the first mistype.
func (a *Address) startGuesses() {
	for _, ep := range a.Failures {
		for _, s := range ep.Samples {
			a.Guesses = append(a.Guesses, s.Last)
		}
	}
	a.Guesses = lastN(a.Guesses, maxGuesses)
	for _, ep := range a.Accounts {
		for _, s := range ep.Samples {
			a.addGuessedAccount(s.Key, s.Last)
		}
	}
}

func observeIPFailure(o *Observation) {
	a := o.changeAddress()
	if a.LastMistype != 0 && !o.cached.mistype {
		i, _ := slices.BinarySearch(a.Guesses, o.time)
		a.Guesses = lastN(slices.Insert(a.Guesses, i, o.time), maxGuesses)
	}
	ep := o.Add(&a.Failures)
	since, fired := o.checkRate(ep, sample{interval: instant(o.time), Label: o.Resource})
	if fired {
		f := Finding{Since: since, format: formatIPFailures}
		a.discountMistypes(o, a.Guesses, &f)
		o.Report(ep, f)
	}
}

func observeSpray(o *Observation) {
	a := o.changeAddress()
	account := o.Account[:16]
	var guesses []micros
	if a.LastMistype != 0 {
		if !o.cached.mistype {
			a.addGuessedAccount(account, o.time)
		}
		guesses = slices.Sorted(maps.Values(a.GuessedAccounts))
	}
	ep := o.Add(&a.Accounts)
	since, fired := o.checkRate(ep, sample{interval: instant(o.time), Key: account, Label: o.Resource})
	if fired {
		f := Finding{Since: since, format: formatSpray}
		a.discountMistypes(o, guesses, &f)
		o.Report(ep, f)
	}
}

func formatIPFailures(f *Finding) { formatRate(f, "%s, %d or more of them within %s.") }
func formatSpray(f *Finding)      { formatRate(f, "%s, on %d or more accounts within %s.") }

func formatRate(f *Finding, format string) {
	f.Users = f.episode.labels()
	f.Summary = fmt.Sprintf(format, describeFailures(f.episode), f.Rule.Threshold, duration.Format(f.Rule.Window))
}

func (a *Address) addGuessedAccount(account string, t micros) {
	if a.GuessedAccounts == nil {
		a.GuessedAccounts = map[string]micros{}
	}
	a.GuessedAccounts[account] = max(a.GuessedAccounts[account], t)
	if len(a.GuessedAccounts) > maxGuesses {
		dropOldest(a.GuessedAccounts, func(t micros) micros { return t })
	}
}

// discountMistypes keeps owners' recent mistypes from causing a block. It sets
// f.Excuse unless the guesses, which are in order, reach the threshold by themselves.
func (a *Address) discountMistypes(o *Observation, guesses []micros, f *Finding) {
	window := o.Rule.window()
	if a.LastMistype == 0 || o.time-a.LastMistype > window {
		return
	}
	first := len(guesses) - min(o.Rule.Threshold, maxGuesses)
	if first < 0 || max(o.time, guesses[len(guesses)-1])-guesses[first] > window {
		f.Excuse = "most failures came from people who have signed in from this IP address, or from their own devices"
	} else if guesses[first].time().Before(f.Since) {
		f.Since = guesses[first].time()
	}
}

// checkRate adds a sample to the episode. The rule has fired if any period as long
// as its window has ever held the threshold of samples. since is for [Finding.Since].
func (o *Observation) checkRate(ep *Episode, s sample) (since time.Time, fired bool) {
	window, threshold := o.Rule.window(), o.Rule.Threshold
	ep.mergeSample(s, window)
	fired = ep.Incident != ""
	if !fired && len(ep.Samples) >= threshold && ep.mostInWindow(o.time, window) >= threshold {
		fired = true
		since = ep.First.time()
	}
	// Until the rule fires, samples are too far apart to be many, and a late event may
	// need any that are near it. After that only the latest matter.
	if older := len(ep.Samples) - threshold; older > 0 {
		kept := slices.DeleteFunc(ep.Samples[:older], func(s sample) bool {
			return fired || s.gap(instant(o.time)) > window+span(Lateness)
		})
		ep.Samples = append(kept, ep.Samples[older:]...)
	}
	if fired && len(ep.Samples) == threshold && ep.Last-ep.Samples[0].Last <= window {
		since = ep.Samples[0].Last.time()
	}
	return since, fired
}

// mergeSample adds s, merged with the samples that have the same key and lie within
// the window of it. A period as long as the window then overlaps at most one sample
// of each key, and does so exactly when it contains one of that sample's events.
func (ep *Episode) mergeSample(s sample, window micros) {
	event := s.interval
	for i := len(ep.Samples) - 1; i >= 0 && s.Key != ""; i-- {
		if other := &ep.Samples[i]; other.Key == s.Key && other.gap(event) <= window {
			s.interval = s.union(other.interval)
			ep.Samples = slices.Delete(ep.Samples, i, i+1)
		}
	}
	i := len(ep.Samples)
	for i > 0 && ep.Samples[i-1].Last > s.Last {
		i--
	}
	ep.Samples = slices.Insert(ep.Samples, i, s)
}

// mostInWindow returns the most samples that overlap any one period that is as long
// as the window and contains t.
func (ep *Episode) mostInWindow(t, window micros) int {
	countUpTo := func(end micros) (n int) {
		for _, s := range ep.Samples {
			if s.First <= end && end <= s.Last+window {
				n++
			}
		}
		return n
	}
	most := countUpTo(t)
	for _, s := range ep.Samples {
		if t < s.First && s.First <= t+window {
			most = max(most, countUpTo(s.First))
		}
	}
	return most
}
