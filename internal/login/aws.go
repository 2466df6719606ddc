package login

import (
	"regexp"
	"strings"
)

var awsAccountID = regexp.MustCompile(`^\d{12}$`)

// IsAWSAccountID reports whether s is the id of an AWS account.
func IsAWSAccountID(s string) bool { return awsAccountID.MatchString(s) }

// IAMPrincipal returns the IAM user with that name in an AWS account.
func IAMPrincipal(account, name string) Principal {
	return Principal{Type: IAMUser, App: "aws", Account: account, User: name}
}

// ResourceOwner returns a principal with the Type and App that a resource name implies.
func ResourceOwner(resource string) Principal {
	prefix, _, _ := strings.Cut(resource, "/")
	switch t := PrincipalType(prefix); t {
	case IAMUser, Root, RoleUser, SSOUser:
		return Principal{Type: t, App: "aws"}
	}
	return Principal{App: prefix}
}
