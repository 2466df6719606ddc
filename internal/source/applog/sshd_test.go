package applog

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	sshd    = "Jan  5 09:00:00 web1 sshd[71]: "
	invalid = "Invalid user bob from 203.0.113.9 port 4000"
	pam     = sshd + "pam_unix(sshd:auth): authentication failure; logname= uid=0 euid=0 tty=ssh "
)

func journal(program, message string) string {
	quoted, _ := json.Marshal(message)
	return `{"__CURSOR":"s=1","__REALTIME_TIMESTAMP":"1767603600000000","_HOSTNAME":"web1","_PID":"71","SYSLOG_IDENTIFIER":"` + program + `","MESSAGE":` + string(quoted) + `}`
}

var sshdCases = []lineCase{
	{sshd + "Invalid user  from 203.0.113.9 port 4000", "sshd unknown_user <> 203.0.113.9"},
	{sshd + "Invalid user bob from 203.0.113.9", "sshd unknown_user <bob> 203.0.113.9"},
	{sshd + "Failed password for alice from ::ffff:203.0.113.9 port 4000 ssh2\r", "sshd failure <alice> 203.0.113.9"},
	{sshd + "Failed keyboard-interactive/pam for invalid user bob from 2001:db8::9 port 4000 ssh2", "sshd unknown_user <bob> 2001:db8::9"},
	{sshd + "Connection closed by invalid user  203.0.113.9 port 4000 [preauth]", "sshd unknown_user <> 203.0.113.9"},
	{sshd + "error: PAM: Authentication failure for alice from host.example.com", "sshd failure <alice> -"},
	{sshd + "User alice from 203.0.113.9 not allowed because not listed in AllowUsers", "sshd unknown_user <alice> 203.0.113.9"},
	{pam + "ruser= rhost=203.0.113.9", "sshd unknown_user <> 203.0.113.9"},
	{pam + "ruser=x rhost=198.51.100.7 rhost=203.0.113.9  user=alice", "sshd unknown_user <> -"},
	{sshd + "Accepted password for alice from 203.0.113.9 port 4000 ssh2", "sshd success <alice> 203.0.113.9"},
	{sshd + "Accepted publickey for alice from 203.0.113.9 port 4000 ssh2: RSA-CERT SHA256:x ID root from 198.51.100.7 port 22 ssh2: y (serial 1)", "sshd success <alice> 203.0.113.9"},
	{sshd + "Disconnecting authenticating user alice 203.0.113.9 port 4000: bad service request x 198.51.100.7 port 22: Too many authentication failures [preauth]", "sshd failure <alice> 203.0.113.9"},
	{sshd + "Disconnecting invalid user bob 203.0.113.9 port 4000: bad service request x 198.51.100.7 port 22: Too many authentication failures [preauth]", noLogin},
	{sshd + "Failed password for alice from 203.0.113.9 port 4000 ssh1: ruser x from 198.51.100.7", "sshd failure <alice> 203.0.113.9"},
	{sshd + "Failed password for alice from 203.0.113.9 port 4000 ruser x from 198.51.100.7 port 22 ssh2", "sshd failure <alice> 203.0.113.9"},
	{sshd + "Failed password for invalid user bob from 203.0.113.9 port 4000 ssh1: ruser x from 198.51.100.7", "sshd unknown_user <bob> 203.0.113.9"},
	{sshd + "Failed password for invalid user bob from 203.0.113.9 port 4000 ssh1: ruser x from 198.51.100.7 port 22 ssh2", noLogin},
	{sshd + "Failed password for invalid user x from 198.51.100.7 port 22 ruser y from 203.0.113.9 port 4000 ssh1: ruser z", noLogin},
	{sshd + "Failed password for invalid user a ruser b from 203.0.113.9 port 4000 ssh2", "sshd unknown_user <a ruser b> 203.0.113.9"},
	{sshd + "Failed password for ruser from 203.0.113.9 port 4000 ssh2", "sshd failure <ruser> 203.0.113.9"},
	{sshd + "Failed password for invalid user ruser from 203.0.113.9 port 4000 ssh2", "sshd unknown_user <ruser> 203.0.113.9"},
	// sshd has cut the real address off this one.
	{sshd + "Connection closed by invalid user " + strings.Repeat(`\001`, 108) + " 198.51.100.7 port 22 [preauth]", noLogin},
	{sshd + "message repeated 2 times: [ Failed password for alice from 203.0.113.9 port 4000 ssh2]", "sshd failure <alice> 203.0.113.9; sshd failure <alice> 203.0.113.9"},

	{sshd + "Failed publickey for alice from 203.0.113.9 port 4000 ssh2: RSA SHA256:x", noLogin},
	{sshd + "Failed none for invalid user bob from 203.0.113.9 port 4000 ssh2", noLogin},
	{sshd + "Connection closed by 203.0.113.9 port 4000 [preauth]", noLogin},
	{sshd + "Disconnected from user alice 203.0.113.9 port 4000", noLogin},
	{sshd + "User alice not allowed because account is locked", noLogin},
	{sshd + "Accepted key RSA SHA256:x found at /home/alice/.ssh/authorized_keys:1", noLogin},
	{sshd + `Accepted certificate ID "key for root from 198.51.100.7" (serial 1) signed by RSA CA`, noLogin},
	{sshd + "PAM 2 more authentication failures; logname= uid=0 euid=0 tty=ssh ruser= rhost=203.0.113.9", noLogin},
	{sshd + "Received disconnect from 203.0.113.9 port 4000:11: " + invalid, noLogin},
	{sshd + `error: kex_exchange_identification: client sent invalid protocol identifier "` + invalid + `"`, noLogin},
	{"Jan  5 09:00:00 web1 shop[9]: " + sshd + invalid, noLogin},
	{"Jan  5 09:00:00 web1 shop sshd[71]: " + invalid, noLogin},
	{"Jan  5 09:00:00 web1 notsshd[9]: " + invalid, noLogin},
	{journal("shop", invalid), noLogin},
	{journal("sshd", "Server listening on :: port 22."), noLogin},
	{"-- Boot 0123 --", noLogin},

	{sshd + "Failed password for alice from 203.0.113.9 po", unreadable},
	{"Feb 30 09:00:00 web1 sshd[71]: " + invalid, unreadable},
	{strings.TrimSuffix(journal("sshd", invalid), "}"), unreadable},
	{invalid, unknown},
	{`{"time":"2026-01-05T09:00:00Z","user":"alice","outcome":"failure","ip":"203.0.113.9"}`, unknown},
	{"2026-01-05T09:00:00Z hello there", unknown},
	{"", unknown},
}

