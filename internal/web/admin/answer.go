package admin

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/stats"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/web/page"
)

const (
	// activeWindow is how long after its last event an attack counts as active.
	activeWindow = 15 * time.Minute
	// closedTakeovers is how many of the latest resolved takeovers are checked against the range.
	closedTakeovers = 200
)

// answer is what the overview says to "did anyone get in?".
type answer struct {
	Headline, Tone string
	// Lead is the open case to look at first, if it is more than unusual.
	Lead *cases.Record
	// Resolved are the takeovers that happened or were closed within the range.
	Resolved  []cases.Record
	Campaigns []incident.Incident
	coverage
}

// coverage is how far the input supports an answer.
type coverage struct {
	// Blind is set when there is no input, or a source is failing.
	Blind bool
	// Doubts are sentences that rule out an all-clear. Remarks only qualify it.
	Doubts, Remarks []string
	// SeeHealth is set when the health page explains a doubt.
	SeeHealth bool
}

// waiting is what waits for a decision, whatever its age.
type waiting struct {
	// Cases are the worst few, and Counts covers them all.
	Cases  []cases.Record
	Counts map[cases.Verdict]int
	Total  int
	// Incidents are open and have no case, because a release without cases raised them.
	Incidents []incident.Incident
}

func (q *request) waiting(open []incident.Incident) (w waiting, err error) {
	w.Counts = map[cases.Verdict]int{}
	for _, verdict := range cases.Verdicts() {
		found, err := q.Cases.Records(q.ctx, casestore.Query{Open: true, Verdict: verdict, Page: store.Page{Limit: engine.OpenLimit}})
		if err != nil {
			return w, err
		}
		slices.SortStableFunc(found, func(a, b cases.Record) int { return b.Severity().Rank() - a.Severity().Rank() })
		w.Counts[verdict] = len(found)
		w.Total += len(found)
		w.Cases = append(w.Cases, found[:min(len(found), waitingLines-len(w.Cases))]...)
	}
	for _, inc := range open {
		if inc.CaseID == "" && inc.Rule != "manual_lock" {
			w.Incidents = append(w.Incidents, inc)
		}
	}
	slices.SortStableFunc(w.Incidents, func(a, b incident.Incident) int {
		return cmp.Or(b.Severity.Rank()-a.Severity.Rank(), b.LastSeen.Compare(a.LastSeen))
	})
	return w, nil
}

// FirstIncidents returns the incidents that the overview has room for.
func (w waiting) FirstIncidents() []incident.Incident {
	return w.Incidents[:min(len(w.Incidents), waitingLines)]
}

func (q *request) answer(p *overviewPage, c coverage) (answer, error) {
	campaigns, campaignsErr := q.runningCampaigns()
	resolved, err := q.Cases.Records(q.ctx, casestore.Query{
		Status: incident.Resolved, Verdict: cases.Takeover, Page: store.Page{Limit: closedTakeovers},
	})
	if err := errors.Join(campaignsErr, err); err != nil {
		return answer{}, err
	}
	resolved = slices.DeleteFunc(resolved, func(r cases.Record) bool { return r.ClosedAt.Before(p.Since) && lastSeen(r).Before(p.Since) })
	a := answer{Resolved: resolved, Campaigns: campaigns, coverage: c}
	if open := p.Waiting.Cases; len(open) > 0 && open[0].Verdict() != cases.Unusual {
		a.Lead = &open[0]
	}
	a.Headline = a.headline(p)
	a.Tone = a.tone(p)
	return a, nil
}

func (a *answer) headline(p *overviewPage) string {
	open := p.Waiting.Counts
	var text string
	switch {
	case open[cases.Takeover] > 0:
		return "Someone probably got in"
	case len(a.Resolved) > 0:
		text = "Someone probably got in, and that has been resolved"
	case a.Blind:
		text = "Cannot tell whether anyone got in"
	case open[cases.Unusual] > 0 || len(p.Waiting.Incidents) > 0:
		text = "No clear sign that anyone got in"
	case len(a.Doubts) > 0:
		text = "No sign that anyone got in, as far as the input shows"
	default:
		text = "No sign that anyone got in"
	}
	if open[cases.Exposed] > 0 {
		return "Someone else has a password. " + text
	}
	if a.underAttack(p) {
		return "Under attack. " + text
	}
	return text
}

