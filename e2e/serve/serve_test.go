// Package serve_test runs "knockwatch serve" and the commands that operate it.
package serve_test

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

func TestMain(m *testing.M) { binary.Main(m) }

func attempts(s *binary.Server) []login.Event { return binary.All[login.Event](s, "/v1/attempts") }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func appendTo(path, text string) error {
	f, err := os.OpenFile(path, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = f.WriteString(text)
	return err
}

func TestTheExamplesAreServedAndSurviveARestart(t *testing.T) {
	logs := testenv.Root(t, "examples/logs")
	scanned := binary.Decode[report.Report](t, binary.Run(t, t.TempDir(), nil, "scan", "--format", "json", logs).Stdout)
	s := binary.Serve(t, nil, logs)
	binary.Eventually(t, "the logs are read", func() bool { return len(attempts(s)) == scanned.Summary.Logins })
	if status := s.Stop(); status != 0 {
		t.Errorf("it stopped with %d", status)
	}
	if info, err := os.Stat(filepath.Join(s.Dir, "knockwatch.db")); err != nil || info.Mode().Perm()&0o077 != 0 {
		t.Errorf("the database: %v, %v", info, err)
	}
	s.Start()
	for _, want := range scanned.Incidents {
		got := binary.Decode[incident.Incident](t, s.Do(http.MethodGet, "/v1/incidents/"+want.ID, ""))
		if got.Resource != want.Resource || got.Count != want.Count || got.URL != s.URL+"/admin/incidents/"+want.ID {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
	if got := s.Incidents(""); len(got) != len(scanned.Incidents) {
		t.Errorf("%d incidents, and scan found %d", len(got), len(scanned.Incidents))
	}
	if list := s.Do(http.MethodGet, "/v1/blocklist", ""); list != "" {
		t.Errorf("old logs blocked %s", list)
	}

	root := s.Incidents("rule=root_login")[0].ID
	s.Run("incidents", root, "--set-status", "resolved", "--set-note", "it was the owner")
	listed := binary.Decode[report.Report](t, s.Run("incidents", "--status", "resolved", "--format", "json").Stdout).Incidents
	if len(listed) != 1 || listed[0].ID != root || listed[0].Note != "it was the owner" {
		t.Errorf("resolved: %+v", listed)
	}
}

func TestAFlagBeatsTheEnvironmentWhichBeatsTheFile(t *testing.T) {
	settings := filepath.Join(t.TempDir(), "settings.yaml")
	check(t, os.WriteFile(settings, []byte("store: file.db\n"), 0o600))
	variable := []string{"KNOCKWATCH_STORE=environment.db"}
	for want, s := range map[string]*binary.Server{
		"file.db":        binary.Serve(t, nil, "--config", settings),
		"environment.db": binary.Serve(t, variable, "--config", settings),
		"flag.db":        binary.Serve(t, variable, "--config", settings, "--store", "flag.db"),
	} {
		if made, _ := filepath.Glob(filepath.Join(s.Dir, "*.db")); len(made) != 1 || filepath.Base(made[0]) != want {
			t.Errorf("made %v, want %s", made, want)
		}
	}
}

func TestMistakesAreExplained(t *testing.T) {
	s, empty := binary.Serve(t, nil), t.TempDir()
	check(t, os.WriteFile(filepath.Join(empty, "notes.txt"), []byte(strings.Repeat("no database\n", 100)), 0o600))
	for call, want := range map[string]string{
		"serve --listen " + strings.TrimPrefix(s.URL, "http://"): "--listen",
		"serve --listen 127.0.0.1:0 --store notes.txt":           "notes.txt",
		"serve --listen nowhere":                                 "127.0.0.1:8470",
		"incidents":                                              "there is no database",
		"sevre":                                                  "serve",
	} {
		if result := binary.Run(t, empty, nil, strings.Fields(call)...); result.Status == 0 || !strings.Contains(result.Stderr, want) {
			t.Errorf("%s: %+v", call, result)
		}
	}
}

func TestOnlyHashesOfSecretsAreStored(t *testing.T) {
	s := binary.Serve(t, nil)
	token := strings.TrimSpace(s.Run("token", "create").Stdout)
	s.Do(http.MethodPost, "/v1/events", `{"user":"alice","outcome":"success","ip":"192.0.2.1","device":"secret-device"}
		{"eventID":"1","eventTime":"2026-01-05T09:00:00Z","eventSource":"sts.amazonaws.com","eventName":"AssumeRole","sourceIPAddress":"192.0.2.1",
		"userIdentity":{"type":"IAMUser","accountId":"111122223333","userName":"visible-name"},"responseElements":{"credentials":{"sessionToken":"secret-session"}}}`)
	s.Stop()
	database, err := os.ReadFile(filepath.Join(s.Dir, "knockwatch.db"))
	check(t, err)
	kept := string(database) + s.Output()
	for text, want := range map[string]bool{"visible-name": true, token: false, binary.Token: false, "secret-device": false, "secret-session": false} {
		if strings.Contains(kept, text) != want {
			t.Errorf("%q is kept: %v", text, !want)
		}
	}
}
