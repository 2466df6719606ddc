package applog

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// checkMethods wants "method/host/credential/mfa" for each line, in one stream.
func checkMethods(t *testing.T, settings string, cases []lineCase) {
	t.Helper()
	p := open(t, settings)
	for _, c := range cases {
		events, _, err := p.Parse(nil, []byte(c.line))
		got := noLogin
		for _, e := range events {
			got = fmt.Sprintf("%s/%s/%s/%s", e.Method, e.Host, e.Credential, e.MFA)
		}
		if got != c.want || err != nil {
			t.Errorf("%s\n got %s, %v\nwant %s", c.line, got, err, c.want)
		}
	}
}

const forAlice = " for alice from 203.0.113.9 port 4000 ssh2"

func TestSSHDMethods(t *testing.T) {
	checkMethods(t, "", []lineCase{
		{sshd + "Accepted password" + forAlice, "password/web1//"},
		{journal("sshd", "Accepted keyboard-interactive/pam"+forAlice), "password/web1//"},
		{sshd + "Accepted publickey" + forAlice + ": ED25519 SHA256:abc", "key/web1/SHA256:abc/"},
		{sshd + "Accepted publickey" + forAlice + ": RSA 0a:1b:2c", "key/web1/0a:1b:2c/"},
		{sshd + "Accepted publickey" + forAlice + ": RSA-CERT SHA256:abc ID x (serial 1) CA RSA SHA256:ca", "key/web1/CA SHA256:ca/"},
		{sshd + "Accepted publickey" + forAlice + ": RSA-CERT ID x (serial 1) CA RSA 0a:1b", "key/web1/CA 0a:1b/"},
		{sshd + "Accepted hostbased" + forAlice + `: RSA SHA256:abc, client user "a"`, "key/web1/SHA256:abc/"},
		{sshd + "Accepted gssapi-with-mic" + forAlice + ": alice@EXAMPLE.COM", "federated/web1//"},
		{sshd + "Failed password" + forAlice, "password/web1//"},
		{pam + "ruser= rhost=203.0.113.9  user=alice", "password/web1//"},
		{sshd + invalid, "/web1//"},
		{"Jan  5 09:00:00 sshd[71]: " + invalid, "///"},
		{sshd + "Connection closed by authenticating user alice 203.0.113.9 port 4000 [preauth]", "/web1//"},
	})
}

func TestSSHDSecondStep(t *testing.T) {
	const wrongCode = "error: PAM: Authentication failure for alice from 203.0.113.9"
	checkMethods(t, "", []lineCase{
		{sshd + "Postponed keyboard-interactive" + forAlice + " [preauth]", noLogin},
		{sshd + "Partial publickey" + forAlice + ": RSA SHA256:abc", noLogin},
		{sshd + wrongCode, "password/web1//"},

		{sshd + "Partial password" + forAlice, noLogin},
		{sshd + wrongCode, "password/web1//failed"},
		{strings.Replace(sshd, "71", "72", 1) + wrongCode, "password/web1//"},
		{strings.Replace(sshd, "web1", "web2", 1) + wrongCode, "password/web2//"},
		{sshd + "Connection closed by authenticating user alice 203.0.113.9 port 4000 [preauth]", "password/web1//failed"},
		{sshd + wrongCode, "password/web1//"},

		{sshd + "Partial password" + forAlice, noLogin},
		{sshd + "Accepted keyboard-interactive/pam" + forAlice, "password/web1//passed"},
		{sshd + "Failed password" + forAlice, "password/web1//"},
	})
}

func TestKeycloakMethods(t *testing.T) {
	const (
		success = keycloak + `type="LOGIN", realmId="r", userId="u", ipAddress="203.0.113.9"`
		wrong   = keycloak + quotedError + `"invalid_user_credentials"`
		oldForm = keycloak + plainError + "invalid_user_credentials"
	)
	checkMethods(t, "", []lineCase{
		{success, "///"},
		{success + `, grant_type="password"`, "password///"},
		{success + `, identity_provider="github", identity_provider_identity="a"`, "federated///"},
		{success + `, credential_type="webauthn-passwordless"`, "passkey///"},
		{success + `, credential_type="webauthn"`, "password///passed"},
		{success + `, redirect_uri="https://example.com/, identity_provider=\"x\""`, "///"},
		{wrong, "password///"},
		{wrong + `, selected_credential_id="c1"`, "password///failed"},
		{wrong + `, redirect_uri="https://example.com/, selected_credential_id=", code_id="1"`, "password///"},
		{oldForm + ", selected_credential_id=c1", "password///failed"},
		{oldForm + ", redirect_uri='https://example.com/', selected_credential_id=c1, x=', code_id=1", "password///"},
		{journal("kc.sh", notFound), "/web1//"},
		{`{"time":1767603600250,"type":"LOGIN","realmId":"r","ipAddress":"203.0.113.9","details":{"identity_provider":"x"}}`, "federated///"},
	})
}

func TestBasicAuthIsAPassword(t *testing.T) {
	checkMethods(t, "", []lineCase{
		{`2026/01/05 09:00:00 [error] 7#7: *1 user "alice": password mismatch, client: 203.0.113.9, server: a`, "password///"},
		{`[Mon Jan 05 09:00:00 2026] [auth_basic:error] [pid 7] [client 203.0.113.9:1] AH01618: user bob not found: /`, "password///"},
	})
}

func TestEntryMethods(t *testing.T) {
	const settings = `logs:
  - {name: shop, outcome: success, pattern: 'in by (?P<method>\S+) (?P<credential>\S+) from (?P<ip>\S+)$'}
  - {name: wiki, outcome: success, fields: {time: ts, ip: client, method: how, host: node, credential: key}}`
	const unknownMethod = "2026-01-05T09:00:00Z INFO auth: in by ldap - from 203.0.113.9"
	checkMethods(t, settings, []lineCase{
		{"Jan  5 09:00:00 web1 shop: in by Token t-1 from 203.0.113.9", "token/web1/t-1/"},
		{unknownMethod, "///"},
		{`{"ts":1767603600,"client":"203.0.113.9","how":"publickey","node":"n1","key":"k"}`, "key/n1/k/"},
	})
	wantNotes(t, notesOf(t, settings, Input{Zone: time.UTC}, unknownMethod), "counted with no method")
}
