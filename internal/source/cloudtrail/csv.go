package cloudtrail

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/knockwatch/knockwatch/internal/login"
)

// CSV reads the rows of one Event history export. It is safe for concurrent use.
type CSV struct {
	columns []string // the column titles, in lower case and with only their letters
}

// NewCSV reports whether header is that of an Event history export, old or new,
// with its columns in any order.
func NewCSV(header []string) (*CSV, bool) {
	c := &CSV{}
	for _, title := range header {
		c.columns = append(c.columns, strings.Map(func(r rune) rune {
			if !unicode.IsLetter(r) {
				return -1
			}
			return unicode.ToLower(r)
		}, title))
	}
	if !c.has("eventname") || !c.has("eventtime") || !c.has("username") {
		return nil, false
	}
	return c, true
}

func (c *CSV) has(column string) bool { return slices.Contains(c.columns, column) }

// Parse reads one row as [Parse] does a record. Every event is Partial, and only
// the AssumeRole calls and a refused SwitchRole have a known outcome.
func (c *CSV) Parse(row []string) (login.Event, bool, error) {
	if len(row) != len(c.columns) {
		return login.Event{}, false, fmt.Errorf("the row has %d cells but the header has %d", len(row), len(c.columns))
	}
	cell := func(column string) string {
		if i := slices.Index(c.columns, column); i >= 0 {
			return strings.TrimSpace(row[i])
		}
		return ""
	}
	r := record{
		EventName: cell("eventname"), EventSource: cell("eventsource"), EventTime: cell("eventtime"),
		EventID: cell("eventid"), RequestID: cell("requestid"), AwsRegion: cell("awsregion"),
		SourceIPAddress: cell("sourceipaddress"), UserAgent: cell("useragent"), ErrorCode: cell("errorcode"),
	}
	if !r.signIn() {
		return login.Event{}, false, nil
	}

	name := login.Name(cell("username"))
	e := login.Event{Kind: login.Console, Outcome: login.Unknown, Principal: login.Principal{Type: login.IAMUser, User: name}}
	if name == "root" {
		e.Principal = login.Principal{Type: login.Root}
	}
	switch r.EventName {
	case consoleLogin:
		if e.Type == login.Root { // any other name may be a federated session's
			e.Method = login.Password
		}
	case challenge:
		return login.Event{}, false, nil // the export has no workflow id to link its user name by
	case verification, authentication:
		e.Kind = login.IdentityCenter
		e.Principal = login.Principal{Type: login.SSOUser, User: name}
	case switchRole:
		e.Kind = login.Role
		e.Method = login.Token
		if r.ErrorCode != "" {
			e.Outcome = login.Denied
		}
	case assumeRole, assumeWithSAML, assumeWithWeb:
		e = r.exportedAssumption(e.Principal, cell("awsaccesskey"), cell("resources")+cell("resourcename"))
		if !c.has("errorcode") {
			e.Outcome = login.Unknown
		}
	}

	var err error
	if e.Time, err = parseTime(r.EventTime); err != nil {
		if spreadsheetTime.MatchString(r.EventTime) {
			err = fmt.Errorf("%.40q %s", r.EventTime, rewritten)
		}
		return login.Event{}, false, fmt.Errorf("%s: Event time %w", r.EventName, err)
	}
	if r.RecipientAccountID, err = repairAccount(cell("recipientaccountid")); err != nil {
		return login.Event{}, false, fmt.Errorf("%s: Recipient Account Id %w", r.EventName, err)
	}
	e.Partial = true
	return r.complete(e), true, nil
}

// exportedAssumption rebuilds an AssumeRole record from a CSV row, as far as it can, and
// parses it.
func (r *record) exportedAssumption(caller login.Principal, accessKey, resources string) login.Event {
	resources = strings.ReplaceAll(resources, ",arn:", " arn:")
	r.RequestParameters.RoleARN = roleARN.FindString(resources)
	r.ResponseElements.AssumedRoleUser.ARN = sessionARN.FindString(resources)
	switch {
	case r.EventName != assumeRole:
		r.UserIdentity.UserName = caller.User
	case caller.Type == login.Root:
		r.UserIdentity.Type = "Root"
	case caller.User == "", strings.HasPrefix(accessKey, "ASIA") && r.targetRole() != "":
		// With a temporary key the name may be a session's, which anyone can
		// choose, so it must not be mistaken for the IAM user of that name.
		r.UserIdentity.PrincipalID = caller.User
	default:
		r.UserIdentity = identity{Type: "IAMUser", UserName: caller.User}
	}
	r.UserIdentity.AccessKeyID = accessKey
	e := r.roleAssumption()
	if r.EventName == assumeWithSAML {
		e.Session = cmp.Or(e.Session, caller.User)
	}
	if !e.Named() {
		e.UserID = caller.User
	}
	return e
}

const rewritten = "was rewritten by a spreadsheet, which lost part of it; use the file as downloaded, or download it as JSON"

var (
	// spreadsheetTime matches a local date, a time without seconds and a day number.
	spreadsheetTime = regexp.MustCompile(`^(\d\d?[-/.]\d\d?[-/.]\d|\d{4}[-/.]\d\d?[-/.]\d\d?( \d\d?:\d\d)?$|\d{4}/|\d{5}([.,]\d+)?$|\d+:\d\d)`)
	scientific      = regexp.MustCompile(`^(\d)(?:[.,](\d+))?[eE]\+?(\d\d)$`)
	wholeNumber     = regexp.MustCompile(`^(\d{1,12}|\d{1,3}(?:[,. ]\d{3}){1,3})(?:[.,]00?)?$`)
)

// repairAccount restores an AWS account id that a spreadsheet has reformatted, if no digit was
// lost. Its errors are meant to follow the column's name.
func repairAccount(s string) (string, error) {
	var digits string
	if m := wholeNumber.FindStringSubmatch(s); m != nil {
		digits = strings.NewReplacer(",", "", ".", "", " ", "").Replace(m[1])
	} else if m := scientific.FindStringSubmatch(s); m != nil {
		if digits = m[1] + m[2]; len(digits) > 12 || m[3] != fmt.Sprintf("%02d", len(m[2])) {
			return "", fmt.Errorf("%.40q %s", s, rewritten)
		}
	} else {
		return s, nil
	}
	return strings.Repeat("0", 12-len(digits)) + digits, nil
}
