package cloudtrail

import (
	"cmp"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

func outcomeOf(result string) login.Outcome {
	switch {
	case strings.EqualFold(result, "Success"):
		return login.Success
	case strings.EqualFold(result, "Failure"):
		return login.Failure
	}
	return login.Unknown
}

func (r *record) console() login.Event {
	id := &r.UserIdentity
	e := login.Event{Kind: login.Console, Outcome: outcomeOf(r.ResponseElements.ConsoleLogin), Principal: id.principal()}
	e.Method = id.consoleMethod()
	// A federation token counts as the user who created it, but involves no password. MFAUsed does
	// not cover an identity provider's factors.
	token := id.Type == "FederatedUser"
	switch {
	case strings.HasPrefix(r.ErrorMessage, "Authorization denied because of"), e.Outcome == login.Failure && token:
		e.Outcome = login.Denied
	case e.Outcome == login.Failure && !e.Named():
		e.Outcome = login.UnknownUser
	case e.Outcome == login.Success && !token && (e.Type == login.IAMUser || e.Type == login.Root):
		switch strings.ToLower(r.AdditionalEventData.MFAUsed) {
		case "yes":
			e.MFA = login.MFAPassed
		case "no":
			e.MFA = login.MFANone
		}
	}
	return e
}

func (r *record) roleSwitch() login.Event {
	e := login.Event{
		Kind:       login.Role,
		Outcome:    outcomeOf(r.ResponseElements.SwitchRole),
		Principal:  r.UserIdentity.principal(),
		TargetRole: r.AdditionalEventData.SwitchTo,
		Method:     login.Token, // the console session
	}
	if e.Outcome == login.Failure || r.ErrorCode != "" {
		e.Outcome = login.Denied
	}
	// When SwitchFrom is present, userIdentity is the session that was switched to.
	from := parseARN(r.AdditionalEventData.SwitchFrom)
	if origin := from.principal(); origin.Named() && from.text != r.UserIdentity.ARN {
		e.Principal = origin
		e.TargetRole = cmp.Or(e.TargetRole, r.UserIdentity.SessionContext.SessionIssuer.ARN, parseARN(r.UserIdentity.ARN).role())
	}
	return e
}

func (r *record) roleAssumption() login.Event {
	id, response := &r.UserIdentity, &r.ResponseElements
	e := login.Event{Kind: login.Role, Outcome: login.Success, TargetRole: r.targetRole(), Method: login.Federated}
	if r.ErrorCode != "" || r.ErrorMessage != "" {
		e.Outcome = login.Denied
	}
	if r.EventName == assumeRole {
		e.Principal = id.principal()
		e.Method, e.Credential = id.apiMethod()
		if e.Session != "" { // the caller of that session chose its name freely
			e.Session, e.ARN = "", cmp.Or(id.SessionContext.SessionIssuer.ARN, parseARN(e.ARN).role())
		}
		if e.Named() || e.Type == login.IAMUser {
			return e
		}
	}

	// The caller has no name in this AWS account, so the role that it asked for is used.
	target, session := parseARN(e.TargetRole), parseARN(response.AssumedRoleUser.ARN)
	e.Principal = login.Principal{Type: login.RoleUser, User: target.name(), ARN: target.text, Account: target.account}
	if r.EventName == assumeRole {
		e.UserID = join(id.AccountID, login.Name(id.PrincipalID))
		e.Partial = id.Type == "AWSAccount"
		return e
	}
	e.Session = cmp.Or(r.RequestParameters.RoleSessionName, session.principal().Session)
	e.ARN = cmp.Or(session.text, e.ARN)
	if r.EventName == assumeWithWeb {
		e.UserID = login.Name(id.PrincipalID)
		if subject := cmp.Or(login.Name(id.UserName), response.SubjectFromWebIdentityToken); subject != "" {
			e.UserID = join(cmp.Or(id.IdentityProvider, response.Provider), subject)
		}
	}
	return e
}

// targetRole returns the role that was asked for. A denied call may have no request
// parameters, so other fields are tried too.
func (r *record) targetRole() string {
	if r.RequestParameters.RoleARN != "" {
		return r.RequestParameters.RoleARN
	}
	for _, resource := range r.Resources {
		if role := roleARN.FindString(resource.ARN); role != "" {
			return role
		}
	}
	_, refused, _ := strings.Cut(r.ErrorMessage, " on resource: ")
	return cmp.Or(roleARN.FindString(refused), parseARN(r.ResponseElements.AssumedRoleUser.ARN).role())
}

func (r *record) identityCenter() (login.Event, bool) {
	id := &r.UserIdentity
	e := login.Event{
		Kind: login.IdentityCenter,
		// principalId is left alone: it is the account's id, the same for everyone.
		Principal: login.Principal{
			Type:    login.SSOUser,
			User:    cmp.Or(login.Name(r.AdditionalEventData.UserName), login.Name(id.UserName)),
			UserID:  login.Name(id.OnBehalfOf.UserID),
			Account: id.AccountID,
		},
		Link: login.Link{Workflow: r.AdditionalEventData.AuthWorkflowID},
	}
	method, secondFactor := identityCenterMethod(r.AdditionalEventData.CredentialType)
	switch r.EventName {
	case authentication:
		e.Outcome = outcomeOf(r.ServiceEventDetails.UserAuthentication)
		e.Method = method
		if secondFactor {
			e.MFA = login.MFAPassed
		}
		return e, e.Outcome == login.Success
	case verification:
		e.Outcome = outcomeOf(r.ServiceEventDetails.CredentialVerification)
		e.Method = method // on a hint, this says that the step was passed
		if e.Outcome != login.Success {
			if secondFactor {
				e.MFA = login.MFAFailed
			}
			return e, e.Outcome == login.Failure
		}
	}
	e.Kind, e.Outcome = login.Hint, login.Unknown
	return e, e.Named()
}

// identityCenterMethod reads a CredentialType such as "PASSWORD,TOTP". Identity Center
// asks for TOTP and WebAuthn only after the right password. EMAIL_OTP alone proves
// nothing, because it is also the first step for a user who has no password yet.
func identityCenterMethod(credentialType string) (method login.Method, secondFactor bool) {
	types := strings.Split(strings.ReplaceAll(credentialType, " ", ""), ",")
	has := func(name string) bool { return slices.Contains(types, name) }
	secondFactor = has("TOTP") || has("RESYNC_TOTP") || has("WEBAUTHN") || (has("EMAIL_OTP") && has("PASSWORD"))
	switch {
	case has("EXTERNAL_IDP"):
		return login.Federated, secondFactor
	case has("PASSWORD"), secondFactor:
		return login.Password, secondFactor
	}
	return "", false
}

// join puts a colon between two parts of an id, if both are there.
func join(a, b string) string {
	if a == "" || b == "" {
		return a + b
	}
	return a + ":" + b
}
