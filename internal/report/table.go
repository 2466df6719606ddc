package report

import (
	"bufio"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	indent = "          "
	// maxResource keeps one very long name from pushing every row off the screen.
	maxResource = 48
	maxLines    = 6
)

func (r Report) table(out io.Writer) error {
	w := bufio.NewWriter(out)
	var shown, firstOfRule []*incident.Incident
	perRule, width := map[string]int{}, len("ACCOUNT OR ADDRESS")
	for i := range r.Incidents {
		inc := &r.Incidents[i]
		perRule[inc.Rule]++
		if perRule[inc.Rule] == 1 {
			firstOfRule = append(firstOfRule, inc)
		}
		if r.PerRule == 0 || perRule[inc.Rule] <= r.PerRule {
			shown = append(shown, inc)
			width = max(width, min(len([]rune(login.Printable(inc.Resource))), maxResource))
		}
	}
	switch {
	case len(shown) == 0 && r.Summary != nil && r.Summary.Unreadable > 0:
		fmt.Fprintln(w, "No incidents in what could be read. See the warnings for the rest.")
	case len(shown) == 0:
		fmt.Fprintln(w, "No incidents.")
	default:
		const row = "%-8s  %-16s  %-*s  %s\n"
		fmt.Fprintf(w, row, "SEVERITY", "WHEN (UTC)", width, "ACCOUNT OR ADDRESS", "WHAT HAPPENED")
		for _, inc := range shown {
			fmt.Fprintf(w, "\n"+row, inc.Severity, inc.CreatedAt.Format("2006-01-02 15:04"), width, login.Printable(inc.Resource), inc.EventType)
			for _, line := range r.details(inc) {
				fmt.Fprintln(w, indent+login.Printable(line))
			}
		}
		if hidden := len(r.Incidents) - len(shown); hidden > 0 {
			fmt.Fprintf(w, "\n%s more are left out, because the table lists %d per rule. --all shows them.\n", thousands(hidden), r.PerRule)
		}
		fmt.Fprintln(w)
		rows := [][]string{{"INCIDENTS", "RULE", "WHAT TO DO"}}
		for _, inc := range firstOfRule {
			rows = append(rows, []string{thousands(perRule[inc.Rule]), inc.Rule, r.Advice(inc.Rule)})
		}
		if err := Columns(w, rows); err != nil {
			return err
		}
	}
	if s := r.Summary; s != nil {
		fmt.Fprintf(w, "\n%s Found %s.\n", s.sentence(), plural(len(r.Incidents), "incident"))
	}
	return w.Flush()
}

func (r Report) details(inc *incident.Incident) []string {
	lines := []string{inc.Summary}
	if len(inc.Meta.Users) > 0 {
		lines = append(lines, "Tried, among others: "+strings.Join(inc.Meta.Users[:min(len(inc.Meta.Users), 5)], ", "))
	}
	actions := r.actions(inc)
	if extra := len(actions) - maxLines; extra > 0 {
		actions = append(actions[:maxLines], "and "+plural(extra, "more action"))
	}
	for _, action := range actions {
		lines = append(lines, "> "+action)
	}
	if r.Summary == nil {
		lines = append(lines, inc.ID+"  "+string(inc.Status))
	}
	return lines
}

// Columns prints rows as aligned columns.
func Columns(out io.Writer, rows [][]string) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = login.Printable(row[i])
		}
		fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	return w.Flush()
}

func thousands(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", thousands(n/1000), n%1000)
}

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return thousands(n) + " " + noun
}
