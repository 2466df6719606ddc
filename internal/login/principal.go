package login

import "strings"

// PrincipalType is the kind of AWS identity. It is empty for an application's user.
type PrincipalType string

// The AWS identities. Each value is the first part of its resource name.
const (
	IAMUser  PrincipalType = "iamuser"
	Root     PrincipalType = "root"
	RoleUser PrincipalType = "role"
	SSOUser  PrincipalType = "ssouser"
)

// Principal is who signed in, or tried to.
type Principal struct {
	Type PrincipalType `json:"principal_type,omitempty"`
	// App is the application in lower case, and "aws" for CloudTrail.
	App string `json:"app"`
	// User is the user's or role's name, trimmed but in the case it was written
	// in. It is empty when the name is hidden or missing, and for root.
	User string `json:"user,omitempty"`
	// Session is the session name of a federated sign-in to a role.
	Session string `json:"session,omitempty"`
	// UserID, where set, identifies a person more reliably than User and
	// Session do: an Identity Center user id, or whoever is behind a role.
	UserID  string `json:"user_id,omitempty"`
	ARN     string `json:"arn,omitempty"`
	Account string `json:"account,omitempty"` // the AWS account id
}

// Named reports whether the principal is an account that rules can count against.
func (p *Principal) Named() bool {
	return p.User != "" || p.UserID != "" || p.Type == Root
}

// Resource returns the name that incidents show, such as "iamuser/alice", or
// "" for a principal that is not named.
func (p *Principal) Resource() string {
	if !p.Named() {
		return ""
	}
	kind, name := string(p.Type), p.User
	if p.Type == "" {
		kind = p.App
	}
	switch {
	case p.Type == Root:
		name = p.Account
	case name == "":
		name = p.UserID
	case p.Session != "":
		name += "/" + p.Session
	}
	return strings.ToLower(kind + "/" + name)
}

// Key identifies the account in stored state. Unlike the resource name it keeps
// apart users of different AWS accounts, and an application called "iamuser".
func (p *Principal) Key() string {
	user, session := p.User, p.Session
	if p.UserID != "" {
		session = ""
		if p.Type == SSOUser {
			user = ""
		}
	}
	return Hash(string(p.Type), p.App, p.Account, strings.ToLower(user), strings.ToLower(session), p.UserID)
}
