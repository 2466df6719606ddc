package cloudtrail

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	aliceARN   = "arn:aws:iam::111122223333:user/staff/Alice"
	deployARN  = "arn:aws:iam::444455556666:role/ci/Deploy"
	sessionOfA = "arn:aws:sts::444455556666:assumed-role/Deploy/alice@example.com"

	alice     = `"userIdentity":{"type":"IAMUser","arn":"` + aliceARN + `","accountId":"111122223333","userName":"Alice"},`
	federated = `"userIdentity":{"type":"AssumedRole","arn":"` + sessionOfA + `","accountId":"444455556666",
		"sessionContext":{"sessionIssuer":{"type":"Role","arn":"` + deployARN + `","userName":"Deploy"}}},`
	token = `"userIdentity":{"type":"FederatedUser","arn":"arn:aws:sts::111122223333:federated-user/bob",
		"sessionContext":{"sessionIssuer":{"type":"IAMUser","arn":"` + aliceARN + `","userName":"Alice"}}},`
	asksDeploy = `"requestParameters":{"roleArn":"` + deployARN + `","roleSessionName":"alice@example.com"},`
	succeeded  = `"responseElements":{"ConsoleLogin":"Success"},"additionalEventData":{"MFAUsed":"No"},`
	failed     = `"responseElements":{"ConsoleLogin":"Failure"},"additionalEventData":{"MFAUsed":"Yes"},`
)

// made returns a record with the usual fields, which those in fields override.
func made(name, fields string) []byte {
	return []byte(`{"eventTime":"2026-01-05T09:00:00Z","eventID":"e1","sourceIPAddress":"203.0.113.9",` +
		`"recipientAccountId":"999988887777",` + fields + `"eventName":"` + name + `"}`)
}

func mustParse(t *testing.T, record []byte) login.Event {
	t.Helper()
	e, ok, err := Parse(record)
	if !ok || err != nil {
		t.Fatalf("Parse = %v, %v", ok, err)
	}
	return e
}

// describe returns kind, outcome, resource and account, then the other parts that are set.
func describe(e login.Event) string {
	s := fmt.Sprintf("%s %s %s @%s", e.Kind, e.Outcome, e.Resource(), e.Account)
	for _, part := range [][2]string{{"id", e.UserID}, {"mfa", string(e.MFA)}, {"arn", e.ARN}, {"to", e.TargetRole}, {"flow", e.Link.Workflow}} {
		if part[1] != "" {
			s += " " + part[0] + "=" + part[1]
		}
	}
	if e.Partial {
		s += " partial"
	}
	return s
}

