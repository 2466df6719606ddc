package app_test

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

// decoyRule is a rule that Knockwatch does not have. It blocks an address that keeps trying a decoy name.
func decoyRule() *detect.Rule {
	options := &struct {
		Names []string `yaml:"names"`
	}{Names: []string{"decoy"}}
	key := func(o *detect.Observation) detect.Key {
		return detect.Key{Name: "decoy/" + o.Client, Keep: o.Rule.Window}
	}
	return &detect.Rule{
		ID:       "decoy_name",
		Title:    "A decoy name was tried",
		Advice:   "Find out where the name leaked.",
		Subject:  detect.SubjectAddress,
		Response: incident.Block,
		Settings: detect.Settings{Enabled: true, Severity: incident.Low, Window: time.Hour, Threshold: 5},
		Options:  options,
		Applies: func(o *detect.Observation) bool {
			return o.AddressCounts() && slices.Contains(options.Names, o.Event.User)
		},
		Needs: []detect.KeyFunc{key},
		Observe: func(o *detect.Observation) {
			tries := o.Add(detect.Change[detect.Episodes](o, key(o)))
			if tries.Count >= o.Rule.Threshold {
				o.Report(tries, detect.Finding{Summary: "Tried " + o.Event.User + ".", Since: o.Event.Time})
			}
		},
	}
}

func loadWithDecoy(t *testing.T, yaml string, environ ...string) (*config.Config, error) {
	file := filepath.Join(t.TempDir(), "knockwatch.yaml")
	if err := os.WriteFile(file, []byte(yaml), 0o600); err != nil {
		t.Fatal(err)
	}
	return config.Load(config.Sources{File: file, Environ: environ, ExtraRules: detect.Rules{decoyRule()}})
}

func TestAMadeUpRuleWorksEndToEnd(t *testing.T) {
	cfg, err := loadWithDecoy(t, "rules.decoy_name: {names: [backup], severity: high, ignore: [ip/198.51.100.0/24]}",
		"KNOCKWATCH_RULES_DECOY_NAME_THRESHOLD=2")
	if err != nil {
		t.Fatal(err)
	}
	now := time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)
	a, err := app.New(cfg, memory.New(), slog.New(slog.DiscardHandler), func() time.Time { return now })
	if err != nil {
		t.Fatal(err)
	}
	defer a.Close()

	tries := []struct {
		user, ip string
		times    int
		blocked  bool
	}{
		{"backup", "203.0.113.9", 2, true},
		{"backup", "203.0.113.10", 1, false},
		{"decoy", "203.0.113.11", 2, false},
		{"backup", "198.51.100.7", 2, false},
	}
	for _, try := range tries {
		ip := netip.MustParseAddr(try.ip)
		for i := range try.times {
			e := login.Event{
				ID: login.Hash(try.ip, fmt.Sprint(i)), Time: now, Kind: login.Log, Outcome: login.Failure,
				Principal: login.Principal{App: "sshd", User: try.user}, IP: ip,
			}
			if _, err := a.Engine.Ingest(t.Context(), []login.Event{e}, nil); err != nil {
				t.Fatal(err)
			}
		}
		blocked, err := store.Do(t.Context(), a.DB, func(tx *store.Tx) (bool, error) { return a.Blocks.Find(tx, ip) != nil, nil })
		if err != nil || blocked != try.blocked {
			t.Errorf("%s: blocked = %v, error = %v", ip, blocked, err)
		}
	}

	incidents, err := a.DB.Incidents(t.Context(), store.IncidentQuery{Page: store.Page{Limit: 10}})
	if err != nil || len(incidents) != 1 {
		t.Fatalf("want one incident, got %+v, %v", incidents, err)
	}
	var table strings.Builder
	if err := (report.Report{Incidents: incidents, Advice: cfg.Rules.Advice}).Write(&table, "table"); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"HIGH", "ip/203.0.113.9", "A decoy name was tried", "Tried backup.", "Find out where the name leaked."} {
		if !strings.Contains(table.String(), want) {
			t.Errorf("the table lacks %q:\n%s", want, &table)
		}
	}
}

func TestAMadeUpRuleHasItsSettingsChecked(t *testing.T) {
	_, err := loadWithDecoy(t, "rules.decoy_name: {namez: [x], threshold: 5000, ignore: [alice]}")
	for _, want := range []string{"did you mean rules.decoy_name.names?", "rules.decoy_name.threshold", "rules.decoy_name.ignore[0]"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want a fault with %q, got %v", want, err)
		}
	}
}
