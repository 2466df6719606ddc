package cases

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Evidence is one sign-in or one incident that deserves a case.
type Evidence struct {
	ID   string          `json:"id"` // of the attempt or the incident
	Who  login.Principal `json:"who"`
	Time time.Time       `json:"time"`
	// Client is the IP address or IPv6 /64 that it came from, if there was just one.
	Client string `json:"client,omitempty"`
	// Exactly one of SignIn and Incident is set.
	SignIn   *SignIn      `json:"sign_in,omitempty"`
	Incident *IncidentRef `json:"incident,omitempty"`
	// Related lists the ids of the incidents that are about the same activity.
	Related []string `json:"related,omitempty"`
	// Disowned is set once the owner has said "this was not me", and Confirmed
	// once they have said that it was.
	Disowned  bool `json:"disowned,omitempty"`
	Confirmed bool `json:"confirmed,omitempty"`
}

// Verdict judges this piece of evidence alone.
func (e *Evidence) Verdict() Verdict {
	switch {
	case e.Disowned && e.SignIn != nil && e.SignIn.Stopped:
		return Exposed
	case e.Disowned:
		return Takeover
	case e.SignIn != nil:
		return e.SignIn.Verdict()
	default:
		return e.Incident.Verdict
	}
}

// UnusualSignIn reports whether the evidence is a sign-in that its owner has yet to vouch for.
func (e *Evidence) UnusualSignIn() bool {
	return e.SignIn != nil && !e.Confirmed && e.Verdict() == Unusual
}

// Last is the time of the latest activity that the evidence covers.
func (e *Evidence) Last() time.Time {
	if e.SignIn != nil {
		return e.SignIn.Last
	}
	return e.Incident.Last
}

// Record is a case as it is stored. Its story is written when it is read.
type Record struct {
	ID        string          `json:"case_id"`
	CreatedAt time.Time       `json:"created_at"` // the time of its first evidence
	Status    incident.Status `json:"status"`
	Note      string          `json:"note,omitempty"`
	Evidence  []Evidence      `json:"evidence"` // in order of time
	// History is what people and notices added to the timeline.
	History    []Entry `json:"history,omitempty"`
	Withdrawn  string  `json:"withdrawn,omitempty"`
	MergedInto string  `json:"merged_into,omitempty"`
	// Group names the neighbouring cases, with which this one can merge.
	Group string `json:"group"`
	// ClosedAt is when a person closed the case. Reopened is set once the same
	// intruder's return has reopened it, which happens only once.
	ClosedAt time.Time `json:"closed_at,omitzero"`
	Reopened bool      `json:"reopened,omitempty"`
}

// NewID derives a case's id from its first evidence. Ids sort by time.
func NewID(first *Evidence, salt string) string {
	return IDPrefix(first.Time) + login.Hash("case", first.ID, salt)[:10]
}

// IDPrefix is how the ids of the cases created in that second begin.
func IDPrefix(at time.Time) string { return at.UTC().Format("case-20060102-150405-") }

// Open reports whether the case still waits for a decision.
func (r *Record) Open() bool { return r.Status == incident.New || r.Status == incident.Acknowledged }

// Worst returns the evidence that decides the verdict. Of equals it takes a
// root user's, then a sign-in, then the earliest.
func (r *Record) Worst() *Evidence {
	weight := func(e *Evidence) int {
		n := 4 * e.Verdict().Rank()
		if e.Who.Type == login.Root {
			n += 2
		}
		if e.SignIn != nil {
			n++
		}
		return n
	}
	worst := &r.Evidence[0]
	for i := range r.Evidence {
		if e := &r.Evidence[i]; weight(e) > weight(worst) {
			worst = e
		}
	}
	return worst
}

// Verdict is that of the worst evidence.
func (r *Record) Verdict() Verdict { return r.Worst().Verdict() }

// Severity follows from the verdict.
func (r *Record) Severity() incident.Severity {
	switch worst := r.Worst(); {
	case worst.Verdict() == Takeover:
		return incident.Critical
	case worst.Verdict() == Unusual && worst.Who.Type != login.Root:
		return incident.Medium
	default:
		return incident.High
	}
}