var records = []struct{ name, event, fields, want string }{
	{"user signs in", consoleLogin, alice + succeeded, "console success iamuser/alice @111122223333 mfa=none arn=" + aliceARN},
	{"failure says nothing about MFA", consoleLogin, `"userIdentity":{"type":"IAMUser","userName":" Bob "},` + failed,
		"console failure iamuser/bob @999988887777"},
	{"name and account from the ARN", consoleLogin, `"userIdentity":{"type":"IAMUser","arn":"` + aliceARN + `"},` + failed,
		"console failure iamuser/alice @111122223333 arn=" + aliceARN},
	{"root with an alias", consoleLogin, `"userIdentity":{"type":"Root","accountId":"111122223333","userName":"shop"},` +
		`"responseElements":{"ConsoleLogin":"Success"},"additionalEventData":{"MFAUsed":"YES"},`,
		"console success root/111122223333 @111122223333 mfa=passed"},
	{"hidden name", consoleLogin, `"userIdentity":{"type":"IAMUser","userName":"HIDDEN_DUE_TO_SECURITY_REASONS"},` + failed,
		"console unknown_user  @999988887777"},
	{"empty name", consoleLogin, `"userIdentity":{"type":"IAMUser","userName":" "},` + failed, "console unknown_user  @999988887777"},
	{"refused by policy", consoleLogin, alice + failed + `"errorMessage":"Authorization denied because of a policy",`,
		"console denied iamuser/alice @111122223333 arn=" + aliceARN},
	{"no outcome", consoleLogin, alice + `"responseElements":null,"errorMessage":"Failed authentication",`,
		"console unknown iamuser/alice @111122223333 arn=" + aliceARN},
	{"federated", consoleLogin, federated + succeeded, "console success role/deploy/alice@example.com @444455556666 arn=" + sessionOfA},
	{"federation token", consoleLogin, token + succeeded, "console success iamuser/alice @111122223333 arn=" + aliceARN},
	{"failed token is not a guess", consoleLogin, token + failed, "console denied iamuser/alice @111122223333 arn=" + aliceARN},
	{"token with no issuer", consoleLogin, `"userIdentity":{"type":"FederatedUser","arn":"arn:aws:sts::111122223333:federated-user/bob"},` + succeeded,
		"console success iamuser/federated-user/bob @111122223333 id=federated-user/bob arn=arn:aws:sts::111122223333:federated-user/bob"},

	{"switch from a user", switchRole, `"userIdentity":{"type":"AssumedRole","arn":"` + sessionOfA + `"},` +
		`"responseElements":{"SwitchRole":"Success"},"additionalEventData":{"SwitchFrom":"` + aliceARN + `"},`,
		"role success iamuser/alice @111122223333 arn=" + aliceARN + " to=arn:aws:iam::444455556666:role/Deploy"},
	{"switch from a session", switchRole, `"userIdentity":{"type":"AssumedRole","arn":"arn:aws:sts::111122223333:assumed-role/Admin/x"},` +
		`"responseElements":{"SwitchRole":"Success"},"additionalEventData":{"SwitchFrom":"` + sessionOfA + `"},`,
		"role success role/deploy/alice@example.com @444455556666 arn=" + sessionOfA + " to=arn:aws:iam::111122223333:role/Admin"},
	{"failed switch", switchRole, alice + `"responseElements":{"SwitchRole":"Failure"},"additionalEventData":{"SwitchTo":"` + deployARN + `"},`,
		"role denied iamuser/alice @111122223333 arn=" + aliceARN + " to=" + deployARN},

	{"user assumes", assumeRole, alice + asksDeploy, "role success iamuser/alice @111122223333 arn=" + aliceARN + " to=" + deployARN},
	{"denied with no request", assumeRole, alice + `"requestParameters":null,"errorCode":"AccessDenied",` +
		`"errorMessage":"not authorized on resource: ` + deployARN + `",`,
		"role denied iamuser/alice @111122223333 arn=" + aliceARN + " to=" + deployARN},
	{"role assumes", assumeRole, federated, "role success role/deploy @444455556666 arn=" + deployARN},
	{"another account", assumeRole, `"userIdentity":{"type":"AWSAccount","accountId":"111122223333","principalId":"AIDA1"},` + asksDeploy,
		"role success role/deploy @444455556666 id=111122223333:AIDA1 arn=" + deployARN + " to=" + deployARN + " partial"},
	{"unknown caller", assumeRole, `"userIdentity":{"type":"Unknown"},` + asksDeploy,
		"role success role/deploy @444455556666 arn=" + deployARN + " to=" + deployARN},
	{"Identity Center caller", assumeRole, `"userIdentity":{"type":"IdentityCenterUser","onBehalfOf":{"userId":"u-1"}},` + asksDeploy,
		"role success ssouser/u-1 @999988887777 id=u-1 to=" + deployARN},
	{"SAML", assumeWithSAML, `"userIdentity":{"type":"SAMLUser","userName":"transient"},` + asksDeploy,
		"role success role/deploy/alice@example.com @444455556666 arn=" + deployARN + " to=" + deployARN},
	{"web identity", assumeWithWeb, `"userIdentity":{"type":"WebIdentityUser","userName":"repo:shop","identityProvider":"id.example.com"},` + asksDeploy,
		"role success role/deploy/alice@example.com @444455556666 id=id.example.com:repo:shop arn=" + deployARN + " to=" + deployARN},

	{"challenge", challenge, `"userIdentity":{"onBehalfOf":{"userId":"u-1"}},"additionalEventData":{"UserName":"Bob","AuthWorkflowID":"w"},`,
		"hint unknown ssouser/bob @999988887777 id=u-1 flow=w"},
	{"factor passed", verification, `"userIdentity":{"userName":"bob"},"serviceEventDetails":{"CredentialVerification":"Success"},`,
		"hint unknown ssouser/bob @999988887777"},
	{"nameless failure", verification, `"userIdentity":{"type":"Unknown","principalId":"111122223333"},` +
		`"additionalEventData":{"AuthWorkflowID":"w"},"serviceEventDetails":{"CredentialVerification":"Failure"},`,
		"identity_center failure  @999988887777 flow=w"},
	{"signed in", authentication, `"userIdentity":{"onBehalfOf":{"userId":"u-1"}},"serviceEventDetails":{"UserAuthentication":"Success"},`,
		"identity_center success ssouser/u-1 @999988887777 id=u-1"},

	{"masked challenge", challenge, `"additionalEventData":{"UserName":"HIDDEN_DUE_TO_SECURITY_REASONS","AuthWorkflowID":"w"},`, ""},
	{"starred challenge", challenge, `"userIdentity":{"userName":"***"},`, ""},
	{"MFA look-up", "CheckMfa", alice, ""},
	{"another service's event", assumeRole, alice + `"eventSource":"sso.amazonaws.com",`, ""},
	{"another event's shapes", "RunTask", `"responseElements":{"provider":[1]},"resources":7,`, ""},
	{"service", assumeRole, `"userIdentity":{"type":"AWSService"},` + asksDeploy, ""},
	{"invoked by a service", assumeRole, `"userIdentity":{"type":"IAMUser","userName":"bob","invokedBy":"ecs.amazonaws.com"},`, ""},
	{"from a service", assumeWithWeb, asksDeploy + `"sourceIPAddress":"eks.amazonaws.com.cn",`, ""},
	{"from inside AWS", assumeRole, alice + `"sourceIPAddress":"AWS Internal/3",`, ""},
}

