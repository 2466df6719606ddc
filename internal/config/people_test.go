package config

import (
	"strings"
	"testing"
)

func TestBadPeopleAndNoticeSettings(t *testing.T) {
	const alice = "{email: alice@example.com, accounts: [sshd/alice]}"
	for setting, want := range map[string]string{
		"PEOPLE=[{email: alice, accounts: [sshd/alice]}]":                         "people[0].email",
		"PEOPLE=[{email: 'Al <al@example.com>', accounts: [sshd/alice]}]":         "not an email address",
		"PEOPLE=[{email: alice@example.com}]":                                     "list the person's accounts",
		"PEOPLE=[{email: alice@example.com, accounts: [alice]}]":                  "not a resource",
		"PEOPLE=[" + alice + ", {email: bo@example.com, accounts: [SSHD/Alice]}]": "already belongs to alice@example.com",
		"PEOPLE_DOMAINS=@example.com":                                             "not a domain",
		"NOTIFY_OWNER_WAIT=8d":                                                    "at most 7d",
		"NOTIFY_BY=rule":                                                          "notify.by",
		"NOTIFY_DIGEST=monthly":                                                   "notify.digest",
	} {
		_, err := Load(Sources{Environ: []string{"KNOCKWATCH_" + setting}})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", setting, err, want)
		}
	}
}
