// Package report prints incidents for people, programs and spreadsheets: see
// [Report.Write]. In every format, text from logs is escaped.
package report

import (
	"cmp"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Summary is the totals of a scan.
type Summary struct {
	Files      int `json:"files"`
	Records    int `json:"records"`
	Logins     int `json:"logins"`
	Successes  int `json:"successes"`
	Failures   int `json:"failures"`
	Duplicates int `json:"duplicates"`
	Unreadable int `json:"unreadable"`
}

// Report is a list of incidents. A scan's report has a Summary, and its actions
// are only what would have been done.
type Report struct {
	Summary   *Summary            `json:"summary,omitempty"`
	Cases     []cases.Case        `json:"cases,omitzero"` // set for a scan, worst first
	Incidents []incident.Incident `json:"incidents"`
	// PerRule is how many incidents of one rule the table lists; zero is all.
	PerRule int `json:"-"`
	// Advice returns what the table advises for a rule's incidents.
	Advice func(rule string) string `json:"-"`
}

// WorstFirst sorts incidents by severity, then by size, then the newest first.
func WorstFirst(incidents []incident.Incident) {
	slices.SortFunc(incidents, func(a, b incident.Incident) int {
		return cmp.Or(b.Severity.Rank()-a.Severity.Rank(), b.Count-a.Count, strings.Compare(b.ID, a.ID))
	})
}

// Write prints the report as a table, json, jsonl or csv.
func (r Report) Write(w io.Writer, format string) error {
	switch format {
	case "json":
		r.Incidents = append([]incident.Incident{}, r.Incidents...)
		return JSON(w, r, "  ")
	case "jsonl":
		for _, inc := range r.Incidents {
			if err := JSON(w, inc, ""); err != nil {
				return err
			}
		}
		return nil
	case "csv":
		return r.csv(w)
	default:
		return r.table(w)
	}
}

// JSON prints a value and a newline. It also escapes characters that are valid in JSON
// but that a terminal would interpret.
func JSON(w io.Writer, value any, indent string) error {
	var plain, safe strings.Builder
	encoder := json.NewEncoder(&plain)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	for _, r := range plain.String() {
		if r == '\n' || unicode.IsGraphic(r) {
			safe.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&safe, `\u%04x`, unit)
		}
	}
	_, err := io.WriteString(w, safe.String())
	return err
}

func (r Report) csv(w io.Writer) error {
	rows := [][]string{{
		"incident_id", "created_at", "severity", "rule", "event_type", "resource", "count", "ip", "country",
		"user_agent", "source", "account", "region", "arn", "status", "summary", "actions", "first_seen", "last_seen",
	}}
	for _, inc := range r.Incidents {
		rows = append(rows, Cells(
			inc.ID, inc.CreatedAt.Format(time.RFC3339), string(inc.Severity), inc.Rule, inc.EventType, inc.Resource,
			strconv.Itoa(inc.Count), inc.Meta.IP, inc.Meta.Country, inc.Meta.Device.UA, inc.Source, inc.Account, inc.Region,
			inc.ARN, string(inc.Status), inc.Summary, strings.Join(r.actions(&inc), " | "),
			inc.FirstSeen.Format(time.RFC3339), inc.LastSeen.Format(time.RFC3339),
		))
	}
	return csv.NewWriter(w).WriteAll(rows)
}

// Cells makes values safe for a CSV row. It puts an apostrophe before whatever a
// spreadsheet would take for a formula: at the start of a value, and after a
// semicolon, where the spreadsheets of many countries begin a new cell.
func Cells(values ...string) []string {
	cells := make([]string, len(values))
	for i, value := range values {
		parts := strings.Split(login.Printable(value), ";")
		for j, part := range parts {
			rest := strings.TrimLeftFunc(part, func(r rune) bool { return r == '"' || unicode.IsSpace(r) })
			if strings.IndexAny(rest, "=+-@＝＋－＠") == 0 {
				parts[j] = "'" + part
			}
		}
		cells[i] = strings.Join(parts, ";")
	}
	return cells
}

// actions describes each action of an incident.
func (r Report) actions(inc *incident.Incident) []string {
	var lines []string
	for _, a := range inc.Actions {
		line := fmt.Sprintf("%s: %s", a.State, a.Detail)
		if r.Summary != nil {
			// A skipped action that has an end time was skipped only because of observe mode.
			line = "Would " + a.Detail
			if a.State == incident.Skipped && a.Until.IsZero() {
				line = "Would not " + a.Detail
			} else if a.State == incident.Skipped {
				a.Reason = "only if enforced: " + a.Reason
			}
		}
		if a.Reason != "" {
			line += " (" + a.Reason + ")"
		}
		lines = append(lines, line)
	}
	return lines
}
