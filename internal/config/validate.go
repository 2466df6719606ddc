package config

import (
	"fmt"
	"maps"
	"net"
	"net/mail"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/people"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
)

var (
	roleARN    = regexp.MustCompile(`^arn:aws[a-z-]*:iam::(\d{12}):role/[!-~]+$`)
	policyName = regexp.MustCompile(`^[\w+=,.@-]+$`)
	ipSet      = regexp.MustCompile(`^[\w-]+/[\w-]+$`)
)

// checker records a fault for a key if ok is false.
type checker = func(ok bool, key, format string, args ...any)

// validate finds the faults that a setting's type and tags cannot catch.
func (c *Config) validate(d *decoder) {
	check := func(ok bool, key, format string, args ...any) {
		if !ok {
			d.fault(key, "", format, args...)
		}
	}
	_, port, err := net.SplitHostPort(c.Listen)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	check(err == nil, "listen", "%q is not a host and port; write it like 127.0.0.1:8470", c.Listen)
	check(c.URL == "" || isWebURL(c.URL), "url", "write it like https://knockwatch.example.com")
	c.URL = strings.TrimRight(c.URL, "/")
	check((c.TLS.Cert == "") == (c.TLS.Key == ""), "tls.key", "tls.cert and tls.key are needed together")
	c.validateStore(check)
	c.validateAWS(check)
	c.Portal.Validate(c.URL, check)
	c.Risk.Validate(check)
	_, err = parseZone(c.TZ)
	check(err == nil, "tz", "%q is not a time zone; write it like Asia/Seoul, UTC or +09:00", c.TZ)
	for i, entry := range c.Logs {
		for _, err := range entry.Validate() {
			d.faults = append(d.faults, fmt.Sprintf("logs[%d].%v", i, err))
		}
	}
	c.validateResponses(check)
	c.validateNotices(check)
	c.validatePeople(check)
}

func (c *Config) validateResponses(check checker) {
	iam, waf := c.Respond.IAM, c.Respond.WAF
	// 119 leaves room, within IAM's 128, for the suffix of the sessions policy.
	check(policyName.MatchString(iam.PolicyName) && len(iam.PolicyName) <= 119, "respond.iam.policy_name",
		"use up to 119 letters, digits and +=,.@_-")
	for _, account := range slices.Sorted(maps.Keys(iam.Accounts)) {
		m := roleARN.FindStringSubmatch(iam.Accounts[account])
		check(m != nil && m[1] == account, "respond.iam.accounts."+account,
			"map a 12-digit account id to a role of that same account, like arn:aws:iam::111122223333:role/knockwatch")
	}
	for i, rule := range iam.Profiles {
		check(rule.Profile != "", fmt.Sprintf("respond.iam.profiles[%d].profile", i), "set it to spare_known or deny_all")
	}
	sets := waf.Sets()
	for i, set := range sets {
		key := "respond.waf.ipv4_sets"
		if i >= len(waf.IPv4Sets) {
			key = "respond.waf.ipv6_sets"
		}
		check(ipSet.MatchString(set), key, "%q is not NAME/ID; aws wafv2 list-ip-sets shows both", set)
		check(slices.Index(sets, set) == i, key, "%q is listed twice; a set holds one IP version", set)
	}
	check(waf.Mode != respond.Enforce || len(sets) > 0, "respond.waf.mode", "enforce needs respond.waf.ipv4_sets or ipv6_sets")
	check(c.IdentityCenter.RoleARN == "" || roleARN.MatchString(c.IdentityCenter.RoleARN), "identity_center.role_arn",
		"write it like arn:aws:iam::111122223333:role/knockwatch")
}

