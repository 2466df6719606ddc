package detect

import (
	"fmt"
	"slices"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Streak is what lately happened to one account.
type Streak struct {
	// Failures has, as marks, the first and the last threshold events of each streak.
	Failures runs       `json:"failures,omitempty"`
	Arrivals []*arrival `json:"arrivals,omitempty"`
}

// Empty reports whether there is nothing worth storing.
func (s *Streak) Empty() bool { return len(s.Failures) == 0 && len(s.Arrivals) == 0 }

// StreakKey names the [Streak] of an account: "streak/RULE/ACCOUNT".
func (d *Detector) StreakKey(p *login.Principal) Key { return d.streakKey(p, p.Key()) }

func (d *Detector) streakKey(p *login.Principal, account string) Key {
	rule := d.streakRule(p)
	if p.Type == login.SSOUser && p.UserID != "" {
		account = p.UserID // unique across accounts, and what other programs look a streak up by
	}
	return Key{"streak/" + rule.ID + "/" + account, rule.window.duration()}
}

func (d *Detector) streakRule(p *login.Principal) *Rule {
	switch p.Type {
	case login.IAMUser, login.Root:
		return d.consoleFailures
	case login.SSOUser:
		return d.identityCenterFailures
	default:
		return d.accountFailures
	}
}

// Merge moves the failures of from into into, when two accounts turn out to be
// one person. e is the event that showed it.
func (d *Detector) Merge(into, from *Streak, e *login.Event) []Finding {
	o := d.observe(State{Streak: into}, e)
	for _, failures := range from.Failures {
		o.streak(failures)
	}
	return o.findings
}

// streak is the three streak rules. Marks that come apart from their run need not be on the heap.
func (o *observation) streak(failures *run, marks ...mark) {
	rule := o.streakRule(&o.e.Principal)
	r := o.joined(rule)(o.Streak.Failures.add(failures, rule.window))
	r.mergeMarks(marks)
	n := rule.threshold
	if len(r.Marks) > 2*n {
		r.Marks = slices.Delete(r.Marks, n, len(r.Marks)-n)
	}
	if len(r.Marks) < n {
		return
	}
	o.raise(rule, r)
	f := Finding{Since: r.Marks[len(r.Marks)-n].Last.time(), Told: r.Told, run: r, word: wordStreak}
	if o.History != nil {
		f.Spare = o.History.KnownAt(r.First.time(), o.newIP.window.duration())
	}
	o.report(rule, r, f)
	o.afterFailures(nil)
}

func wordStreak(f *Finding) {
	f.Addresses = f.run.labels()
	f.Summary = failed(f.run) + from(f.Addresses) + "."
}

// failed gives "12 failed sign-ins in 4m".
func failed(r *run) string {
	if r.Count == 1 {
		return "1 failed sign-in"
	}
	return fmt.Sprintf("%d failed sign-ins in %s", r.Count, roughly(r.Last-r.First))
}

// roughly gives a length of time to the second, or to the minute past an hour.
func roughly(length stamp) string {
	unit := stamp(1e6)
	if length >= 3600*unit {
		unit *= 60
	}
	return duration.Format(max(length/unit*unit, unit).duration())
}

func from(addresses []string) string {
	switch len(addresses) {
	case 0:
		return ""
	case 1:
		return " from " + addresses[0]
	default:
		return " from " + addresses[0] + " and other addresses"
	}
}
