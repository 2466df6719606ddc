package enrich

import (
	"bytes"
	"encoding/json"
	"math"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv"
)

func readData(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(testenv.Data(t, path))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// MaxMind publishes the JSON from which it built its test databases.
func TestMaxMindAnswers(t *testing.T) {
	for _, name := range []string{"GeoLite2-City-Test", "GeoLite2-ASN-Test", "GeoIP2-Anonymous-IP-Test"} {
		en := open(t, Config{Databases: []string{testenv.Data(t, "geo/maxmind/"+name+".mmdb")}, IgnoreBuiltInHosting: true})
		checked := 0
		for _, entry := range gjson.ParseBytes(readData(t, "geo/maxmind/"+name+".json")).Array() {
			for network, r := range entry.ForEach {
				addr := netip.MustParsePrefix(network.Str).Addr()
				if b := addr.As16(); [12]byte(b[:12]) == [12]byte{} { // ::192.0.2.1 is how they write IPv4
					addr = netip.AddrFrom4([4]byte(b[12:]))
				}
				want := login.Place{
					Country: r.Get("country.iso_code").Str, City: r.Get("city.names.en").Str,
					Latitude: r.Get("location.latitude").Num, Longitude: r.Get("location.longitude").Num,
					ASN: uint32(r.Get("autonomous_system_number").Uint()), Network: r.Get("autonomous_system_organization").Str,
					Anonymous: new(r.Get("is_anonymous").Bool()),
				}
				got := placeOf(en, addr.String(), login.Place{})
				if want.Country == "" { // the built-in database answers, and a continent's middle is not a real location
					want.Country, want.Latitude, want.Longitude = got.Country, 0, 0
				}
				if want.ASN == 0 {
					want.ASN = got.ASN
				}
				if want.Network == "" {
					want.Network = en.builtIn.Name(want.ASN)
					if en.builtIn.ASN(addr) != want.ASN {
						want.Network = ""
					}
				}
				if math.Hypot(got.Latitude-want.Latitude, got.Longitude-want.Longitude) < 1e-4 {
					want.Latitude, want.Longitude = got.Latitude, got.Longitude
				}
				checked++
				if describe(got) != describe(want) {
					t.Errorf("%s: %s is %s, want %s", name, addr, describe(got), describe(want))
				}
			}
		}
		t.Logf("%s: %d networks", name, checked)
		if checked == 0 {
			t.Errorf("%s has no answers", name)
		}
	}
}

func TestPublicLists(t *testing.T) {
	for _, name := range []string{
		"tor/tor-exit-nodes.lst", "x4b/datacenter-ASN.txt", "x4b/datacenter-ipv4.txt", "x4b/vpn-ASN.txt", "x4b/vpn-ipv4.txt", "x4b/vpn-ipv6.txt",
	} {
		en := open(t, Config{AnonymousLists: []string{testenv.Data(t, "geo/"+name)}, IgnoreBuiltInHosting: true})
		for line := range strings.Lines(string(readData(t, "geo/"+name))) {
			entry, _, _ := strings.Cut(strings.Fields(line + " #")[0], "/")
			asn, _ := strconv.ParseUint(strings.TrimPrefix(entry, "AS"), 10, 32)
			if entry[0] != '#' && !placeOf(en, entry, login.Place{ASN: uint32(asn)}).Anonymized() {
				t.Errorf("%s: %s is not listed", name, entry)
			}
		}
		if placeOf(en, "168.126.63.1", login.Place{ASN: 4766}).Anonymized() {
			t.Errorf("%s lists a telephone company's resolver", name)
		}
	}
}

// X4BNet keeps a list of hosting ASNs, and turns it into networks with IPtoASN's table.
// Both are independent of the built-in data.
func TestBuiltInAgreesWithX4B(t *testing.T) {
	ours := open(t, Config{}).builtIn
	theirASNs := open(t, Config{AnonymousLists: []string{testenv.Data(t, "geo/x4b/datacenter-ASN.txt")}}).lists
	theirNetworks := open(t, Config{AnonymousLists: []string{testenv.Data(t, "geo/x4b/datacenter-ipv4.txt")}}).lists

	var spread []netip.Addr
	for n := range 1 << 18 {
		spread = append(spread, netip.AddrFrom4([4]byte{byte(n >> 10), byte(n >> 2), byte(n<<6 | n%61), 1}))
	}
	var logged []netip.Addr
	for _, found := range regexp.MustCompile(`\d+\.\d+\.\d+\.\d+`).FindAll(readData(t, "logs/rootly/openssh.log"), -1) {
		if addr, err := netip.ParseAddr(string(found)); err == nil {
			logged = append(logged, addr)
		}
	}
	slices.SortFunc(logged, netip.Addr.Compare)

	for name, addrs := range map[string][]netip.Addr{"IPv4": spread, "rootly": slices.Compact(logged)} {
		var listed, sameASN, hosting, both int
		for _, addr := range addrs {
			asn := ours.ASN(addr)
			isListed := theirNetworks.has(addr, 0)
			if isListed {
				listed++
				if theirASNs.has(netip.Addr{}, asn) {
					sameASN++
				}
			}
			if ours.Hosting(asn) {
				hosting++
				if isListed {
					both++
				}
			}
		}
		t.Logf("%s: of %d addresses X4B lists %d, and our ASN is one of theirs for %d; we call %d hosting, of which X4B lists %d",
			name, len(addrs), listed, sameASN, hosting, both)
		if listed == 0 || sameASN*100 < listed*90 || both*100 < hosting*75 || both*100 < listed*70 {
			t.Errorf("%s: the sources differ too much", name)
		}
	}
}

// uap-core's cases are mostly rare and old agents. Those of mainstream families
// are compared, and the floors are the counts that docs/geography.md states.
func TestAgreementWithUAPCore(t *testing.T) {
	for _, tt := range []struct {
		file     string
		part     func(login.Agent) string
		families map[string]string
		floor    int
	}{
		{"test_ua.jsonl", func(a login.Agent) string { return a.Browser }, map[string]string{
			"Chrome": "chrome", "Chrome Mobile": "chrome", "Chrome Mobile iOS": "chrome", "Chrome Mobile WebView": "chrome", "Chromium": "chrome",
			"Firefox": "firefox", "Firefox Mobile": "firefox", "Firefox iOS": "firefox", "Safari": "safari", "Mobile Safari": "safari",
			"Edge": "edge", "Edge Mobile": "edge", "Opera": "opera", "Opera Mobile": "opera", "Opera Mini": "opera", "Samsung Internet": "samsung",
			"IE": "ie", "IE Mobile": "ie", "HeadlessChrome": "headless chrome", "curl": "curl", "aws-cli": "aws-cli",
		}, 92},
		{"test_os.jsonl", func(a login.Agent) string { return a.System }, map[string]string{
			"Windows": "windows", "Mac OS X": "macos", "iOS": "ios", "Android": "android", "Chrome OS": "chromeos",
			"Linux": "linux", "Ubuntu": "linux", "Fedora": "linux", "Debian": "linux",
		}, 304},
	} {
		cases, agreed := 0, 0
		for line := range bytes.Lines(readData(t, "user-agents/"+tt.file)) {
			var c struct {
				Header string `json:"user_agent_string"`
				Family string
			}
			if err := json.Unmarshal(line, &c); err != nil {
				t.Fatal(err)
			}
			if want, mainstream := tt.families[c.Family]; mainstream {
				cases++
				if tt.part(parseAgent(c.Header)) == want {
					agreed++
				}
			}
		}
		t.Logf("%s: %d of %d agree", tt.file, agreed, cases)
		if agreed < tt.floor {
			t.Errorf("%s: fewer than %d agree", tt.file, tt.floor)
		}
	}
}
