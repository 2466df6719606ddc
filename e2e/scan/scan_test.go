// Package scan_test runs "knockwatch scan" as a user would.
package scan_test

import (
	"encoding/csv"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

func TestMain(m *testing.M) { binary.Main(m) }

func scan(t *testing.T, env []string, args ...string) report.Report {
	t.Helper()
	result := binary.Run(t, t.TempDir(), env, append([]string{"scan", "--format", "json"}, args...)...)
	if result.Status != 0 {
		t.Fatalf("status %d: %s", result.Status, result.Stderr)
	}
	return binary.Decode[report.Report](t, result.Stdout)
}

func write(t *testing.T, dir, name string, lines ...string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func ofRule(incidents []incident.Incident, rule string) []incident.Incident {
	return slices.DeleteFunc(slices.Clone(incidents), func(inc incident.Incident) bool { return inc.Rule != rule })
}

func TestTheExamplesFireEveryRule(t *testing.T) {
	logs := testenv.Root(t, "examples/logs")
	found := map[string]bool{}
	incidents := scan(t, nil, "--config", testenv.Root(t, "examples/knockwatch.yaml"), logs).Incidents
	for _, inc := range incidents {
		found[inc.Rule] = true
	}
	for _, rule := range strings.Fields(`account_failures console_failures console_without_mfa identity_center_failures
		impossible_travel ip_failures new_country new_device new_ip new_ip_attempt password_spray root_login success_after_failures`) {
		if !found[rule] {
			t.Errorf("%s is not among %v", rule, slices.Sorted(maps.Keys(found)))
		}
		off := scan(t, []string{"KNOCKWATCH_RULES_" + strings.ToUpper(rule) + "_ENABLED=false"}, logs).Incidents
		if len(ofRule(off, rule)) != 0 || len(off) != len(incidents)-len(ofRule(incidents, rule)) {
			t.Errorf("with %s off, %d incidents of %d are left", rule, len(off), len(incidents))
		}
	}
}

func TestItKeepsNothing(t *testing.T) {
	dir := t.TempDir()
	result := binary.Run(t, dir, []string{"TMPDIR=" + dir}, "scan", testenv.Root(t, "examples/logs"))
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
	if worst, next := strings.Index(result.Stdout, "CRITICAL"), strings.Index(result.Stdout, "HIGH"); worst < 0 || worst > next {
		t.Errorf("the worst is not first:\n%s", result.Stdout)
	}
}

func TestExitStatus(t *testing.T) {
	dir := t.TempDir()
	const good = `{"time":"2026-01-05T09:00:00Z","user":"alice","outcome":"success","ip":"192.0.2.1"}`
	write(t, dir, "good.jsonl", good)
	write(t, dir, "bad.jsonl", good, `{"time":"2026-01-05T09:01:00Z","outcome":"maybe","ip":"192.0.2.1"}`, strings.Replace(good, "alice", "bob", 1))
	write(t, dir, "notes.txt", "nothing to see")
	write(t, dir, "faults.yaml", "rules:", "  new_ip: {scope: galaxy}", "lisen: x")
	examples := testenv.Root(t, "examples/logs")
	for _, c := range []struct {
		args           []string
		status         int
		stdout, stderr []string
	}{
		{args: []string{"good.jsonl"}, stdout: []string{"1 login"}},
		{args: []string{"bad.jsonl"}, status: 1, stdout: []string{"2 logins", "1 unreadable"}, stderr: []string{"bad.jsonl:2", "outcome"}},
		{args: []string{"notes.txt"}, status: 1, stderr: []string{"notes.txt", "known format"}},
		{args: []string{"absent.log", "good.jsonl"}, status: 1, stdout: []string{"1 login"}, stderr: []string{"absent.log"}},
		{args: []string{"--format", "xml", "good.jsonl"}, status: 2, stderr: []string{"--format"}},
		{args: []string{"--since", "soon", "good.jsonl"}, status: 2, stderr: []string{"--since"}},
		{args: []string{"--config", "faults.yaml", "good.jsonl"}, status: 2, stderr: []string{"rules.new_ip.scope", "lisen"}},
		{args: []string{"--fail-on", "critical", examples}, status: 3},
		{args: []string{"--fail-on", "critical", "--until", "2026-01-05T09:04:00Z", examples}},
		{args: []string{"--fail-on", "critical", "--since", "2026-01-05T10:00:00Z", examples}},
	} {
		result := binary.Run(t, dir, nil, append([]string{"scan"}, c.args...)...)
		lacks := func(text string) func(string) bool {
			return func(part string) bool { return !strings.Contains(text, part) }
		}
		if result.Status != c.status || slices.ContainsFunc(c.stdout, lacks(result.Stdout)) || slices.ContainsFunc(c.stderr, lacks(result.Stderr)) {
			t.Errorf("%+v: got %+v", c, result)
		}
	}
}

func TestStandardInput(t *testing.T) {
	log, err := os.Open(testenv.Root(t, "examples/logs/cloudtrail.json"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	cmd := binary.Command(t.TempDir(), nil, "scan", "--format", "json", "-")
	cmd.Stdin = log
	output, err := cmd.Output()
	if got := binary.Decode[report.Report](t, string(output)); err != nil || got.Summary.Records != 11 {
		t.Errorf("got %+v, %v", got.Summary, err)
	}
}

func TestTextFromLogsStaysText(t *testing.T) {
	dir := t.TempDir()
	var lines []string
	for i := range 10 {
		lines = append(lines, fmt.Sprintf(`{"time":"2026-01-05T09:00:0%dZ","app":"=cmd","user":"a\u001b[2J\u009b\u202e\r\nb",`+
			`"user_agent":"=HYPERLINK(\"x\");@SUM(1)","outcome":"failure","ip":"203.0.113.9"}`, i))
	}
	// The success makes a case, so that its story is printed too.
	lines = append(lines, strings.NewReplacer("failure", "success", "09:00:0", "09:01:0").Replace(lines[0]))
	write(t, dir, "events\x1b[31m.jsonl", append(lines, `{"outcome":"\u001b]0;x\u0007"}`)...)
	for _, format := range []string{"table", "json", "jsonl", "csv"} {
		result := binary.Run(t, dir, nil, "scan", "--all", "--format", format, ".")
		if !strings.Contains(result.Stdout, "[2j") || !strings.Contains(result.Stderr, "[31m") {
			t.Fatalf("%s shows no such text: %+v", format, result)
		}
		if all := result.Stdout + result.Stderr; strings.ContainsFunc(all, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }) {
			t.Errorf("%s has a control code: %q", format, all)
		}
		if format != "csv" {
			continue
		}
		rows, err := csv.NewReader(strings.NewReader(result.Stdout)).ReadAll()
		if err != nil || len(rows) != 4 {
			t.Fatalf("%d rows, %v", len(rows), err)
		}
		for _, cell := range slices.Concat(rows...) {
			if strings.IndexAny(cell, "=+-@") == 0 || strings.Contains(cell, ";@") {
				t.Errorf("a spreadsheet would run %q", cell)
			}
		}
	}
}
