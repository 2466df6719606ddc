package cloudtrail

import (
	"fmt"
	"testing"
)

func TestMethodCredentialAndMFA(t *testing.T) {
	withKey := func(id string) string {
		return `"userIdentity":{"type":"IAMUser","userName":"alice","accessKeyId":"` + id + `"},` + asksDeploy
	}
	step := func(credentialType string) string {
		return `"additionalEventData":{"CredentialType":"` + credentialType + `"},` +
			`"serviceEventDetails":{"CredentialVerification":"Failure","UserAuthentication":"Success"},`
	}
	for _, c := range []struct{ event, fields, want string }{
		{consoleLogin, alice + failed, "failure password//"},
		{consoleLogin, `"userIdentity":{"type":"Root"},` + succeeded, "success password//none"},
		{consoleLogin, federated + succeeded, "success federated//"},
		{consoleLogin, token + succeeded, "success federated//"},
		{assumeWithSAML, asksDeploy, "success federated//"},
		{assumeWithWeb, asksDeploy, "success federated//"},
		{assumeRole, withKey("AKIAEXAMPLE"), "success key/AKIAEXAMPLE/"},
		{assumeRole, withKey("ASIAEXAMPLE"), "success token//"},
		{assumeRole, federated, "success token//"},
		{assumeRole, `"userIdentity":{"type":"AWSAccount"},` + asksDeploy, "success //"},
		{switchRole, alice + `"responseElements":{"SwitchRole":"Success"},`, "success token//"},
		{verification, step("PASSWORD"), "failure password//"},
		{verification, step("TOTP"), "failure password//failed"},
		{verification, step("RESYNC_TOTP"), "failure password//failed"},
		{verification, step("WEBAUTHN"), "failure password//failed"},
		{verification, step("EMAIL_OTP"), "failure //"},
		{verification, step("EXTERNAL_IDP"), "failure federated//"},
		{authentication, step("PASSWORD"), "success password//"},
		{authentication, step("PASSWORD,EMAIL_OTP"), "success password//passed"},
		{authentication, step("EXTERNAL_IDP"), "success federated//"},
	} {
		e := mustParse(t, made(c.event, c.fields))
		if got := fmt.Sprintf("%s %s/%s/%s", e.Outcome, e.Method, e.Credential, e.MFA); got != c.want {
			t.Errorf("%s %s\n got %s\nwant %s", c.event, c.fields, got, c.want)
		}
	}
}
