// Package cases answers the question "did anyone get in?". A case is one thing
// for a person to decide, however many rules it trips.
//
// Like the rules, this package knows no store and no clock. It works in three steps:
//
//  1. [Account] and [Address] remember recent failures and each account's habits,
//     and note on every [SignIn] from somewhere new what surrounded it.
//  2. [SignIn.Reason] judges those facts. A sign-in that has a reason is
//     [Evidence], and so is an incident whose rule has a [Verdict].
//  3. [Partition] sorts evidence into cases, and [Record.Describe] tells their story.
//
// Each step gives the same result in whatever order the events arrive, as long as
// none is more than an hour late. The JSON of the exported types is stored.
package cases

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
)

// Verdict is the class of a case. Background activity has the empty verdict.
type Verdict string

// The verdicts, least serious first.
const (
	Unusual  Verdict = "unusual"  // probably the owner, and only the owner can tell
	Attack   Verdict = "attack"   // an attack that affects people; nobody got in
	Exposed  Verdict = "exposed"  // someone else has the password, and was stopped
	Takeover Verdict = "takeover" // someone else is probably in
)

var verdicts = []Verdict{"", Unusual, Attack, Exposed, Takeover}

// Verdicts lists the verdicts, most serious first.
func Verdicts() []Verdict { return []Verdict{Takeover, Exposed, Attack, Unusual} }

// Rank orders verdicts: the greater is the more serious.
func (v Verdict) Rank() int { return slices.Index(verdicts, v) }

// Compromised reports whether someone else has the account's password or key.
func (v Verdict) Compromised() bool { return v == Exposed || v == Takeover }

// UnmarshalText reads a verdict in any case.
func (v *Verdict) UnmarshalText(text []byte) error {
	verdict := Verdict(strings.ToLower(strings.TrimSpace(string(text))))
	if verdict.Rank() < 0 {
		return fmt.Errorf("%q is not a verdict; use takeover, exposed, attack or unusual", text)
	}
	*v = verdict
	return nil
}

// Case is a case as people and programs see it. Its JSON is part of the API.
// All of its texts can contain names from logs, so they must be escaped.
type Case struct {
	ID        string            `json:"case_id"`
	Verdict   Verdict           `json:"verdict"`
	Severity  incident.Severity `json:"severity"`
	Status    incident.Status   `json:"status"`
	Title     string            `json:"title"`
	Summary   string            `json:"summary"`
	Resources []string          `json:"resources"`
	Addresses []string          `json:"addresses"`
	Incidents []string          `json:"incidents"`
	Timeline  []Entry           `json:"timeline"`
	NextSteps []Step            `json:"next_steps"`
	Note      string            `json:"note,omitempty"`
	// Withdrawn says why later events undid the case. Such a case is left out of
	// lists, but links to it keep working.
	Withdrawn string `json:"withdrawn,omitempty"`
	// MergedInto is the case that took over the evidence of a withdrawn one.
	MergedInto string    `json:"merged_into,omitempty"`
	FirstSeen  time.Time `json:"first_seen"`
	LastSeen   time.Time `json:"last_seen"`
	URL        string    `json:"url"`

	// Evidence is for pages, which show more than the API does.
	Evidence []Evidence `json:"-"`
}

// Entry is one line of a timeline.
type Entry struct {
	Time time.Time `json:"time"`
	Text string    `json:"text"`
	// Kind lets a page draw the line. It is empty for what people and notices added.
	Kind EntryKind `json:"-"`
}

// EntryKind is what a line of a timeline is about.
type EntryKind string

// The kinds of line.
const (
	FailuresEntry EntryKind = "failures"
	SignInEntry   EntryKind = "sign-in"
	IncidentEntry EntryKind = "incident"
	ActionEntry   EntryKind = "action"
)

// WorstFirst sorts cases by verdict, then by severity, then newest first.
func WorstFirst(a, b Case) int {
	if a.Verdict != b.Verdict {
		return b.Verdict.Rank() - a.Verdict.Rank()
	}
	if a.Severity != b.Severity {
		return b.Severity.Rank() - a.Severity.Rank()
	}
	return strings.Compare(b.ID, a.ID)
}
