package enrich

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/maxmind/mmdbwriter"
	"github.com/maxmind/mmdbwriter/mmdbtype"

	"github.com/knockwatch/knockwatch/internal/login"
)

type (
	record = mmdbtype.Map
	text   = mmdbtype.String
)

func nestedCity(country, city string) record {
	return record{
		"country":  record{"iso_code": text(country)},
		"city":     record{"names": record{"en": text(city)}},
		"location": record{"latitude": mmdbtype.Float64(37.566), "longitude": mmdbtype.Float64(126.978)},
	}
}

func flatCity(country, city string) record {
	return record{"country_code": text(country), "city": text(city), "latitude": mmdbtype.Float32(35.18), "longitude": mmdbtype.Float32(129.075)}
}

var (
	exampleASN = record{"autonomous_system_number": mmdbtype.Uint32(64500), "autonomous_system_organization": text("Example Net")}
	hosting    = record{"is_hosting_provider": mmdbtype.Bool(true)}
)

// mmdb returns an IPv4-only database in which 203.0.113.0/24 has the record.
func mmdb(t *testing.T, databaseType string, r record) []byte {
	t.Helper()
	tree, err := mmdbwriter.New(mmdbwriter.Options{DatabaseType: databaseType, IPVersion: 4, IncludeReservedNetworks: true})
	if err != nil {
		t.Fatal(err)
	}
	if err := tree.Insert(&net.IPNet{IP: net.IP{203, 0, 113, 0}, Mask: net.CIDRMask(24, 32)}, r); err != nil {
		t.Fatal(err)
	}
	var b bytes.Buffer
	if _, err := tree.WriteTo(&b); err != nil {
		t.Fatal(err)
	}
	return b.Bytes()
}

func write(t *testing.T, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// open keeps the look-ups away from whatever the user's cache folder holds.
func open(tb testing.TB, cfg Config) *Enricher {
	tb.Helper()
	if cfg.Dir == "" {
		cfg.Dir = tb.TempDir()
	}
	en, err := Open(cfg)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		if err := en.Close(); err != nil {
			tb.Error(err)
		}
	})
	return en
}

func placeOf(en *Enricher, ip string, given login.Place) login.Place {
	e := login.Event{Place: given}
	e.IP, _ = netip.ParseAddr(ip)
	en.Enrich(&e)
	return e.Place
}

func describe(p login.Place) string {
	return fmt.Sprintf("%s|%v,%v|%d %s|%v", p, p.Latitude, p.Longitude, p.ASN, p.Network, p.Anonymized())
}

func TestBuiltIn(t *testing.T) {
	en := open(t, Config{})
	const google = "US|0,0|15169 Google LLC|true"
	for ip, want := range map[string]string{
		// Public resolvers of Google and of KT, a telephone company.
		"8.8.8.8": google, "::ffff:8.8.8.8": google, "2001:4860:4860::8888": google, "168.126.63.1": "KR|0,0|4766 Korea Telecom|false",
	} {
		for range 2 { // the second answer is cached
			if got := describe(placeOf(en, ip, login.Place{})); got != want {
				t.Errorf("%s: got %s, want %s", ip, got, want)
			}
		}
	}
	for _, ip := range []string{
		"10.0.0.1", "172.16.0.1", "192.168.1.1", "127.0.0.1", "100.64.0.1", "169.254.0.1", "0.0.0.0",
		"192.0.2.1", "198.51.100.1", "203.0.113.1", "2001:db8::1", "::1", "fd00::1", "fe80::1%eth0", "none",
	} {
		if got := placeOf(en, ip, login.Place{}); got != (login.Place{}) {
			t.Errorf("%s is reserved, but is in %s", ip, describe(got))
		}
	}
	if credits := en.Credits(); !slices.Contains(credits, dbipCredit) || !slices.Contains(credits, ipfireCredit) {
		t.Errorf("credits = %v", credits)
	}
}

