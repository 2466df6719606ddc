package report

import (
	"bufio"
	"encoding/csv"
	"fmt"
	"io"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	// screenWidth is where the text about cases wraps.
	screenWidth = 79
	// shortTimeline is how many lines of a timeline a list of cases shows.
	shortTimeline = 10
)

// CaseList is stored cases, as "knockwatch cases" prints them.
type CaseList struct {
	Cases []cases.Case `json:"cases"`
	// Full has the table tell each case's whole story.
	Full bool `json:"-"`
}

// Write prints the cases as a table, json, jsonl or csv.
func (l CaseList) Write(out io.Writer, format string) error {
	switch format {
	case "json":
		return JSON(out, l, "  ")
	case "jsonl":
		for _, c := range l.Cases {
			if err := JSON(out, c, ""); err != nil {
				return err
			}
		}
		return nil
	case "csv":
		return l.csv(out)
	}
	w := bufio.NewWriter(out)
	if len(l.Cases) == 0 {
		fmt.Fprintln(w, "No cases.")
	}
	for i := range l.Cases {
		c := &l.Cases[i]
		if i > 0 {
			fmt.Fprintln(w)
		}
		writeCase(w, c)
		fmt.Fprintf(w, "  %s  %s\n", c.ID, c.Status)
		if c.Withdrawn != "" {
			wrap(w, "  ", "  ", "Withdrawn: "+c.Withdrawn+". "+c.MergedInto)
		}
		if c.Note != "" {
			wrap(w, "  ", "  ", "Note: "+c.Note)
		}
		if l.Full {
			writeStory(w, c, len(c.Timeline))
		}
	}
	return w.Flush()
}

func (l CaseList) csv(w io.Writer) error {
	rows := [][]string{{
		"case_id", "verdict", "severity", "status", "title", "summary", "resources", "addresses", "incidents", "first_seen", "last_seen", "url",
	}}
	for _, c := range l.Cases {
		rows = append(rows, Cells(
			c.ID, string(c.Verdict), string(c.Severity), string(c.Status), c.Title, c.Summary,
			strings.Join(c.Resources, " | "), strings.Join(c.Addresses, " | "), strings.Join(c.Incidents, " | "),
			c.FirstSeen.Format(time.RFC3339), c.LastSeen.Format(time.RFC3339), c.URL,
		))
	}
	return csv.NewWriter(w).WriteAll(rows)
}

// writeCase prints a case's heading and summary.
func writeCase(w io.Writer, c *cases.Case) {
	const shownResources = 3
	wrap(w, fmt.Sprintf("%-10s", strings.ToUpper(string(c.Verdict))), indent, c.Title)
	resources := strings.Join(c.Resources[:min(len(c.Resources), shownResources)], ", ")
	if more := len(c.Resources) - shownResources; more > 0 {
		resources += fmt.Sprintf(" and %d more", more)
	}
	wrap(w, "  ", "  ", fmt.Sprintf("%s, %s UTC, %s", c.Severity, c.LastSeen.Format("2006-01-02 15:04"), resources))
	wrap(w, "  ", "  ", c.Summary)
}

// writeStory prints up to limit lines of a case's timeline, and its next steps.
func writeStory(w io.Writer, c *cases.Case, limit int) {
	fmt.Fprintln(w, "\n  What happened (UTC):")
	for _, entry := range c.Timeline[:min(len(c.Timeline), limit)] {
		when := entry.Time.UTC().Format("    Jan 02 15:04  ")
		wrap(w, when, strings.Repeat(" ", len(when)), entry.Text)
	}
	if more := len(c.Timeline) - limit; more > 0 {
		fmt.Fprintf(w, "    and %s, which --all shows\n", plural(more, "more line"))
	}
	for _, e := range c.Evidence {
		if s := e.SignIn; s != nil && s.Origin.File != "" && e.Verdict() == c.Verdict {
			wrap(w, "    ", "    ", "The sign-in is in "+s.Origin.String()+".")
			break
		}
	}
	fmt.Fprintln(w, "\n  What to do:")
	for i, step := range c.NextSteps {
		wrap(w, fmt.Sprintf("   %2d. ", i+1), "       ", step.Text)
		if step.Command != "" {
			fmt.Fprintln(w, "         "+login.Printable(step.Command)) // on one line, so that it can be copied
		}
	}
}

// wrap prints text after first, and breaks it at word ends into lines that begin with rest.
func wrap(w io.Writer, first, rest, text string) {
	line, empty := first, true
	for word := range strings.FieldsSeq(login.Printable(text)) {
		switch {
		case empty:
			line += word
		case utf8.RuneCountInString(line)+1+utf8.RuneCountInString(word) > screenWidth:
			fmt.Fprintln(w, line)
			line = rest + word
		default:
			line += " " + word
		}
		empty = false
	}
	fmt.Fprintln(w, line)
}
