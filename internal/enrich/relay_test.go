package enrich

import (
	"fmt"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
)

const relayList = "203.0.113.0/25,DE,DE-BE,Berlin,\n203.0.113.8/31,AT,,,\n2001:db8:7::/64,JP,JP-13,Tokyo,\n8.8.8.8/32,FR,FR-IDF,Paris,\n"

func TestRelays(t *testing.T) {
	databases := []string{write(t, "city.mmdb", mmdb(t, "test", nestedCity("DE", "Bonn"))), write(t, "anon.mmdb", mmdb(t, "test", hosting))}
	for name, content := range map[string]string{
		"as published": relayList,
		"semicolons":   strings.ReplaceAll(relayList, ",", ";"),
		"tabs":         strings.ReplaceAll(relayList, ",", "\t"),
		"quotes":       `"` + strings.NewReplacer(",", `","`, "\n", "\"\r\n\"").Replace(relayList) + `"`,
	} {
		en := open(t, Config{
			Databases:      databases,
			AnonymousLists: []string{write(t, "vpn", []byte("203.0.113.0/24\n2001:db8::/32")), write(t, "relays", []byte(content))},
		})
		for ip, want := range map[string]string{
			"203.0.113.7":   "DE|0,0|0 |false true",
			"203.0.113.9":   "AT|0,0|0 |false true",
			"2001:db8:7::1": "JP|0,0|0 |false true",
			"8.8.8.8":       "FR|0,0|15169 Google LLC|false true",
			"203.0.113.128": "Bonn, DE|37.566,126.978|0 |true false",
			"2001:db8:8::1": "|0,0|0 |true false",
			"none":          "|0,0|0 |false false",
		} {
			p := placeOf(en, ip, login.Place{})
			if got := fmt.Sprint(describe(p), " ", p.Relay); got != want {
				t.Errorf("%s: %s: got %s, want %s", name, ip, got, want)
			}
		}
		if p := placeOf(en, "203.0.113.7", login.Place{Country: "KR"}); p.Country != "KR" || !p.Relay {
			t.Errorf("%s: an event with its own country is in %+v", name, p)
		}
		if p := placeOf(en, "203.0.113.7", login.Place{Anonymous: new(true)}); !p.Anonymized() || p.Relay {
			t.Errorf("%s: an event that says it is anonymous is in %+v", name, p)
		}
	}
}

func TestOtherTablesAreNotRelayLists(t *testing.T) {
	for _, line := range []string{"203.0.113.9,DE", "203.0.113.0/24,Germany,DE-BE,Berlin,", "203.0.113.0/33,DE,,,"} {
		_, err := Open(Config{Dir: t.TempDir(), AnonymousLists: []string{write(t, "list", []byte(line))}})
		if err == nil || !strings.Contains(err.Error(), "list:1: ") {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func BenchmarkOpenRelayList(b *testing.B) {
	var rows strings.Builder
	for i := range 290_000 {
		fmt.Fprintf(&rows, "2001:db8:%x:%x::/64,US,US-CA,Los Angeles,\n", i>>12, i&0xfff)
	}
	for b.Loop() {
		var l list
		if errs := l.read("relays", strings.NewReader(rows.String())); errs != nil {
			b.Fatal(errs)
		}
	}
}