func TestParse(t *testing.T) {
	for _, tt := range records {
		t.Run(tt.name, func(t *testing.T) {
			e, ok, err := Parse(made(tt.event, tt.fields))
			if err != nil || ok != (tt.want != "") {
				t.Fatalf("Parse = %v, %v", ok, err)
			}
			if ok && describe(e) != tt.want {
				t.Errorf("got  %s\nwant %s", describe(e), tt.want)
			}
		})
	}
}

func TestCommonFields(t *testing.T) {
	got := mustParse(t, made(consoleLogin, alice+succeeded+`"eventTime":"2026-01-05T18:00:00+09:00","awsRegion":"eu-west-1",`+
		`"sourceIPAddress":"::ffff:203.0.113.9","userAgent":"`+strings.Repeat("x", 2000)+`",`))
	want := login.Event{
		ID: login.Hash("cloudtrail", "e1"), EventID: "e1", Time: time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC),
		Kind: login.Console, Outcome: login.Success, MFA: login.MFANone, Method: login.Password, Region: "eu-west-1",
		Principal: login.Principal{Type: login.IAMUser, App: "aws", User: "Alice", ARN: aliceARN, Account: "111122223333"},
		IP:        netip.MustParseAddr("203.0.113.9"), UserAgent: strings.Repeat("x", 1024),
	}
	if got != want {
		t.Errorf("got  %#v\nwant %#v", got, want)
	}
	if e := mustParse(t, made(consoleLogin, alice+failed+`"sourceIPAddress":"AWS Internal",`)); e.IP.IsValid() {
		t.Errorf("a source that is not an address returned %s", e.IP)
	}
}