func (c *Config) validateNotices(check checker) {
	check(c.SMTP.Host == "" || isMailAddress(c.SMTP.From), "smtp.from", "needs an address, like knockwatch@example.com")
	check(c.SMTP.Password == "" || c.SMTP.Username != "", "smtp.username", "is needed with smtp.password")
	check(len(c.Notify.Mail.To) == 0 || c.SMTP.Host != "", "notify.mail.to", "needs smtp.host")
	for _, to := range c.Notify.Mail.To {
		check(isMailAddress(to), "notify.mail.to", "%q is not an email address", to)
	}
	hook := c.Notify.Webhook
	check(c.Notify.Slack.URL == "" || isWebURL(c.Notify.Slack.URL), "notify.slack.url", "needs a URL that begins with https://")
	check(hook.URL == "" || isWebURL(hook.URL), "notify.webhook.url", "needs a URL that begins with https:// or http://")
	check(hook.URL == "" || hook.Secret != "", "notify.webhook.secret", "is needed to sign the webhook; set it to a long random string")
}

func (c *Config) validatePeople(check checker) {
	check(c.Notify.OwnerWait <= notice.MaxOwnerWait, "notify.owner_wait", "can be at most 7d, which is how long the owner's link works")
	owners := map[login.Pattern]string{}
	for i, person := range c.People {
		key := fmt.Sprintf("people[%d]", i)
		check(people.IsAddress(person.Email), key+".email", "%q is not an email address; write it like alice@example.com", person.Email)
		check(len(person.Accounts) > 0, key+".accounts", "list the person's accounts, like [iamuser/alice, sshd/alice]")
		for _, account := range person.Accounts {
			other, listed := owners[account]
			check(!listed || strings.EqualFold(other, person.Email), key+".accounts", "%s already belongs to %s", account, other)
			owners[account] = person.Email
		}
	}
	for i, domain := range c.PeopleDomains {
		c.PeopleDomains[i] = strings.ToLower(domain)
		check(cookieDomain.MatchString(c.PeopleDomains[i]), "people_domains", "%q is not a domain; write it like example.com", domain)
	}
}

func isWebURL(s string) bool {
	u, err := url.Parse(s)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != ""
}

func isMailAddress(s string) bool {
	_, err := mail.ParseAddress(s)
	return err == nil
}

// Cautions lists warnings about settings that are valid but risky.
func (c *Config) Cautions() []string {
	var cautions []string
	add := func(applies bool, text string) {
		if applies {
			cautions = append(cautions, text)
		}
	}
	settings := c.Respond.IAM
	locks := settings.Mode == respond.Enforce
	add(settings.DeleteLoginProfile,
		"respond.iam.delete_login_profile cannot be undone: after each lock an admin must set a new password for the user")
	add(settings.DisableKeys, "respond.iam.disable_keys: the keys are enabled again only while Knockwatch is running")
	add(locks && len(settings.Protected) == 0, "respond.iam.protected is empty: list the users who must never be locked")
	add(locks && settings.Profile == iam.DenyAll,
		"respond.iam.profile is deny_all: anyone who knows a user's name can stop that user's work by guessing")
	add(c.IdentityCenter.StoreID != "" && c.SMTP.Host == "", "identity_center.store_id is set but smtp.host is not, so no user is mailed")
	add(c.API.Token != "" && len(c.API.Token) < 16, "api.token is short enough to guess; use 16 characters or more")
	add(c.Notify.Owners && c.URL == "", "notify.owners is set but url is not, so the owners' links work only on this machine")
	add(c.Notify.Owners && c.SMTP.Host == "", "notify.owners is set but smtp.host is not, so no question reaches an owner's inbox")
	add(c.Notify.WebhookMissesCases(), "the webhook is the only channel and gets no cases, so nobody is notified of a stolen password "+
		"or an owner's \"no\"; set notify.webhook.cases, notify.mail.to or notify.slack.url")
	add(c.Notify.Owners && !c.Notify.sendsCases(),
		"notify.owners is set but neither notify.mail.to nor notify.slack.url is, so an owner's \"no\" shows only in the log and the dashboard")
	return cautions
}
