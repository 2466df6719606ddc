package detect

import (
	"fmt"
	"slices"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Known is what one client has done on one account, or in new_ip's wider scope.
type Known struct {
	Successes runs   `json:"successes,omitempty"`
	Attempts  runsBy `json:"attempts,omitempty"` // console failures while it was not known, by account
	Root      runs   `json:"root,omitempty"`
}

const knownEarlier = "a sign-in that was read late had already made the address known"

// knows reports whether a success came before t, within the window.
func (k *Known) knows(t, window stamp) bool {
	return slices.ContainsFunc(k.Successes, func(r *run) bool { return r.First < t && t <= r.Last+window })
}

// newAddress is new_ip. It reports whether the address was new to the account.
func (o *observation) newAddress() bool {
	rule := o.newIP
	own, absorbed := o.Known.Successes.add(o.single(), rule.window)
	if o.e.IP.IsValid() {
		o.History.use(login.Client(o.e.IP), own.interval, rule.window)
	}
	if o.Scoped != nil {
		r := own
		if o.Scoped != o.Known {
			r, absorbed = o.Scoped.Successes.add(o.single(), rule.window)
		}
		if o.joined(rule)(r, absorbed).Opener == o.e.ID {
			o.reportFirst(rule, r, fmt.Sprintf("Signed in from %s, an address not seen in the last %s.",
				located(o.e), duration.Format(rule.window.duration())))
		}
		o.excuseAttempts()
	}
	return own.Opener == o.e.ID
}

// located gives "203.0.113.9 (Seoul, KR)".
func located(e *login.Event) string {
	if place := e.Place; place.String() != "" {
		return fmt.Sprintf("%s (%s)", e.IP, place)
	}
	return e.IP.String()
}

// maxAttemptMarks bounds how many failures a late success can take off a count.
const maxAttemptMarks = 32

// attemptFromNewAddress is new_ip_attempt.
func (o *observation) attemptFromNewAddress() {
	if o.Scoped == nil || o.Scoped.knows(o.t, o.newIP.window) {
		return
	}
	rule := o.newIPAttempt
	r := o.joined(rule)(o.Scoped.Attempts.add(o.e.Key(), o.single(mark{interval: instant(o.t)}), rule.window))
	if len(r.Marks) > maxAttemptMarks {
		r.Marks = slices.Delete(r.Marks, 1, len(r.Marks)-maxAttemptMarks+1)
	}
	o.raise(rule, r)
	o.reportAttempts(r)
}

func (o *observation) reportAttempts(r *run) {
	o.report(o.newIPAttempt, r, Finding{Summary: failed(r) + " from " + clientOf(o.e) + ", an address not seen in a successful one."})
}

// excuseAttempts takes back the failures that followed a success which was read after them.
func (o *observation) excuseAttempts() {
	excused := func(m mark) bool { return o.t < m.First && m.First <= o.t+o.newIP.window }
	for _, account := range o.Scoped.Attempts.values() {
		left := slices.DeleteFunc(o.Scoped.Attempts[account], func(r *run) bool {
			before := len(r.Marks)
			r.Marks = slices.DeleteFunc(r.Marks, excused)
			if len(r.Marks) == 0 {
				o.withdraw(o.newIPAttempt, r.Incident, knownEarlier)
				return true
			}
			if len(r.Marks) < before {
				r.Count -= before - len(r.Marks)
				r.interval = interval{r.Marks[0].First, r.Marks[len(r.Marks)-1].Last}
				o.reportAttempts(r)
			}
			return false
		})
		if o.Scoped.Attempts[account] = left; len(left) == 0 {
			delete(o.Scoped.Attempts, account)
		}
	}
}
