package store

import (
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// SortTime returns a prefix for [Options.Sort] that orders records by t.
func SortTime(t time.Time) string { return fmt.Sprintf("%018d-", max(t.UnixMicro(), 0)) }

// sortEnd sorts after every Sort in a list.
const sortEnd = "\x7f"

// ListQuery asks for up to Limit records of a list with After < Sort < Before.
// An empty Before means no limit.
type ListQuery struct {
	List          string
	After, Before string
	Limit         int
}

// Bounds returns After and Before with the open end filled in.
func (q ListQuery) Bounds() (after, before string) {
	if q.Before == "" {
		return q.After, sortEnd
	}
	return q.After, q.Before
}

// Page chooses up to Limit items with Since <= time < Until that come after the
// item whose cursor is Cursor. A zero value means no limit.
type Page struct {
	Since, Until time.Time
	Cursor       string
	Limit        int
}

// bounds returns the range from <= cursor < before of the page's items.
func (p Page) bounds(prefix func(time.Time) string) (from, before string) {
	before = sortEnd
	if !p.Since.IsZero() {
		from = prefix(p.Since)
	}
	if !p.Until.IsZero() {
		before = prefix(p.Until)
	}
	if p.Cursor != "" {
		before = min(before, p.Cursor)
	}
	return from, before
}

// AttemptQuery filters attempts. An empty field matches all.
type AttemptQuery struct {
	Page
	App      string
	Resource string
	Client   string // as [AttemptClient] returns it
	Outcome  login.Outcome
}

// AttemptCursor returns an attempt's position in the order of attempts.
func AttemptCursor(e *login.Event) string { return SortTime(e.Time) + e.ID }

// AttemptClient returns the client that an attempt is indexed by, if it has one.
func AttemptClient(e *login.Event) string {
	if !e.IP.IsValid() {
		return ""
	}
	return login.FormatNetwork(login.Client(e.IP))
}

// Bounds returns the range from <= [AttemptCursor] < before.
func (q AttemptQuery) Bounds() (from, before string) { return q.bounds(SortTime) }

// Match reports whether the query asks for e.
func (q AttemptQuery) Match(e *login.Event) bool {
	from, before := q.Bounds()
	cursor := AttemptCursor(e)
	return from <= cursor && cursor < before && is(q.App, e.App) && is(q.Resource, e.Resource()) &&
		is(q.Client, AttemptClient(e)) && is(q.Outcome, e.Outcome)
}

// IncidentQuery filters incidents by when they were created, to the second, and
// by their fields. An empty field matches all. An incident's cursor is its id.
type IncidentQuery struct {
	Page
	Rule      string
	Resource  string
	Severity  incident.Severity
	Status    incident.Status
	Withdrawn bool // the withdrawn incidents instead of the others
	// HideBackground leaves out background incidents, without reading them.
	HideBackground bool
}

// Bounds returns the range from <= id < before.
func (q IncidentQuery) Bounds() (from, before string) { return q.bounds(incident.IDPrefix) }

// Match reports whether the query asks for inc.
func (q IncidentQuery) Match(inc *incident.Incident) bool {
	from, before := q.Bounds()
	return from <= inc.ID && inc.ID < before && is(q.Rule, inc.Rule) && is(q.Resource, inc.Resource) &&
		is(q.Severity, inc.Severity) && is(q.Status, inc.Status) && q.Withdrawn == (inc.Withdrawn != "") &&
		(!q.HideBackground || !inc.Background)
}

func is[T ~string](want, got T) bool { return want == "" || want == got }
