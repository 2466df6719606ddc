// Package simulate_test runs the simulate command, and scan --decisions on its traffic.
package simulate_test

import (
	"bufio"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/simulate"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

func TestMain(m *testing.M) { binary.Main(m) }

func run(t *testing.T, dir string, env []string, args ...string) string {
	t.Helper()
	result := binary.Run(t, dir, env, args...)
	if result.Status != 0 {
		t.Fatalf("%s: %+v", args, result)
	}
	return result.Stdout
}

func TestItReportsWhoWasStoppedAndTouchesNothing(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	r := binary.Decode[simulate.Report](t, run(t, dir, []string{"KNOCKWATCH_STORE=real.db"}, "simulate", "--accounts=60", "--days=30", "--attacks=45", "--format=json"))
	points, adaptive, newBrowser := r.Scores[0], r.Scores[1], r.Scores[2]
	if adaptive.Owners.Noticed() >= min(points.Owners.Noticed(), newBrowser.Owners.Noticed()) {
		t.Errorf("owners: points %+v, adaptive %+v, new browser %+v", points.Owners, adaptive.Owners, newBrowser.Owners)
	}
	for i, a := range adaptive.Attackers {
		if a.Logins != 45 || a.Stopped() < 1 || (a.Attacker == (simulate.Attacker{Kind: simulate.Targeted}) && points.Attackers[i].Stopped() > 0.5) {
			t.Errorf("adaptive %+v, points %+v", a, points.Attackers[i])
		}
	}
	if len(r.Campaigns) != 4 || !strings.Contains(r.Note, "simulated and model-labelled") {
		t.Errorf("%+v, %s", r.Campaigns, r.Note)
	}
	want := map[string]simulate.Visits{"plain": {SecondFactor: 3}, "inspecting": {Refused: 3}, "owner": {SignedIn: 3}}
	if simulate.FindChromium() != "" {
		want["chromium"], want["chromium_inspecting"] = simulate.Visits{SecondFactor: 3}, simulate.Visits{Refused: 3}
	}
	for _, got := range r.Portal {
		w := want[got.Client]
		if w.Client, w.Logins = got.Client, 3; got != w {
			t.Errorf("the portal: %+v, want %+v", got, w)
		}
	}
	if len(r.Portal) != len(want) {
		t.Errorf("the portal's clients: %+v", r.Portal)
	}
	if made, _ := filepath.Glob(filepath.Join(dir, "*.db*")); len(made) > 0 {
		t.Errorf("it made %s", made)
	}
}

func TestKeepLeavesTheDashboardUpUntilInterrupted(t *testing.T) {
	t.Parallel()
	cmd := binary.Command(t.TempDir(), nil, "simulate", "--accounts=5", "--days=4", "--attacks=1", "--no-browser", "--keep")
	stderr, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Process.Kill() })
	link := ""
	for lines := bufio.NewScanner(stderr); !strings.HasPrefix(link, "http://127.0.0.1:") && lines.Scan(); {
		link = strings.TrimSpace(lines.Text())
	}
	response, err := http.Get(link)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if page, _ := io.ReadAll(response.Body); response.StatusCode != http.StatusOK || !strings.Contains(string(page), `type="password"`) {
		t.Errorf("%s: %s", response.Status, page)
	}
	if err = cmd.Process.Signal(os.Interrupt); err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		t.Error(err)
	}
}

// save writes native events. mfa returns the second factor result of each.
func save(t *testing.T, traffic []simulate.Login, mfa func(*simulate.Login) login.MFA) (dir string) {
	var text strings.Builder
	for i, l := range traffic {
		err := json.NewEncoder(&text).Encode(struct {
			simulate.Login
			ID  string    `json:"id"`
			MFA login.MFA `json:"mfa,omitempty"`
		}{l, strconv.Itoa(i), mfa(&l)})
		if err != nil {
			t.Fatal(err)
		}
	}
	dir = t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "logins.jsonl"), []byte(text.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

// decide scores what scan --decisions says when owners pass a second factor and attackers report none.
func decide(t *testing.T, traffic []simulate.Login) *simulate.Score {
	dir := save(t, traffic, func(l *simulate.Login) login.MFA {
		if l.Outcome == login.Success && l.SecondFactor() == login.MFAPassed {
			return login.MFAPassed
		}
		return ""
	})
	score := simulate.NewScore(simulate.Adaptive)
	for line := range strings.Lines(run(t, dir, nil, "scan", "--decisions", "logins.jsonl")) {
		answer := binary.Decode[engine.Answer](t, line)
		score.Add(&traffic[binary.Decode[int](t, answer.ID)], answer.Action)
	}
	return score
}

func traffic(attacks int) []simulate.Login {
	return simulate.Plan{Seed: 11, Accounts: 100, Days: 60, Attacks: attacks, Mix: simulate.DefaultMix()}.Traffic(time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC))
}

func TestScanStopsAttackersWhoTellOfNoSecondFactor(t *testing.T) {
	t.Parallel()
	for _, a := range decide(t, traffic(100)).Attackers {
		if a.Logins != 100 || a.Stopped() < 0.995 {
			t.Errorf("%+v", a)
		}
	}
}

func TestHistoryReportsTheFrictionOfASiteThatNeverAsked(t *testing.T) {
	t.Parallel()
	owners := traffic(0)
	dir := save(t, owners, func(*simulate.Login) login.MFA { return "" })
	r := binary.Decode[simulate.Report](t, run(t, dir, nil, "simulate", "--history", "logins.jsonl", "--format=json"))
	if want := decide(t, owners).Owners; r.Logins != len(owners) || r.Scores[1].Owners != want || want.MFA == 0 {
		t.Errorf("%d of %d logins: %+v, want %+v", r.Logins, len(owners), r.Scores[1].Owners, want)
	}
	if table := run(t, dir, nil, "simulate", "--history", "."); !strings.Contains(table, "ask on every new browser") || strings.Contains(table, "Attackers") {
		t.Error(table)
	}
}

func TestWrongCallsNameTheirCause(t *testing.T) {
	t.Parallel()
	for args, want := range map[string]string{
		"--target=http://127.0.0.1:1": "--target", "--passwords=list": "--passwords", "--proxy=127.0.0.1:1": "--proxy",
		"logins.jsonl": "--history", "--history": "paths", "--history -": "standard input", "--history x --keep": "--keep",
		"--accounts=0": "--accounts", "--days=400": "--days", "--attacks=9999": "--attacks",
	} {
		if r := binary.Run(t, t.TempDir(), nil, strings.Fields("simulate "+args)...); r.Status != 2 || !strings.Contains(r.Stderr, want) {
			t.Errorf("%s: %+v", args, r)
		}
	}
}