func TestBuiltInHosting(t *testing.T) {
	en := open(t, Config{})
	for asn, want := range map[uint32]bool{
		16509: true, 14061: true, 24940: true, 16276: true, 9009: true, // AWS, DigitalOcean, Hetzner, OVH, M247
		7922: false, 3320: false, 16591: false, 14593: false, 37611: false, // Comcast, Telekom, Google Fiber, Starlink, Afrihost
		13335: false, 36183: false, 54113: false, 22616: false, // Private Relay's three carriers, and Zscaler
		64500: false,
	} {
		if got := placeOf(en, "192.0.2.1", login.Place{ASN: asn}).Anonymized(); got != want {
			t.Errorf("AS%d is hosting: %v", asn, got)
		}
	}
	if placeOf(open(t, Config{IgnoreBuiltInHosting: true}), "8.8.8.8", login.Place{}).Anonymized() {
		t.Error("the built-in list cannot be turned off")
	}
	if placeOf(en, "8.8.8.8", login.Place{Anonymous: new(false)}).Anonymized() {
		t.Error("the built-in list overrides the event's own field")
	}
	if got := describe(placeOf(en, "8.8.8.8", login.Place{Country: "KR", ASN: 64500})); got != "KR|0,0|64500 |false" {
		t.Errorf("an event with its own country and ASN is in %s", got)
	}
}

func TestCodesThatAreNotCountries(t *testing.T) {
	for _, code := range []string{"None", "ZZ", "XX", "EU", "AP", "A1", "-", ""} {
		if got := countryCode(code); got != "" {
			t.Errorf("%q passes for the country %q", code, got)
		}
	}
}

func TestSourcesAreCombined(t *testing.T) {
	seoul, busan := nestedCity("KR", "Seoul"), flatCity("KR", "Busan")
	all := []record{seoul, exampleASN, hosting}
	for _, tt := range []struct {
		name      string
		databases []record
		given     login.Place
		want      string
	}{
		{"each kind adds its part", all, login.Place{}, "Seoul, KR|37.566,126.978|64500 Example Net|true"},
		{"flat, and the first wins", []record{busan, seoul}, login.Place{}, "Busan, KR|35.18,129.075|0 |false"},
		{"same country", []record{{"country_code": text("KR")}, seoul}, login.Place{}, "Seoul, KR|37.566,126.978|0 |false"},
		{"another country", []record{{"country_code": text("JP")}, seoul}, login.Place{}, "JP|0,0|0 |false"},
		{"city of no country", []record{nestedCity("ZZ", "Nowhere"), busan}, login.Place{}, "Busan, KR|35.18,129.075|0 |false"},
		{"ASN among traits", []record{{"traits": exampleASN}}, login.Place{}, "|0,0|64500 Example Net|false"},
		{"all given", all, login.Place{Country: "JP", ASN: 64501, Anonymous: new(false)}, "JP|0,0|64501 |false"},
		{"given agrees", all, login.Place{Country: "KR", City: "seoul", ASN: 64500}, "seoul, KR|37.566,126.978|64500 Example Net|true"},
		{"another city given", []record{seoul}, login.Place{Country: "KR", City: "Busan"}, "Busan, KR|0,0|0 |false"},
		{"only a city given", []record{seoul}, login.Place{City: "Osaka"}, "Osaka|0,0|0 |false"},
		{"coordinates given", []record{seoul}, login.Place{Latitude: 33, Longitude: 126}, "KR|33,126|0 |false"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			var cfg Config
			for _, r := range tt.databases {
				cfg.Databases = append(cfg.Databases, write(t, "any.mmdb", mmdb(t, "test", r)))
			}
			en := open(t, cfg)
			if got := describe(placeOf(en, "::ffff:203.0.113.9", tt.given)); got != tt.want {
				t.Errorf("got %s, want %s", got, tt.want)
			}
			if got := placeOf(en, "2001:4860:4860::8888", login.Place{}); got.String() != "US" {
				t.Errorf("an IPv6 address beside IPv4-only files is in %s", describe(got))
			}
		})
	}
}

