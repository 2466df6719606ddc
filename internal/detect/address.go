package detect

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
)

// Address is what one client lately did, on every application.
type Address struct {
	Failures runs `json:"failures,omitempty"` // a mark for each failure
	Accounts runs `json:"accounts,omitempty"` // a mark for each account's stretch of failures
	// Mistyped is the time of the latest [State.Mistype]. Once there has been one,
	// Others has the latest failures that were none, in order, and OtherAccounts
	// the latest of them for each account.
	Mistyped      stamp            `json:"mistyped,omitempty"`
	Others        []stamp          `json:"others,omitempty"`
	OtherAccounts map[string]stamp `json:"other_accounts,omitempty"`
}

// maxOthers is more than the usual thresholds.
const maxOthers = 32

// addressFailure is ip_failures.
func (o *observation) addressFailure() {
	if o.Address == nil {
		return
	}
	if a := o.Address; o.Mistype {
		a.Mistyped = max(a.Mistyped, o.t)
	} else if a.Mistyped != 0 {
		i, _ := slices.BinarySearch(a.Others, o.t)
		a.Others = slices.Insert(a.Others, i, o.t)
		a.Others = a.Others[max(len(a.Others)-maxOthers, 0):]
	}
	o.rate(o.ipFailures, &o.Address.Failures, mark{interval: instant(o.t), Label: o.Subject.resource}, o.Address.Others, func(f *Finding) {
		wordRate(f, "%s, %d or more of them within %s.")
	})
}

// spray is password_spray.
func (o *observation) spray() {
	if o.Address == nil {
		return
	}
	a, account := o.Address, o.Subject.account[:16]
	var others []stamp
	if a.Mistyped != 0 {
		if !o.Mistype {
			a.noteOther(account, o.t)
		}
		others = slices.Sorted(maps.Values(a.OtherAccounts))
	}
	o.rate(o.passwordSpray, &a.Accounts, mark{instant(o.t), account, o.Subject.resource}, others, func(f *Finding) {
		wordRate(f, "%s, on %d or more accounts within %s.")
	})
}

func (a *Address) noteOther(account string, t stamp) {
	if a.OtherAccounts == nil {
		a.OtherAccounts = map[string]stamp{}
	}
	a.OtherAccounts[account] = max(a.OtherAccounts[account], t)
	if len(a.OtherAccounts) > maxOthers {
		dropOldest(a.OtherAccounts, func(t stamp) stamp { return t })
	}
}

func wordRate(f *Finding, format string) {
	f.Users, f.Summary = f.run.labels(), fmt.Sprintf(format, failed(f.run), f.Rule.threshold, duration.Format(f.Rule.window.duration()))
}

// rate adds a mark to rs, and reports its run if some span of the window has
// ever held the threshold of marks there. others are the marks that are no mistypes.
func (o *observation) rate(rule *Rule, rs *runs, m mark, others []stamp, word func(*Finding)) {
	r := o.joined(rule)(rs.add(o.single(), rule.window))
	r.addMark(m, rule.window)
	var since time.Time
	if r.Incident == "" && len(r.Marks) >= rule.threshold && r.densest(o.t, rule.window) >= rule.threshold {
		o.raise(rule, r)
		since = r.First.time()
	}
	// Until the rule fires, marks are too sparse to be many, and a late event may
	// need any that are near it. Afterwards only the latest matter.
	if older := len(r.Marks) - rule.threshold; older > 0 {
		near := slices.DeleteFunc(r.Marks[:older], func(m mark) bool {
			return r.Incident != "" || m.gap(instant(o.t)) > rule.window+span(Lateness)
		})
		r.Marks = append(near, r.Marks[older:]...)
	}
	if r.Incident == "" {
		return
	}
	if len(r.Marks) == rule.threshold && r.Last-r.Marks[0].Last <= rule.window {
		since = r.Marks[0].Last.time()
	}
	f := Finding{Since: since, run: r, word: word}
	if o.Address.Mistyped != 0 && o.t-o.Address.Mistyped <= rule.window {
		o.discountMistypes(rule, others, &f)
	}
	o.report(rule, r, f)
}

// discountMistypes has f call for a block only if the other marks, which are in order, would by themselves.
func (o *observation) discountMistypes(rule *Rule, others []stamp, f *Finding) {
	first := len(others) - min(rule.threshold, maxOthers)
	f.Mistypes = first < 0 || max(o.t, others[len(others)-1])-others[first] > rule.window
	if !f.Mistypes && others[first].time().Before(f.Since) {
		f.Since = others[first].time()
	}
}

// addMark joins m with the marks of the same key that lie within the window of
// it. A span of the window then meets a mark exactly when it holds one of the
// mark's events, and meets at most one mark of a key.
func (r *run) addMark(m mark, window stamp) {
	event := m.interval
	for i := len(r.Marks) - 1; i >= 0 && m.Key != ""; i-- {
		if other := &r.Marks[i]; other.Key == m.Key && other.gap(event) <= window {
			m.interval = m.union(other.interval)
			r.Marks = slices.Delete(r.Marks, i, i+1)
		}
	}
	i := len(r.Marks)
	for i > 0 && r.Marks[i-1].Last > m.Last {
		i--
	}
	r.Marks = slices.Insert(r.Marks, i, m)
}

// densest gives the most marks that any span of the window around t meets.
func (r *run) densest(t, window stamp) int {
	most := 0
	try := func(end stamp) {
		n := 0
		for _, m := range r.Marks {
			if m.First <= end && end <= m.Last+window {
				n++
			}
		}
		most = max(most, n)
	}
	try(t)
	for _, m := range r.Marks {
		if t < m.First && m.First <= t+window {
			try(m.First)
		}
	}
	return most
}
