package engine

import "github.com/knockwatch/knockwatch/internal/login"

// OutcomeCounter names the counter of the attempts with an outcome.
func OutcomeCounter(outcome login.Outcome) string { return "attempts/" + string(outcome) }

// count adds an attempt to the site-wide figures or, with n of -1, takes back
// one that is about to change.
func (b *batch) count(e *login.Event, n int64) {
	if !b.replay {
		b.tx.Count(OutcomeCounter(e.Outcome), e.Time, n)
	}
}
