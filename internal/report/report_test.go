package report_test

import (
	"encoding/csv"
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/report"
)

const hostile = "=cmd|x\x1b[2J\u009b31m\u202e\r\n\x7f\U000e0041"

func write(t *testing.T, r report.Report, format string) string {
	r.Advice = detect.Builtin().Advice
	t.Helper()
	var out strings.Builder
	if err := r.Write(&out, format); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestTextStaysText(t *testing.T) {
	r := report.Report{Incidents: []incident.Incident{{
		Resource: hostile, Summary: hostile, Source: hostile, Severity: incident.Low, Status: incident.New,
		Meta:    incident.Meta{Users: []string{hostile}, Device: incident.Device{UA: hostile}},
		Actions: []incident.Action{{Detail: hostile, Reason: hostile}},
	}}}
	for _, format := range []string{"table", "json", "jsonl", "csv"} {
		out := write(t, r, format)
		if i := strings.IndexFunc(out, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }); i >= 0 {
			t.Errorf("%s holds a control code at %q", format, out[i:])
		}
	}
	var back incident.Incident
	if err := json.Unmarshal([]byte(write(t, r, "jsonl")), &back); err != nil || back.Resource != hostile {
		t.Errorf("JSON changed the text to %q, %v", back.Resource, err)
	}
	rows, err := csv.NewReader(strings.NewReader(write(t, r, "csv"))).ReadAll()
	if err != nil || len(rows) != 2 || slices.ContainsFunc(rows[1], func(cell string) bool { return strings.HasPrefix(cell, "=") }) {
		t.Errorf("rows = %q, %v", rows, err)
	}
}

func TestCells(t *testing.T) {
	got := report.Cells("=1", " +1", "-1", "@a", "\t=1", "a;=1", "a=1", "Mozilla (X11; Linux)", "")
	want := []string{"'=1", "' +1", "'-1", "'@a", `\t=1`, "a;'=1", "a=1", "Mozilla (X11; Linux)", ""}
	if !slices.Equal(got, want) {
		t.Errorf("Cells = %q, want %q", got, want)
	}
}

func TestTheTableLeadsWithTheWorstAndCountsWhatItLeavesOut(t *testing.T) {
	incidents := []incident.Incident{
		{Rule: "ip_failures", Resource: "small", Severity: incident.Medium, Count: 10},
		{Rule: "ip_failures", Resource: "large", Severity: incident.Medium, Count: 99},
		{Rule: "root_login", Resource: "worst", Severity: incident.High, Count: 1},
	}
	report.WorstFirst(incidents)
	out := write(t, report.Report{Incidents: incidents, PerRule: 1, Summary: &report.Summary{Records: 1234567, Files: 1}}, "table")
	rest := out
	for _, want := range []string{"worst", "large", "1 more", "2          ip_failures", "1,234,567 records in 1 file:", "3 incidents"} {
		var found bool
		if _, rest, found = strings.Cut(rest, want); !found || strings.Contains(out, "small") {
			t.Fatalf("%q is missing or out of place in:\n%s", want, out)
		}
	}
	if out := write(t, report.Report{}, "json"); !strings.Contains(out, `"incidents": []`) {
		t.Errorf("no incidents gave %s", out)
	}
}

func TestTheTableGivesNoAllClearForWhatWasNotRead(t *testing.T) {
	for unreadable, want := range []string{"No incidents.\n", "No incidents in what could be read."} {
		if out := write(t, report.Report{Summary: &report.Summary{Unreadable: unreadable}}, "table"); !strings.HasPrefix(out, want) {
			t.Errorf("%d unreadable gave %q, want %q", unreadable, out, want)
		}
	}
}
