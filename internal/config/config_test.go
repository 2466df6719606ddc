package config_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/detect"
)

func save(t testing.TB, text string) string {
	path := filepath.Join(t.TempDir(), "settings")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func load(t *testing.T, from config.Sources) *config.Config {
	t.Helper()
	cfg, err := config.Load(from)
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

// isDefault compares the rules by their settings alone, since functions are never equal.
func isDefault(cfg *config.Config) bool {
	got, want := *cfg, config.Default()
	for i, rule := range want.Rules {
		if !reflect.DeepEqual(got.Rules[i].Settings, rule.Settings) || !reflect.DeepEqual(got.Rules[i].Options, rule.Options) {
			return false
		}
	}
	got.Rules, want.Rules = nil, nil
	return reflect.DeepEqual(got, want)
}

func TestFlagBeatsEnvironmentBeatsFile(t *testing.T) {
	cfg := load(t, config.Sources{
		File: save(t, `
listen: 127.0.0.1:1
store: file.db
tz: +09:00
allow: [192.0.2.1]
rules:
  new_ip: {scope: account, window: 45d, severity: low}
  ip_failures: &strict {threshold: 3}
  password_spray:
    <<: *strict
    enabled: no
respond.iam.accounts:
  012345678901: arn:aws:iam::012345678901:role/knockwatch
smtp: {username: u, password: 0x10}
`),
		Environ: []string{
			"KNOCKWATCH_LISTEN=127.0.0.1:2", "KNOCKWATCH_STORE=env.db", "KNOCKWATCH_RULES_NEW_IP_SCOPE=GLOBAL", "KNOCKWATCH_TZ=",
			"KNOCKWATCH_ALLOW=198.51.100.9/24, 2001:db8::/32", "KNOCKWATCH_API_TOKEN_FILE=" + save(t, "from a file\r\n"),
			`KNOCKWATCH_RESPOND_IAM_PROFILES=[{"users": ["ci-*"], "profile": "deny_all"}]`, "KNOCKWATCH_SERVICE_HOST=set by Kubernetes",
		},
		Flags: map[string]string{"listen": "127.0.0.1:3", "store": ""},
	})
	newIP, spray := cfg.Rules.Get(detect.NewIP), cfg.Rules.Get(detect.PasswordSpray)
	scope := newIP.Options.(*detect.NewIPOptions).Scope
	got := fmt.Sprintln(cfg.Listen, cfg.Store, time.Unix(0, 0).In(cfg.Zone()).Hour(), cfg.Allow, scope, newIP.Window, newIP.Severity, newIP.Enabled,
		spray.Threshold, spray.Enabled, cfg.Respond.IAM.Accounts, cfg.Respond.IAM.Profiles, cfg.SMTP.Password, cfg.API.Token)
	const want = "127.0.0.1:3 env.db 9 [198.51.100.0/24 2001:db8::/32] global 1080h0m0s LOW true 3 false " +
		"map[012345678901:arn:aws:iam::012345678901:role/knockwatch] [{[ci-*] [] deny_all}] 0x10 from a file\n"
	if got != want {
		t.Errorf("\n got %swant %s", got, want)
	}
}

func TestAllFaultsAreReportedTogether(t *testing.T) {
	_, err := config.Load(config.Sources{
		File: save(t, `
alow: []
allow: [office]
rules:
  new_ip: {window: 30, scope: team}
  ip_failures: {treshold: 3, threshold: 0}
respond:
  iam: {mode: [enforce], accounts: {"111122223333": "arn:aws:iam::444455556666:role/x"}}
  waf: {mode: enforce}
notify:
  slack: {url: hooks.example.com/SECRET}
  webhook: on
`),
		Environ: []string{"KNOCKWATCH_RULES_NEWIP_SCOPE=global", "KNOCKWATCH_SMTP_PORT=70000"},
	})
	faults, _ := errors.AsType[config.Faults](err)
	want := [][2]string{
		{"alow", "line 2): no such setting; did you mean allow?"}, {"allow[0]", "203.0.113.0/24"}, {"rules.new_ip.window", "30d"},
		{"rules.new_ip.scope", "principal, account, global"}, {"rules.ip_failures.treshold", "did you mean rules.ip_failures.threshold?"},
		{"rules.ip_failures.threshold", "1 or more"}, {"respond.iam.mode", "a single value"}, {"notify.webhook", "keys under it"},
		{"KNOCKWATCH_RULES_NEWIP_SCOPE", "KNOCKWATCH_RULES_NEW_IP_SCOPE?"}, {"smtp.port (KNOCKWATCH_SMTP_PORT)", "65535"},
		{"respond.iam.accounts.111122223333", "same account"}, {"respond.waf.mode", "ipv4_sets"}, {"notify.slack.url", "https://"},
	}
	if len(faults) != len(want) || strings.Contains(err.Error(), "SECRET") {
		t.Fatalf("want %d faults and no secret, got %v", len(want), err)
	}
	for i, w := range want {
		if !strings.HasPrefix(faults[i], w[0]) || !strings.Contains(faults[i], w[1]) {
			t.Errorf("fault %q, want one of %s that says %q", faults[i], w[0], w[1])
		}
	}
}

func TestARuleKnowsWhetherNotifyWasSet(t *testing.T) {
	cfg := load(t, config.Sources{
		File:    save(t, "rules: {new_ip: {notify: true}, new_country: {notify: , severity: low}}"),
		Environ: []string{"KNOCKWATCH_RULES_IP_FAILURES_NOTIFY=false"},
	})
	for _, rule := range cfg.Rules {
		if want := rule.ID == detect.NewIP || rule.ID == detect.IPFailures; rule.NotifyExplicit != want {
			t.Errorf("%s: NotifyExplicit = %v", rule.ID, rule.NotifyExplicit)
		}
	}
}

func TestARuleHasOnlyTheSettingsThatItUses(t *testing.T) {
	for _, key := range []string{"impossible_travel.window", "bot_trapped.threshold", "new_device.scope", "ip_failures.revoke_sessions", "new_pi.window"} {
		_, err := config.Load(config.Sources{File: save(t, "rules."+key+": 1")})
		if err == nil || !strings.Contains(err.Error(), "no such setting") {
			t.Errorf("rules.%s: %v", key, err)
		}
	}
}

func TestShortNamesSetRules(t *testing.T) {
	cfg, err := config.LoadShort([]string{"WINDOW_DAYS=2", "SCOPE=global", "TIME_FROM_MIN=7", "FAILURE_THRESHOLD=5"})
	if err != nil {
		t.Fatal(err)
	}
	newIP := cfg.Rules.Get(detect.NewIP)
	got := fmt.Sprint(newIP.Window, newIP.Options, cfg.Rules.Get(detect.IPFailures).Window, cfg.AWS.Alarm.Span,
		cfg.Rules.Get(detect.IdentityCenterFailures).Threshold)
	if want := "48h0m0s &{global} 7m0s 7m0s 5"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestASyntaxErrorShowsNoSecret(t *testing.T) {
	for _, text := range []string{"smtp:\n  password: \"SECRET\n", "smtp:\n  password: *SECRET\n", "smtp:\n  password: {SECRET}\n", "smtp:\n  password:SECRET\n  host: x\n", "smtp: {password:SECRET}"} {
		if _, err := config.Load(config.Sources{File: save(t, text)}); err == nil || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%q gave %v", text, err)
		}
	}
}

func TestASyntaxErrorPointsAtWhatCannotBeSeen(t *testing.T) {
	for text, want := range map[string]string{
		"rules:\n\tnew_ip: {}\n":                       "line 2 is indented with a tab",
		"allow: [] # a\u00a0b\ntz:\u00a0UTC\nrules:\n": "line 2 has a no-break",
	} {
		if _, err := config.Load(config.Sources{File: save(t, text)}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v; want %q", text, err, want)
		}
	}
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	const text = "# 설정\r\nrules:\r\n  new_ip:\r\n    window: 2d\r\n"
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	for _, saved := range []string{text, "\uFEFF" + text, wide, "---\n" + text} {
		if got := load(t, config.Sources{File: save(t, saved)}).Rules.Get(detect.NewIP).Window; got != 48*time.Hour {
			t.Errorf("%q gave %v", saved, got)
		}
	}
	for _, saved := range []string{"", "# nothing yet\n", "rules:\n"} {
		if got := load(t, config.Sources{File: save(t, saved)}); !isDefault(got) {
			t.Errorf("%q changed the defaults", saved)
		}
	}
}

func TestTheExampleShowsTheDefaults(t *testing.T) {
	if got := load(t, config.Sources{File: "../../examples/knockwatch.yaml"}); !isDefault(got) {
		t.Errorf("the example returns\n%+v, and the defaults are\n%+v", *got, config.Default())
	}
}

func FuzzLoad(f *testing.F) {
	for _, seed := range []string{"allow: [192.0.2.1]", "a: &a [*a]", "logs:\n- name: x\n  pattern: '('", "? [a]\n: b", "- 1", "rules: !!map\n", "tz: |\n  UTC"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		cfg, err := config.Load(config.Sources{File: save(t, text)})
		if _, faults := errors.AsType[config.Faults](err); faults == (cfg != nil) {
			t.Errorf("want settings or faults, got %v and %v", cfg, err)
		}
	})
}

func TestNamesForAWSKeepToItsLengths(t *testing.T) {
	for setting, longest := range map[string]int{"store: dynamodb://": 255, "respond.iam.policy_name: ": 119} {
		load(t, config.Sources{File: save(t, setting+strings.Repeat("a", longest))})
		_, err := config.Load(config.Sources{File: save(t, setting+strings.Repeat("a", longest+1))})
		if err == nil || !strings.Contains(err.Error(), fmt.Sprint(longest, " letters")) {
			t.Errorf("%s with a name that is one too long: %v", setting, err)
		}
	}
}
