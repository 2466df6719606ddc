// Package cloudtrail finds the sign-ins among CloudTrail's records. Start at
// [Parse], which reads one bare record, and [NewCSV] for the console's Event
// history. Files, envelopes and encodings are handled by the caller.
package cloudtrail

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// The names of the events that belong to a sign-in.
const (
	consoleLogin   = "ConsoleLogin"
	switchRole     = "SwitchRole"
	assumeRole     = "AssumeRole"
	assumeWithSAML = "AssumeRoleWithSAML"
	assumeWithWeb  = "AssumeRoleWithWebIdentity"
	challenge      = "CredentialChallenge"
	verification   = "CredentialVerification"
	authentication = "UserAuthentication"
)

// The services that write those events, as the first label of eventSource.
const (
	signin = "signin"
	sts    = "sts"
)

// Wanted reports whether a record with this eventName can be a sign-in. It does
// not allocate.
func Wanted(eventName []byte) bool {
	return len(eventName) <= len(assumeWithWeb) && serviceOf(string(eventName)) != "" // a longer string would go on the heap
}

func serviceOf(eventName string) string {
	switch eventName {
	case consoleLogin, switchRole, challenge, verification, authentication:
		return signin
	case assumeRole, assumeWithSAML, assumeWithWeb:
		return sts
	}
	return ""
}

// record has only the fields that are used, so credentials are never decoded.
type record struct {
	EventName, EventSource, EventTime     string
	EventID, SharedEventID, RequestID     string
	AwsRegion, SourceIPAddress, UserAgent string
	ErrorCode, ErrorMessage               string
	RecipientAccountID                    string

	UserIdentity      identity
	Resources         [8]struct{ ARN string } // a sign-in names one or two; an array bounds the memory
	RequestParameters struct{ RoleARN, RoleSessionName string }
	ResponseElements  struct {
		ConsoleLogin, SwitchRole              string
		Provider, SubjectFromWebIdentityToken string
		AssumedRoleUser                       struct{ ARN string }
	}
	AdditionalEventData struct{ MFAUsed, SwitchFrom, SwitchTo, UserName, AuthWorkflowID, CredentialType string }
	ServiceEventDetails struct{ CredentialVerification, UserAuthentication string }
}

// Parse reads one record. It reports false, with no error, for a record that is not a sign-in
// or is an AWS service's own call. Errors name the bad field and never quote the record, which
// can hold a session token.
func Parse(data []byte) (e login.Event, ok bool, err error) {
	var r record
	err = json.Unmarshal(data, &r)
	mismatch, _ := errors.AsType[*json.UnmarshalTypeError](err)
	switch {
	case err != nil && mismatch == nil:
		return login.Event{}, false, fmt.Errorf("the record is not valid JSON: %w", err)
	case mismatch != nil && mismatch.Field == "":
		return login.Event{}, false, fmt.Errorf("the record is a JSON %s, not an object", mismatch.Value)
	case !r.signIn():
		// Other events may use the same field names with other types.
		return login.Event{}, false, nil
	case mismatch != nil:
		return login.Event{}, false, fmt.Errorf("%s: %s is a JSON %s, which CloudTrail does not write there",
			r.EventName, strings.ToLower(mismatch.Field[:1])+mismatch.Field[1:], mismatch.Value)
	}

	switch r.EventName {
	case consoleLogin:
		e = r.console()
	case switchRole:
		e = r.roleSwitch()
	case assumeRole, assumeWithSAML, assumeWithWeb:
		e = r.roleAssumption()
	default:
		if e, ok = r.identityCenter(); !ok {
			return login.Event{}, false, nil
		}
	}
	if e.Time, err = parseTime(r.EventTime); err != nil {
		return login.Event{}, false, fmt.Errorf("%s: eventTime %w", r.EventName, err)
	}
	return r.complete(e), true, nil
}

// signIn reports whether the record is a wanted event of the right service, and
// not one that AWS made on its own.
func (r *record) signIn() bool {
	service := serviceOf(r.EventName)
	source, _, _ := strings.Cut(r.EventSource, ".")
	if service == "" || (source != "" && source != service) || r.UserIdentity.Type == "AWSService" {
		return false
	}
	return service != sts || (!namesService(r.UserIdentity.InvokedBy) && !namesService(r.SourceIPAddress))
}

func namesService(s string) bool {
	return strings.HasPrefix(s, "AWS Internal") || strings.HasSuffix(s, ".aws.internal") ||
		strings.HasSuffix(strings.TrimSuffix(s, ".cn"), ".amazonaws.com")
}

// complete sets the fields that all sign-ins share, cleans the text fields and derives the id.
func (r *record) complete(e login.Event) login.Event {
	e.App = "aws"
	e.Account = cmp.Or(e.Account, r.RecipientAccountID)
	e.EventID = r.EventID
	e.Region = r.AwsRegion
	e.UserAgent = r.UserAgent
	e.IP, _ = login.ParseAddr(r.SourceIPAddress)
	for _, field := range []*string{
		&e.EventID, &e.User, &e.Session, &e.UserID, &e.ARN, &e.Account,
		&e.UserAgent, &e.Region, &e.TargetRole, &e.Link.Workflow, &e.Credential,
	} {
		*field = login.Text(*field)
	}

	// A call across accounts is logged in both, with one sharedEventID. Event
	// history's CSV has only the eventID, hence the second id.
	shared := login.Text(r.SharedEventID)
	switch {
	case shared != "":
		e.ID = login.Hash("cloudtrail", shared)
		if e.EventID != "" {
			e.AltID = login.Hash("cloudtrail", e.EventID)
		}
	case e.EventID != "":
		e.ID = login.Hash("cloudtrail", e.EventID)
	default:
		e.ID = login.Hash("cloudtrail", r.EventName, e.Time.Format(time.RFC3339Nano), string(e.Outcome), e.Key(),
			r.SourceIPAddress, e.UserAgent, e.Region, e.TargetRole, e.Link.Workflow, r.RequestID)
	}
	return e
}

// timeLayouts has CloudTrail's own layout first, then those of exports. A timestamp
// without a zone is UTC, as all of CloudTrail's are.
var timeLayouts = []string{
	time.RFC3339,
	"2006-01-02T15:04:05Z0700",
	"2006-01-02T15:04:05",
	"2006-01-02 15:04:05Z07:00",
	"2006-01-02 15:04:05 UTC",
	time.DateTime,
	"2006-01-02, 3:04:05 PM",
	"January 2, 2006, 15:04:05 (UTC-07:00)",
}

// parseTime's errors complete a sentence that starts with the field's name.
func parseTime(s string) (time.Time, error) {
	if s = strings.TrimSpace(s); s == "" {
		return time.Time{}, errors.New("is missing")
	}
	for _, layout := range timeLayouts {
		t, err := time.Parse(layout, s)
		if err != nil {
			continue
		}
		t = t.UTC()
		if t.Year() < 1990 || t.Year() > 9000 {
			return time.Time{}, fmt.Errorf("%.40q is outside the years 1990 to 9000", s)
		}
		return t, nil
	}
	return time.Time{}, fmt.Errorf("%.40q is not a timestamp like 2026-01-05T09:00:00Z", s)
}