func TestIDs(t *testing.T) {
	shared := mustParse(t, made(assumeRole, alice+`"sharedEventID":"s1",`))
	if shared.ID != login.Hash("cloudtrail", "s1") || shared.AltID != login.Hash("cloudtrail", "e1") || shared.EventID != "e1" {
		t.Errorf("shared event has ids %q, %q, %q", shared.ID, shared.AltID, shared.EventID)
	}
	id := func(fields string) string {
		return mustParse(t, made(consoleLogin, alice+failed+`"eventID":"",`+fields)).ID
	}
	if id("") != id(` "eventVersion" : "1.11",`) {
		t.Error("one record without ids, written in two ways, has two ids")
	}
	for _, change := range []string{`"eventTime":"2026-01-05T09:00:01Z",`, `"sourceIPAddress":"192.0.2.1",`, succeeded, federated} {
		if id("") == id(change) {
			t.Errorf("%s does not change the id", change)
		}
	}
}

func TestKeys(t *testing.T) {
	key := func(name, fields string) string { e := mustParse(t, made(name, fields)); return e.Key() }
	if key(assumeWithSAML, asksDeploy) != key(consoleLogin, federated+succeeded) {
		t.Error("a SAML assumption and its console sign-in are two principals")
	}
	if key(assumeRole, federated) != key(assumeRole, strings.ReplaceAll(federated, "alice@", "bob@")) {
		t.Error("a role's session name makes another principal")
	}
	web := func(subject, session string) string {
		return key(assumeWithWeb, `"userIdentity":{"userName":"`+subject+`"},`+strings.ReplaceAll(asksDeploy, "alice@", session))
	}
	if web("s1", "a") != web("s1", "b") || web("s1", "a") == web("s2", "a") {
		t.Error("a web identity goes by its session name, not its subject")
	}
}

func TestErrorsNameTheCauseAndQuoteNoToken(t *testing.T) {
	const secret = `"responseElements":{"credentials":{"sessionToken":"SECRET"}},`
	for record, want := range map[string]string{
		string(made(assumeRole, secret+`"eventTime":"",`)):                     "eventTime is missing",
		string(made(assumeRole, secret+`"eventTime":"noon",`)):                 `eventTime "noon"`,
		string(made(assumeRole, secret+`"eventTime":"0001-01-01T00:00:00Z",`)): "outside the years",
		string(made(assumeRole, secret+`"userIdentity":"SECRET",`)):            "userIdentity is a JSON string",
		`{` + secret: "not valid JSON",
		`["SECRET"]`: "not an object",
	} {
		_, ok, err := Parse([]byte(record))
		if ok || err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("got %v, %v; want an error with %q", ok, err, want)
		}
	}
}

func TestWanted(t *testing.T) {
	long := []byte(strings.Repeat("Describe", 10))
	if Wanted(long) || Wanted([]byte("AssumeRoot")) || Wanted(nil) {
		t.Error("an event that is not a sign-in is wanted")
	}
	for _, tt := range records {
		if tt.want != "" && !Wanted([]byte(tt.event)) {
			t.Errorf("%s is not wanted", tt.event)
		}
	}
	if n := testing.AllocsPerRun(10, func() { Wanted(long) }); n != 0 {
		t.Errorf("Wanted allocates %v times", n)
	}
}

// checkClean checks an event for what the store relies on.
func checkClean(t *testing.T, e login.Event) {
	t.Helper()
	if _, err := json.Marshal(e); err != nil || len(e.ID) != 32 || e.App != "aws" || e.Outcome == "" || e.Time.Location() != time.UTC {
		t.Errorf("incomplete event %+v: %v", e, err)
	}
	for _, s := range []string{e.EventID, e.User, e.Session, e.UserID, e.ARN, e.Account, e.UserAgent, e.Region, e.TargetRole, e.Link.Workflow} {
		if len(s) > login.MaxField || !utf8.ValidString(s) || strings.Contains(s, "\x00") {
			t.Errorf("unclean text %q", s)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, tt := range records {
		f.Add(made(tt.event, tt.fields))
	}
	f.Add(made(consoleLogin, `"userIdentity":{"type":"IAMUser","userName":"a\u0000\ud800"},`))
	f.Fuzz(func(t *testing.T, record []byte) {
		e, ok, err := Parse(record)
		if ok && err != nil {
			t.Errorf("both an event and %v", err)
		}
		if ok {
			checkClean(t, e)
		}
	})
}
