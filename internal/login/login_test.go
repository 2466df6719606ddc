package login_test

import (
	"net/netip"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/knockwatch/knockwatch/internal/login"
)

func TestClients(t *testing.T) {
	for text, want := range map[string]string{
		"203.0.113.9": "203.0.113.9", " 203.0.113.9:443 ": "203.0.113.9", "::ffff:203.0.113.9": "203.0.113.9", "[::ffff:203.0.113.9]:22": "203.0.113.9",
		"[2001:DB8:1:1::7]": "2001:db8:1:1::/64", "fe80::1%eth0": "fe80::/64",
		"": "", "AWS Internal": "", "ec2.amazonaws.com": "", "203.0.113": "", "203.0.113.0/24": "", "[]": "",
	} {
		got := ""
		if addr, ok := login.ParseAddr(text); ok {
			got = login.FormatNetwork(login.Client(addr))
		}
		if got != want {
			t.Errorf("client of %q = %q, want %q", text, got, want)
		}
	}
	if got, err := login.ParseNetwork("::ffff:203.0.113.9/120"); err != nil || got.String() != "203.0.113.0/24" {
		t.Errorf("a mapped network = %v, %v", got, err)
	}
}

func TestForwardedIsReadFromTheRight(t *testing.T) {
	proxies := login.Networks{netip.MustParsePrefix("10.0.0.0/8")}
	for _, c := range [][3]string{
		{"203.0.113.9", "192.0.2.1", "203.0.113.9"},
		{"10.0.0.1", "192.0.2.1, 203.0.113.9, 10.0.0.2", "203.0.113.9"},
		{"10.0.0.1", "192.0.2.1, unknown", "10.0.0.1"},
		{"10.0.0.1", ",,10.0.0.7", "10.0.0.7"},
		{"10.0.0.1", "", "10.0.0.1"},
	} {
		if got := proxies.Forwarded(netip.MustParseAddr(c[0]), c[1]); got.String() != c[2] {
			t.Errorf("from %s with %q = %s, want %s", c[0], c[1], got, c[2])
		}
	}
}

func TestText(t *testing.T) {
	if got := login.Text(" a\x00\xffb\n"); got != "a\uFFFD\uFFFDb" {
		t.Errorf("Text = %q", got)
	}
	if got := login.Text(strings.Repeat("한", 400)); len(got) != 1023 || !utf8.ValidString(got) {
		t.Errorf("a long field kept %d bytes", len(got))
	}
	if got := login.Printable("한 \x1b[2J\u009b\u202e\r\n"); got != `한 \x1b[2J\u009b\u202e\r\n` {
		t.Errorf("Printable = %q", got)
	}
}

// Stored keys rest on these values.
func TestHashNeverChanges(t *testing.T) {
	// printf '\x01a\x02bc' | sha256sum
	if got := login.Hash("a", "bc"); got != "ea1cc672b17a5c99d273503a298965ef" {
		t.Errorf("Hash = %s", got)
	}
}

func TestKeysKeepAccountsApart(t *testing.T) {
	alice := login.Principal{Type: login.IAMUser, App: "aws", Account: "111122223333", User: "Alice"}
	same, elsewhere, impostor := alice, alice, login.Principal{App: "iamuser", User: "alice"}
	same.User, same.ARN, elsewhere.Account = "aLICE", "arn", "444455556666"
	if alice.Key() != same.Key() || alice.Key() == elsewhere.Key() || alice.Key() == impostor.Key() {
		t.Error("keys must ignore case and the ARN, and nothing else")
	}
}

func TestPatterns(t *testing.T) {
	for _, c := range []struct{ pattern, matches, misses string }{
		{" SSHD/Alice ", "sshd/alice", "sshd/alice2"},
		{"role/ci-*", "role/ci-deploy/session", "iamuser/ci-deploy"},
		{"*/a*a", "sshd/aa", "sshd/a"},
		{"shop/[a]?", "shop/[a]?", "shop/ab"},
		{"*", "ip/203.0.113.9", ""},
		{"ip/203.0.113.9", "ip/203.0.113.9", "ip/203.0.113.90"},
		{"ip/203.0.113.7/24", "ip/203.0.113.9", "sshd/203.0.113.9"},
		{"ip/203.0.*", "ip/203.0.113.9", "ip/203.1.113.9"},
		{"ip/2001:DB8::1", "ip/2001:db8::/64", "ip/2001:db8:0:1::/64"},
	} {
		patterns := make(login.Patterns, 1)
		err := patterns[0].UnmarshalText([]byte(c.pattern))
		if err != nil || !patterns.Match(c.matches) || patterns.Match(c.misses) {
			t.Errorf("%q must match %q and not %q (error: %v)", c.pattern, c.matches, c.misses, err)
		}
	}
	for _, text := range []string{"", "alice", "sshd/", "/alice", "203.0.113.9", "203.0.113.0/24", "ip/office"} {
		if err := new(login.Pattern).UnmarshalText([]byte(text)); err == nil {
			t.Errorf("%q can never match, but was accepted", text)
		}
	}
}