func TestOpenReportsEveryError(t *testing.T) {
	dir := filepath.Dir(write(t, "dbip-asn-lite.mmdb", nil))
	_, err := Open(Config{
		Dir: dir,
		Databases: []string{
			filepath.Join(dir, "missing.mmdb"), dir, write(t, "text.mmdb", []byte("hello")),
			write(t, "domain.mmdb", mmdb(t, "Domains", record{"domain": text("example.com")})),
		},
		AnonymousLists: []string{
			filepath.Join(dir, "missing.txt"),
			write(t, "bad.txt", []byte("192.0.2.1\n\n192.0.2.300\n192.0.2.9-192.0.2.1\n192.0.2.1-2001:db8::1\n"+strings.Repeat("<p>\n", 10))),
		},
	})
	if err == nil {
		t.Fatal("no error")
	}
	for _, want := range []string{
		"geo.databases: " + filepath.Join(dir, "missing.mmdb") + ": no such file", dir + ": is a folder", "text.mmdb: is not an mmdb file",
		`domain.mmdb: is a "Domains" database`, "geo.dir: " + filepath.Join(dir, "dbip-asn-lite.mmdb"),
		"geo.anonymous_lists: open " + filepath.Join(dir, "missing.txt"), `bad.txt:3: "192.0.2.300"`, "bad.txt:4:", "bad.txt:5:", "bad.txt: 8 more",
	} {
		if !strings.Contains(err.Error(), want) {
			t.Errorf("%q is not in\n%v", want, err)
		}
	}
}

func TestDatabaseEmptiedWhileOpen(t *testing.T) {
	path := write(t, "city.mmdb", mmdb(t, "test", nestedCity("KR", "Seoul")))
	en := open(t, Config{Databases: []string{path}})
	if err := os.Truncate(path, 0); err != nil {
		t.Skip("this system does not let a mapped file be emptied:", err)
	}
	if got := placeOf(en, "8.8.8.8", login.Place{}); got.Country != "US" {
		t.Errorf("got %s, want the built-in answer", describe(got))
	}
}

func TestConcurrentUse(t *testing.T) {
	en := open(t, Config{Databases: []string{write(t, "city.mmdb", mmdb(t, "test", nestedCity("KR", "Seoul")))}})
	var workers sync.WaitGroup
	for range 4 {
		workers.Go(func() {
			for version := range 3 * len(en.agents) {
				e := login.Event{IP: netip.MustParseAddr("203.0.113.9"), UserAgent: fmt.Sprint("curl/", version)}
				en.Enrich(&e)
				if e.City != "Seoul" || e.Version != fmt.Sprint(version) {
					t.Errorf("curl/%d gave %v in %s", version, e.Agent, e.Place)
					return
				}
			}
		})
	}
	workers.Wait()
}

func BenchmarkOpen(b *testing.B) {
	cfg := Config{Dir: b.TempDir()}
	for b.Loop() {
		if _, err := Open(cfg); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkEnrich(b *testing.B) {
	en := open(b, Config{})
	addr := netip.MustParseAddr("8.8.8.8")
	for name, distinct := range map[string]int{"same agent": 1, "new agents": 20_000} {
		headers := make([]string, distinct)
		for i := range headers {
			headers[i] = fmt.Sprintf("%s build/%d", windowsChrome, i)
		}
		b.Run(name, func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				en.Enrich(&login.Event{IP: addr, UserAgent: headers[i%distinct]})
			}
		})
	}
}

func BenchmarkAddresses(b *testing.B) {
	en := open(b, Config{})
	for name, distinct := range map[string]uint32{"repeating": 700, "all new": 1 << 30} {
		b.Run(name, func(b *testing.B) {
			var e login.Event
			for i := uint32(0); b.Loop(); i++ {
				n := i % distinct * 2654435761
				e.IP = netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)})
				e.Place = login.Place{}
				en.Enrich(&e)
			}
		})
	}
}