// underAttack is true only for attacks that affect people, and never for background guessing.
func (a *answer) underAttack(p *overviewPage) bool {
	return len(a.Campaigns) > 0 || slices.ContainsFunc(p.Waiting.Cases, func(r cases.Record) bool {
		return r.Verdict() == cases.Attack && p.Now.Sub(lastSeen(r)).Abs() < activeWindow
	})
}

func (a *answer) tone(p *overviewPage) string {
	switch {
	case (a.Lead != nil && a.Lead.Verdict().Compromised()) || a.underAttack(p):
		return "bad"
	case p.Waiting.Total+len(p.Waiting.Incidents)+len(a.Resolved) > 0:
		return "warn"
	case p.Empty && !a.SeeHealth:
		return "info"
	case len(a.Doubts) > 0:
		return "warn"
	default:
		return "good"
	}
}

// newCoverage judges the input. sources leaves out the operators' own sign-ins.
func newCoverage(p *overviewPage, sources []stats.Source, c condition) coverage {
	var cov coverage
	var quiet, failuresOnly []string
	for _, s := range sources {
		if s.Last.Before(p.Since) || s.First.After(p.Until) {
			quiet = append(quiet, s.App)
		} else if s.NoSuccess {
			failuresOnly = append(failuresOnly, s.App)
		}
	}
	switch {
	case len(sources) == 0:
		cov.blind("No sign-ins have been read yet, apart from those to this dashboard.")
	case len(quiet) == len(sources):
		cov.blind("Your sources have no sign-ins from this period.")
	case len(quiet) > 0:
		cov.Remarks = append(cov.Remarks, "Nothing came from "+someOf(quiet)+" in this period.")
	}
	if !p.Latest.IsZero() {
		cov.Doubts = append(cov.Doubts, "Your sources have nothing from the last 24 hours.")
	}
	if len(failuresOnly) > 0 {
		cov.Doubts = append(cov.Doubts,
			"No successful sign-in has come from "+someOf(failuresOnly)+". A log that records only failures cannot show a break-in.")
	}
	if unknown := p.Attempts - p.Successes - p.Failures; unknown > 0 {
		text := "The input does not say how " + plural(unknown, "attempt") + " ended."
		if unknown >= p.SignedIn { // a few are always under way
			cov.Doubts = append(cov.Doubts, text)
		} else {
			cov.Remarks = append(cov.Remarks, text)
		}
	}
	cov.addTroubles(c)
	return cov
}

func (cov *coverage) blind(why string) {
	cov.Blind = true
	cov.Doubts = append(cov.Doubts, why)
}

func (cov *coverage) addTroubles(c condition) {
	failing, unreadable := 0, 0
	for _, f := range c.Files {
		if f.LastError != "" && (f.Unreadable == 0 || f.Records <= f.Unreadable) {
			failing++
		} else {
			unreadable += f.Unreadable
		}
	}
	for _, part := range c.Parts {
		if part.Problem != "" {
			failing++
		}
	}
	if failing == 1 {
		cov.blind("A source or background task is not working, so sign-ins may be missing.")
	} else if failing > 1 {
		cov.blind(fmt.Sprintf("%d sources or background tasks are not working, so sign-ins may be missing.", failing))
	}
	if unreadable > 0 {
		cov.Doubts = append(cov.Doubts, plural(unreadable, "log record")+" could not be read.")
	}
	cov.SeeHealth = failing+unreadable > 0
}

// someOf returns "a, b, c and 2 more".
func someOf(names []string) string {
	const shown = 3
	if len(names) <= shown {
		return strings.Join(names, ", ")
	}
	return strings.Join(names[:shown], ", ") + " and " + page.Number(len(names)-shown) + " more"
}