// Accounts lists each account of the case once, in order of appearance.
func (r *Record) Accounts() []login.Principal {
	var accounts []login.Principal
	for _, e := range r.Evidence {
		if !slices.ContainsFunc(accounts, func(p login.Principal) bool { return SameAccount(&p, &e.Who) }) {
			accounts = append(accounts, e.Who)
		}
	}
	return accounts
}

// Resources lists the accounts' resource names, sorted.
func (r *Record) Resources() []string {
	return r.collect(func(e *Evidence) []string { return []string{e.Who.Resource()} })
}

// Addresses lists the clients that the evidence came from, sorted.
func (r *Record) Addresses() []string {
	return r.collect(func(e *Evidence) []string { return []string{e.Client} })
}

// Incidents lists the ids of the case's incidents, oldest first.
func (r *Record) Incidents() []string {
	return r.collect(func(e *Evidence) []string { return e.Related })
}

func (r *Record) collect(values func(*Evidence) []string) []string {
	all := []string{}
	for i := range r.Evidence {
		all = append(all, values(&r.Evidence[i])...)
	}
	slices.Sort(all)
	return slices.DeleteFunc(slices.Compact(all), func(s string) bool { return s == "" })
}

// WorseThan reports whether the case has news that an earlier version of it did
// not have: a higher verdict or severity, one more account whose password is known, or an owner's "no".
func (r *Record) WorseThan(before *Record) bool {
	if len(before.Evidence) == 0 || r.Verdict().Rank() > before.Verdict().Rank() || r.Severity().Rank() > before.Severity().Rank() {
		return true
	}
	return slices.ContainsFunc(r.Evidence, func(now Evidence) bool {
		return now.Verdict().Compromised() && !slices.ContainsFunc(before.Evidence, func(then Evidence) bool {
			known := !now.Disowned || (then.Disowned && then.ID == now.ID)
			return known && SameAccount(&then.Who, &now.Who) && then.Verdict().Rank() >= now.Verdict().Rank()
		})
	})
}

// IntruderReturned reports whether a resolved takeover's intruder has signed in
// again since it was resolved.
func (r *Record) IntruderReturned() bool {
	return r.Status == incident.Resolved && !r.Reopened && slices.ContainsFunc(r.Evidence, func(e Evidence) bool {
		return e.Verdict() == Takeover && e.Last().After(r.ClosedAt)
	})
}

// Provisional reports whether the owner may still be at the prompt for a second
// factor. Passing it withdraws the case, so a notice should wait a little.
func (r *Record) Provisional() bool {
	return !slices.ContainsFunc(r.Evidence, func(e Evidence) bool {
		settled := e.Disowned || e.SignIn == nil || !e.SignIn.Stopped || e.SignIn.FailedFactors > mistypedCodes
		return settled && e.Verdict() == r.Verdict()
	})
}

// CloseIfConfirmed resolves an unusual case whose owners have confirmed all of its evidence.
func (r *Record) CloseIfConfirmed(now time.Time) {
	if r.Open() && !slices.ContainsFunc(r.Evidence, func(e Evidence) bool { return !e.Confirmed }) && r.Verdict() == Unusual {
		r.Status, r.ClosedAt = incident.Resolved, now
	}
}

// Log adds a line to the timeline.
func (r *Record) Log(at time.Time, text string) {
	const maxHistory = 50
	r.History = append(r.History, Entry{Time: at, Text: text})
	r.History = r.History[max(len(r.History)-maxHistory, 0):]
}

// SameAccount compares accounts as [login.Principal.Key] does, mostly without hashing.
func SameAccount(a, b *login.Principal) bool {
	return *a == *b || (a.App == b.App && (a.UserID != "" || strings.EqualFold(a.User, b.User)) && a.Key() == b.Key())
}

func byTime(a, b Evidence) int { return cmp.Or(a.Time.Compare(b.Time), cmp.Compare(a.ID, b.ID)) }