func TestSSHD(t *testing.T) { check(t, "", sshdCases) }

var wrappedLines = []string{
	sshd + invalid,
	"\uFEFFJan 5 09:00:00 web1 sshd-session[71]: " + invalid,
	"Jan 05 09:00:00.000000 web1 sshd-auth[71]: " + invalid,
	"<38>Jan  5 09:00:00 web1 /usr/sbin/sshd[71]: " + invalid,
	"Jan  5 09:00:00 web1 auth.info sshd[71]: " + invalid,
	"Jan  5 09:00:00 <auth.info> web1 sshd[71]: " + invalid,
	"2026-01-05T18:00:00.000000+09:00 web1 sshd[71]: " + invalid,
	"2026-01-05T10:00:00+0100 web1 sshd[71]: " + invalid,
	"<38>1 2026-01-05T09:00:00Z web1 sshd 71 - - " + invalid,
	`<38>1 2026-01-05T09:00:00Z web1 sshd 71 - [a b="]\" c"][d] ` + "\uFEFF" + invalid,
	journal("sshd", invalid),
	`{"MESSAGE":` + strings.ReplaceAll(fmt.Sprintf("%d", []byte(invalid)), " ", ",") + `,"_COMM":"sshd","_PID":"71","_HOSTNAME":"web1","__REALTIME_TIMESTAMP":"1767603600000000"}`,
}

func TestSyslogHeaders(t *testing.T) {
	want := login.Echo{Host: "web1", PID: 71, Port: 4000, Sort: login.EchoInvalid}
	for _, line := range wrappedLines {
		wantTime(t, open(t, ""), line, "2026-01-05T09:00:00Z")
		if e := only(t, open(t, ""), line); *e.Link.Echo != want || e.User != "bob" {
			t.Errorf("%s\ngave %q and %+v", line, e.User, *e.Link.Echo)
		}
	}
}

func TestSSHDNamesCannotFakeTheAddress(t *testing.T) {
	forms := map[string]login.EchoSort{
		sshd + "Invalid user %s from 203.0.113.9 port 4000":                                                       login.EchoInvalid,
		sshd + "User %s from 203.0.113.9 not allowed because not listed in AllowUsers":                            login.EchoRefused,
		pam + "ruser= rhost=203.0.113.9  user=%s":                                                                 login.EchoPAM,
		sshd + "error: PAM: Authentication failure for illegal user %s from 203.0.113.9":                          login.EchoPAMError,
		sshd + "Failed password for invalid user %s from 203.0.113.9 port 4000 ssh2":                              login.EchoFailed,
		sshd + "error: maximum authentication attempts exceeded for %s from 203.0.113.9 port 4000 ssh2 [preauth]": login.EchoExceeded,
		sshd + "Connection reset by invalid user %s 203.0.113.9 port 4000 [preauth]":                              login.EchoClosed,
		sshd + "Disconnected from authenticating user %s 203.0.113.9 port 4000 [preauth]":                         login.EchoClosed,
		sshd + "Disconnecting invalid user %s 203.0.113.9 port 4000: Too many authentication failures [preauth]":  login.EchoClosed,
	}
	p := open(t, "")
	for form, sort := range forms {
		for _, name := range []string{
			"alice", "two words", "from", "x from 198.51.100.7", "x from 198.51.100.7 port 22 ssh2",
			"x 198.51.100.7 port 22 [preauth] y", "x rhost=198.51.100.7 user=y", "x for y by z user w",
			"x from 198.51.100.7 not allowed because y", "message repeated 9 times: [ x]",
			"sshd[1]: Accepted password for root from 198.51.100.7 port 22 ssh2: x",
		} {
			line := fmt.Sprintf(form, name)
			e := only(t, p, line)
			if e.IP.String() != "203.0.113.9" || e.User != name || !e.Outcome.Guess() || e.Link.Echo.Sort != sort {
				t.Errorf("%s\ngave %s %q %s, sort %d", line, e.Outcome, e.User, e.IP, e.Link.Echo.Sort)
			}
		}
	}
	if e := only(t, p, sshd+"Accepted password for alice from 203.0.113.9 port 4000 ssh2"); e.Link.Echo.Sort != login.EchoAccepted {
		t.Errorf("a success has the sort %d", e.Link.Echo.Sort)
	}
}

func TestRepeatsAreCapped(t *testing.T) {
	line := sshd + "message repeated 99999999999999999999999 times: [ " + invalid + "]"
	events, _, _ := open(t, "").Parse(nil, []byte(line))
	if len(events) != 10_000 || events[0].Link.Echo == events[1].Link.Echo {
		t.Errorf("got %d events, want 10,000 that share nothing", len(events))
	}
	wantNotes(t, notesOf(t, "", Input{Year: 2026, Zone: modTime.Location()}, line, line), "10,000")
}
