package scan_test

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

// verdicts lists the verdict and resources of each case, sorted.
func verdicts(all []cases.Case) (list []string) {
	for _, c := range all {
		list = append(list, string(c.Verdict)+" "+strings.Join(c.Resources, " "))
	}
	slices.Sort(list)
	return list
}

func stories(all []cases.Case) (list []string) {
	for _, c := range all {
		list = append(list, fmt.Sprint(c.ID, c.Title, c.Summary, c.Incidents, c.Timeline))
	}
	return list
}

func TestAlicesSixIncidentsAreOneCase(t *testing.T) {
	result := scan(t, nil, testenv.Root(t, "examples/logs"))
	c := result.Cases[slices.IndexFunc(result.Cases, func(c cases.Case) bool { return slices.Contains(c.Resources, "iamuser/alice") })]
	if c.Verdict != cases.Takeover || c.Severity != incident.Critical || len(c.Incidents) != 6 || !slices.Equal(c.Addresses, []string{"203.0.113.9"}) ||
		c.Title != "Someone probably guessed alice's password and signed in" {
		t.Errorf("alice's case is %+v", c)
	}
	for _, inc := range result.Incidents {
		if inCase := slices.Contains(c.Incidents, inc.ID); inc.Resource == "iamuser/alice" && (inCase != (inc.CaseID == c.ID) || inCase == inc.Background) {
			t.Errorf("%s of %s has case %q and background %v", inc.Rule, inc.CreatedAt, inc.CaseID, inc.Background)
		}
	}
}

func TestARealServersNoiseFitsOneScreen(t *testing.T) {
	result := binary.Run(t, t.TempDir(), nil, "scan", "--tz", "UTC", "--year", "2025", "--fail-on", "unusual", testenv.Data(t, "logs/rootly/openssh.log"))
	lines := strings.Split(result.Stdout+result.Stderr, "\n")
	tooWide := slices.ContainsFunc(lines, func(line string) bool { return len(line) > 80 })
	if result.Status != 0 || lines[0] != "No sign that anyone got in." || len(lines) > 23 || tooWide {
		t.Errorf("status %d:\n%s", result.Status, strings.Join(lines, "\n"))
	}
}

