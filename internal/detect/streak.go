package detect

import (
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// The ids of the rules that count one account's failures. Each account belongs to one of them.
const (
	ConsoleFailures        = "console_failures"
	IdentityCenterFailures = "identity_center_failures"
	AccountFailures        = "account_failures"
)

const passwordAdvice = "Make sure that the account has a strong password and a second factor."

func consoleFailures() *Rule {
	return &Rule{
		ID:         ConsoleFailures,
		Title:      "Repeated console sign-in failures",
		Advice:     passwordAdvice,
		Subject:    SubjectAccount,
		Verdict:    cases.Attack,
		Response:   incident.Lock,
		Settings:   Settings{Enabled: true, Severity: incident.High, Notify: true, Window: 15 * time.Minute, Threshold: 3},
		ShortNames: []ShortName{{"WINDOW_MIN", "window", "m"}},
		Applies:    isOwnStreak,
		Needs:      []KeyFunc{streakKey, historyKey},
		Observe:    observeStreak,
	}
}

func identityCenterFailures() *Rule {
	return &Rule{
		ID:         IdentityCenterFailures,
		Title:      "Repeated Identity Center sign-in failures",
		Advice:     passwordAdvice,
		Subject:    SubjectAccount,
		Response:   incident.Mail,
		Settings:   Settings{Enabled: true, Severity: incident.Medium, Window: time.Hour, Threshold: 3},
		ShortNames: []ShortName{{"FAILURE_THRESHOLD", "threshold", ""}, {"GRACE_PERIOD_SECONDS", "window", "s"}},
		Applies:    isOwnStreak,
		Needs:      []KeyFunc{streakKey},
		Observe:    observeStreak,
	}
}

func accountFailures() *Rule {
	return &Rule{
		ID:       AccountFailures,
		Title:    "Repeated sign-in failures on one account",
		Advice:   passwordAdvice,
		Subject:  SubjectAccount,
		Settings: Settings{Enabled: true, Severity: incident.Medium, Notify: true, Window: 15 * time.Minute, Threshold: 10},
		Applies:  isOwnStreak,
		Needs:    []KeyFunc{streakKey},
		Observe:  observeStreak,
	}
}

func isOwnStreak(o *Observation) bool {
	return o.AccountFailure() && o.Rule.ID == streakRuleID(&o.Event.Principal)
}

func streakRuleID(p *login.Principal) string {
	switch p.Type {
	case login.IAMUser, login.Root:
		return ConsoleFailures
	case login.SSOUser:
		return IdentityCenterFailures
	default:
		return AccountFailures
	}
}

// Streak is the record of one account's recent failures. A streak is an episode of them.
type Streak struct {
	// Failures keeps, as samples, the first and the last Threshold events of each streak.
	Failures Episodes `json:"failures,omitempty"`
	// Arrivals belongs to success_after_failures.
	Arrivals []*arrival `json:"arrivals,omitempty"`
}

// StreakKey returns the key of an account's [Streak]: "streak/RULE/ACCOUNT".
func (d *Detector) StreakKey(p *login.Principal) Key { return d.streakKey(p, p.Key()) }

func streakKey(o *Observation) Key { return o.detector.streakKey(&o.Event.Principal, o.Account) }

func (d *Detector) streakKey(p *login.Principal, account string) Key {
	if p.HasDirectoryID() && p.UserID != "" {
		account = p.UserID // it is unique everywhere, and other programs look a streak up by it
	}
	id := streakRuleID(p)
	return Key{"streak/" + id + "/" + account, d.rules.Get(id).Window}
}

func (o *Observation) changeStreak() *Streak {
	if o.cached.streak == nil {
		o.cached.streak = Change[Streak](o, streakKey(o))
	}
	return o.cached.streak
}

func observeStreak(o *Observation) {
	ep := o.Add(&o.changeStreak().Failures)
	ep.addSamples(o.addressSample())
	o.checkStreak(ep)
}

// checkStreak reports a streak that has reached the threshold.
func (o *Observation) checkStreak(ep *Episode) {
	n := o.Rule.Threshold
	if len(ep.Samples) < n {
		return
	}
	if len(ep.Samples) > 2*n {
		ep.Samples = slices.Delete(ep.Samples, n, len(ep.Samples)-n)
	}
	f := Finding{Since: lastN(ep.Samples, n)[0].Last.time(), Told: ep.Told, format: formatStreak}
	if o.Rule.Response == incident.Lock {
		f.Spare = Load[History](o, historyKey(o)).KnownAt(ep.First.time(), o.knownFor().duration())
	}
	o.Report(ep, f)
}

func formatStreak(f *Finding) {
	f.Addresses = f.episode.labels()
	f.Summary = describeFailures(f.episode) + fromAddresses(f.Addresses) + "."
}

// MergeStreak adds the failures in other to the streak of e's account. It is for
// when e shows that two accounts are the same person.
func (ob *Observer) MergeStreak(other *Streak, e *login.Event) []Finding {
	o := ob.begin(Input{Event: e})
	streak := o.changeStreak()
	o.Rule = o.RuleByID(streakRuleID(&e.Principal))
	for _, failures := range other.Failures {
		o.checkStreak(o.merge(&streak.Failures, *failures, o.Rule.window()))
	}
	o.Rule = o.RuleByID(SuccessAfterFailures)
	o.checkArrivals(streak, nil)
	return o.findings
}
