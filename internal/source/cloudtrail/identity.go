package cloudtrail

import (
	"cmp"
	"regexp"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

// identity is a record's userIdentity.
type identity struct {
	Type, PrincipalID, ARN, AccountID, UserName string
	InvokedBy, IdentityProvider, AccessKeyID    string

	OnBehalfOf     struct{ UserID string }
	SessionContext struct {
		SessionIssuer struct{ Type, ARN, AccountID, UserName string }
	}
}

// principal returns who the identity is. The result has no name if the record has none.
func (id *identity) principal() login.Principal {
	p := parseARN(id.ARN).principal()
	p.Account = cmp.Or(id.AccountID, p.Account)
	issuer := &id.SessionContext.SessionIssuer
	switch {
	case id.Type == "Root": // its userName, if any, is the account's alias
		p = login.Principal{Type: login.Root, ARN: p.ARN, Account: p.Account}
	case id.Type == "IAMUser":
		p.Type, p.User = login.IAMUser, login.Name(cmp.Or(strings.TrimSpace(id.UserName), p.User))
	case id.Type == "AssumedRole":
		_, session, _ := strings.Cut(id.PrincipalID, ":")
		p.Type, p.Session = login.RoleUser, cmp.Or(p.Session, session)
		p.User = cmp.Or(login.Name(issuer.UserName), p.User, parseARN(issuer.ARN).name())
		p.Account = cmp.Or(p.Account, issuer.AccountID)
	case id.Type == "FederatedUser" && (issuer.Type == "IAMUser" || issuer.Type == "Root"):
		// Whoever holds the issuer's key can make such a token, under any name.
		owner := identity{Type: issuer.Type, ARN: issuer.ARN, UserName: issuer.UserName, AccountID: cmp.Or(issuer.AccountID, p.Account)}
		return owner.principal()
	case !p.Named() && login.Name(id.OnBehalfOf.UserID) != "":
		p.Type, p.User, p.UserID = login.SSOUser, login.Name(id.UserName), id.OnBehalfOf.UserID
	}
	return p
}

// apiMethod returns how the identity signed an API call, and the id of its access key
// if that is a long-term one. A temporary key's id changes with every session.
func (id *identity) apiMethod() (method login.Method, keyID string) {
	switch {
	case strings.HasPrefix(id.AccessKeyID, "AKIA"):
		return login.Key, id.AccessKeyID
	case strings.HasPrefix(id.AccessKeyID, "ASIA"), id.Type == "AssumedRole", id.Type == "FederatedUser":
		return login.Token, ""
	}
	return "", ""
}

// consoleMethod returns how the identity signs in to the console.
func (id *identity) consoleMethod() login.Method {
	switch id.Type {
	case "IAMUser", "Root":
		return login.Password
	case "AssumedRole", "FederatedUser", "SAMLUser", "WebIdentityUser", "IdentityCenterUser":
		return login.Federated
	}
	return ""
}

// These find ARNs inside other text. A name may hold a comma, but does not end in one.
var (
	roleARN    = regexp.MustCompile(`arn:[a-z-]+:iam::\d+:role/[\w+=,.@/-]*[\w+=.@-]`)
	sessionARN = regexp.MustCompile(`arn:[a-z-]+:sts::\d+:assumed-role/[\w+=,.@/-]*[\w+=.@-]`)
)

// arn is arn:PARTITION:SERVICE::ACCOUNT:KIND/PATH, where the path ends in a name.
type arn struct{ text, partition, account, kind, path string }

// parseARN sets only text if s is not an ARN.
func parseARN(s string) arn {
	a := arn{text: strings.TrimSpace(s)}
	if parts := strings.SplitN(a.text, ":", 6); len(parts) == 6 && parts[0] == "arn" {
		a.partition, a.account = parts[1], parts[4]
		a.kind, a.path, _ = strings.Cut(parts[5], "/")
	}
	return a
}

func (a arn) name() string { return a.path[strings.LastIndexByte(a.path, '/')+1:] }

func (a arn) principal() login.Principal {
	p := login.Principal{ARN: a.text, Account: a.account}
	switch a.kind {
	case "root":
		p.Type = login.Root
	case "user":
		p.Type, p.User = login.IAMUser, a.name()
	case "role":
		p.Type, p.User = login.RoleUser, a.name()
	case "assumed-role":
		p.Type = login.RoleUser
		p.User, p.Session, _ = strings.Cut(a.path, "/")
	case "federated-user": // User stays empty, because an IAM user of that name is someone else
		p.Type, p.UserID = login.IAMUser, a.kind+"/"+a.path
	}
	return p
}

// role returns the ARN of a session's role, without the path, which a session's ARN omits. It
// returns "" for other ARNs.
func (a arn) role() string {
	if a.kind != "assumed-role" {
		return ""
	}
	return "arn:" + a.partition + ":iam::" + a.account + ":role/" + a.principal().User
}