func TestBreakInsHiddenInRealNoise(t *testing.T) {
	noise, err := os.ReadFile(testenv.Data(t, "logs/rootly/openssh.log"))
	if err != nil {
		t.Fatal(err)
	}
	begin := time.Date(2025, 1, 27, 6, 0, 0, 0, time.UTC)
	pid := 100
	line := func(after time.Duration, what, ip string) string {
		pid++
		return fmt.Sprintf("%s d2-4-bhs5 sshd[%d]: %s from %s port %d ssh2", begin.Add(after).Format(time.Stamp), pid, what, ip, 40000+pid)
	}
	var spray, slow []string
	for i := range 15 {
		spray = append(spray, line(time.Duration(i)*time.Minute, fmt.Sprint("Failed password for invalid user staff", i), "203.0.113.9"))
		slow = append(slow, line(time.Duration(i)*2*time.Hour, "Failed password for mira", "203.0.113.9"))
	}
	for name, c := range map[string]struct{ lines, want []string }{
		"a lucky sprayer":         {append(spray, line(7*time.Minute+time.Second, "Accepted password for mira", "203.0.113.9")), []string{"takeover sshd/mira"}},
		"a guess every two hours": {append(slow, line(30*time.Hour, "Accepted password for mira", "203.0.113.9")), []string{"takeover sshd/mira"}},
		"an owner who mistypes twice": {[]string{
			line(-26*time.Hour, "Accepted password for mira", "198.51.100.20"), line(0, "Failed password for mira", "203.0.113.9"),
			line(5*time.Second, "Failed password for mira", "203.0.113.9"), line(10*time.Second, "Accepted password for mira", "203.0.113.9"),
		}, []string{"unusual sshd/mira"}},
		"the owner of an account that is guessed at daily": {
			[]string{line(30*time.Hour, "Accepted password for ubuntu", "198.51.100.20")}, []string{"unusual sshd/ubuntu"}},
	} {
		path := write(t, t.TempDir(), "auth.log", append([]string{strings.TrimSpace(string(noise))}, c.lines...)...)
		if got := verdicts(scan(t, nil, "--tz", "UTC", "--year", "2025", path).Cases); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestTheAnswerClaimsNoMoreThanTheInputShows(t *testing.T) {
	const failure = `{"time":"2026-01-05T09:00:00Z","user":"mira","outcome":"failure","ip":"203.0.113.9"}`
	for want, lines := range map[string][]string{
		"a log that records only failures cannot show": {failure},
		"Part of the input could not be read":          {failure, `{"time":"yesterday","outcome":"success","ip":"203.0.113.9"}`},
		"No sign-ins were found":                       {"2026-01-05T09:00:00Z web1 sshd[1]: Server listening on :: port 22."},
		"someone else has a password":                  {strings.Replace(failure, `"failure"`, `"success","mfa":"failed"`, 1)},
	} {
		got := binary.Run(t, t.TempDir(), nil, "scan", write(t, t.TempDir(), "log", lines...)).Stdout
		if !strings.Contains(strings.Join(strings.Fields(got), " "), want) {
			t.Errorf("want %q in:\n%s", want, got)
		}
	}
}

func TestFailOnAVerdict(t *testing.T) {
	exposed := write(t, t.TempDir(), "log", `{"time":"2026-01-05T09:00:00Z","user":"mira","outcome":"success","mfa":"failed","ip":"203.0.113.9"}`)
	for level, want := range map[string]int{"unusual": 3, "Exposed": 3, "takeover": 0, "critical": 0, "bad": 2} {
		if result := binary.Run(t, t.TempDir(), nil, "scan", "--fail-on", level, exposed); result.Status != want {
			t.Errorf("--fail-on %s: status %d, want %d: %s", level, result.Status, want, result.Stderr)
		}
	}
}

func TestServeHasTheSameCasesAndTheShellClosesThem(t *testing.T) {
	logs := testenv.Root(t, "examples/logs")
	want := scan(t, nil, logs).Cases
	s := binary.Serve(t, nil, logs)
	var served []cases.Case
	binary.Eventually(t, "the examples' cases", func() bool {
		served = nil
		for cursor := ""; ; { // in pages of two
			page := binary.Decode[struct {
				Cases []cases.Case
				Next  string
			}](t, s.Do(http.MethodGet, "/v1/cases?limit=2&cursor="+cursor, ""))
			served, cursor = append(served, page.Cases...), page.Next
			if cursor == "" {
				return slices.Equal(verdicts(served), verdicts(want))
			}
		}
	})
	slices.SortFunc(served, cases.WorstFirst)
	for i, c := range served {
		if c.ID != want[i].ID || !slices.Equal(c.Incidents, want[i].Incidents) {
			t.Errorf("serve has %s with %v, and scan %s with %v", c.ID, c.Incidents, want[i].ID, want[i].Incidents)
		}
	}

	worst := served[0]
	if result := s.Run("cases", worst.ID, "--set-status", "resolved", "--set-note", "password changed"); !strings.Contains(result.Stdout, "An operator resolved the case") {
		t.Errorf("closing printed %+v", result)
	}
	if closed := s.Incidents("status=RESOLVED"); len(closed) != len(worst.Incidents) {
		t.Errorf("%d incidents were closed, want %d", len(closed), len(worst.Incidents))
	}
	open := binary.Decode[report.CaseList](t, s.Run("cases", "--status", "new", "--format", "json").Stdout).Cases
	if len(open) != len(served)-1 || slices.ContainsFunc(open, func(c cases.Case) bool { return c.ID == worst.ID }) {
		t.Errorf("still open: %v", verdicts(open))
	}
}
