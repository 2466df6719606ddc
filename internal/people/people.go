// Package people knows who owns an account ([Directory]), and keeps the links with
// which owners answer "Was this you?" ([Questions]).
package people

import (
	"net/mail"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Person is one entry of the setting "people".
type Person struct {
	Email    string         `yaml:"email"`
	Accounts login.Patterns `yaml:"accounts"`
}

// Directory finds the owners of accounts from the settings alone.
type Directory struct {
	People []Person
	// Domains are those in which an account's name is its owner's email address. They are in lower case.
	Domains []string
	// PortalApp is the application whose account names are all email addresses.
	PortalApp string
}

// Person returns the email address, in lower case, of the account's owner if the
// settings name one, or else "". Accounts with the same result have the same owner.
func (d *Directory) Person(who *login.Principal) string {
	if len(d.People) > 0 {
		resource := who.Resource()
		for _, p := range d.People {
			if p.Accounts.Match(resource) {
				return strings.ToLower(p.Email)
			}
		}
	}
	_, domain, _ := strings.Cut(who.User, "@")
	if slices.Contains(d.Domains, strings.ToLower(domain)) && IsAddress(who.User) {
		return strings.ToLower(who.User)
	}
	return ""
}

// Email is [Directory.Person], but also knows the address of every portal account.
func (d *Directory) Email(who *login.Principal) string {
	if address := d.Person(who); address != "" {
		return address
	}
	if d.InPortal(who) && IsAddress(who.User) {
		return strings.ToLower(who.User)
	}
	return ""
}

// InPortal reports whether the account is one of the portal's.
func (d *Directory) InPortal(who *login.Principal) bool {
	return who.Type == "" && who.App == d.PortalApp
}

// IsAddress reports whether s is one plain email address, with no display name or comment.
func IsAddress(s string) bool {
	parsed, err := mail.ParseAddress(s)
	return err == nil && parsed.Address == s
}

var mailboxApps = []string{"m365", "google", "okta", "postfix", "dovecot", "exim"}

// OpensMailbox reports whether whoever is in the account can probably read its owner's mail.
func OpensMailbox(who *login.Principal) bool { return slices.Contains(mailboxApps, who.App) }
