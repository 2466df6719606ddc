// Package login defines sign-in events. Every source turns its log records
// into an [Event], using [Text], [ParseAddr] and [Hash] so that values are
// cleaned once, at the edge.
package login

import (
	"net/netip"
	"strconv"
	"time"
)

// Kind says what sort of sign-in an event is.
type Kind string

// The kinds of event.
const (
	Console        Kind = "console"         // ConsoleLogin
	Role           Kind = "role"            // SwitchRole and the AssumeRole calls
	IdentityCenter Kind = "identity_center" // an IAM Identity Center sign-in
	Log            Kind = "log"             // a line of sshd or of an application
	Native         Kind = "native"          // Knockwatch's own event format
	// Hint is not a sign-in. It supplies the user for events with the same
	// [Link.Workflow], or the IP address for those with the same [Link.Join].
	Hint Kind = "hint"
)

// AWS reports whether events of this kind come from CloudTrail.
func (k Kind) AWS() bool { return k == Console || k == Role || k == IdentityCenter }

// Outcome is how a sign-in ended.
type Outcome string

// The outcomes of a sign-in.
const (
	Success     Outcome = "success"
	Failure     Outcome = "failure"
	UnknownUser Outcome = "unknown_user"
	Denied      Outcome = "denied"  // refused by a policy, so no password was wrong
	Unknown     Outcome = "unknown" // the log record does not say
)

// Guess reports whether a wrong name or secret was tried.
func (o Outcome) Guess() bool { return o == Failure || o == UnknownUser }

// Failed reports whether the sign-in is known to have been refused.
func (o Outcome) Failed() bool { return o.Guess() || o == Denied }

// MFA is the result of a second factor. It is empty when the log record does not say.
type MFA string

// The results of a second factor.
const (
	MFAPassed MFA = "passed"
	MFAFailed MFA = "failed"
	MFANone   MFA = "none" // the log record says that none was used
)

// Method is the kind of credential that a sign-in used. It is empty when the source does not say.
type Method string

// The sign-in methods.
const (
	Password  Method = "password"
	Key       Method = "key" // an SSH key or certificate, or an AWS access key
	Passkey   Method = "passkey"
	Federated Method = "federated"
	Token     Method = "token"
)

// Valid reports whether m is one of the sign-in methods.
func (m Method) Valid() bool {
	return m == Password || m == Key || m == Passkey || m == Federated || m == Token
}

// Guessable reports whether the credential may be a password.
func (m Method) Guessable() bool { return m == "" || m == Password }

// Origin is where an event was read.
type Origin struct {
	File string `json:"file"`
	Line int    `json:"line,omitempty"`
}

// String returns "auth.log, line 12".
func (o Origin) String() string {
	if o.Line == 0 {
		return o.File
	}
	return o.File + ", line " + strconv.Itoa(o.Line)
}

// Event is one sign-in. Its JSON form is both how an attempt is stored and how
// the API shows it, so fields may be added but never renamed.
type Event struct {
	// ID is a [Hash] that is the same each time the same log record is read.
	ID string `json:"id"`
	// AltID is a second [Hash] under which a copy of the event may arrive.
	AltID string `json:"-"`
	// EventID is the id in the log record itself, if any.
	EventID string `json:"event_id,omitempty"`
	// Partial is set on a copy of an event that lacks details which another copy
	// may have. A full copy replaces it.
	Partial bool `json:"partial,omitempty"`
	// Incident is an incident id chosen by the event's sender. If the event leads
	// to a lock, the lock is recorded on that incident.
	Incident string `json:"-"`
	// Ahead is how far in the future a live event was dated, before its time was set to now.
	Ahead time.Duration `json:"-"`
	// FromAlarm is set if the event was read only because an alarm went off.
	FromAlarm bool `json:"-"`

	Time    time.Time `json:"time"` // in UTC
	Kind    Kind      `json:"kind"`
	Outcome Outcome   `json:"outcome"`
	Principal

	// IP is the zero value when the log record has no IP address.
	IP             netip.Addr `json:"ip,omitzero"`
	UserAgent      string     `json:"user_agent,omitempty"`
	Referer        string     `json:"referer,omitempty"`
	AcceptLanguage string     `json:"accept_language,omitempty"`
	Device         string     `json:"device,omitempty"` // see [DeviceID]
	MFA            MFA        `json:"mfa,omitempty"`
	Region         string     `json:"region,omitempty"`
	TargetRole     string     `json:"target_role,omitempty"` // the ARN of the role asked for

	Method     Method `json:"method,omitempty"`
	Host       string `json:"host,omitempty"`       // the machine that was signed in to
	Credential string `json:"credential,omitempty"` // a key's fingerprint or id, never a secret
	Origin     Origin `json:"origin,omitzero"`

	Place
	Agent

	// Decision is set on a native event once the login gate has seen it.
	Decision *Decision `json:"decision,omitempty"`
	Link     Link      `json:"link,omitzero"`
}

// DeviceID returns the hash under which an application's device id is stored, or "" for an empty id.
func DeviceID(raw string) string {
	raw = Text(raw)
	if raw == "" {
		return ""
	}
	return Hash("device", raw)
}

// Place is where an address is. Each field is zero when it is not known.
type Place struct {
	Country   string  `json:"country,omitempty"` // ISO 3166-1 alpha-2, upper case
	City      string  `json:"city,omitempty"`
	Latitude  float64 `json:"latitude,omitempty"`
	Longitude float64 `json:"longitude,omitempty"`
	ASN       uint32  `json:"asn,omitempty"`
	Network   string  `json:"network,omitempty"` // the name of the ASN's owner
	// Anonymous is true for a VPN, proxy, Tor exit or hosting provider. It is nil when
	// unknown, so that an explicit "false" in an event can override the lookup.
	Anonymous *bool `json:"anonymous,omitempty"`
	// Relay is set for a privacy relay, such as iCloud Private Relay. Many ordinary
	// people share its addresses, which keep their country but not their city.
	Relay bool `json:"relay,omitempty"`
}

// Located reports whether the place has coordinates.
func (p Place) Located() bool { return p.Latitude != 0 || p.Longitude != 0 }

// Anonymized reports whether the address is known to hide its user.
func (p Place) Anonymized() bool { return p.Anonymous != nil && *p.Anonymous }

// String returns "Seoul, KR", "KR" or "".
func (p Place) String() string {
	if p.City != "" && p.Country != "" {
		return p.City + ", " + p.Country
	}
	return p.City + p.Country
}

// Agent is a parsed user agent, in lower case. All of it is empty when there
// was none; a part that was not recognized is "other".
type Agent struct {
	Browser string `json:"browser,omitempty"`
	Version string `json:"browser_version,omitempty"` // the major version
	System  string `json:"system,omitempty"`
	Form    string `json:"form,omitempty"` // desktop, mobile, tablet, bot or other
}

// Summary returns "windows|chrome", or "" when there was no user agent.
func (a Agent) Summary() string {
	if a.System == "" && a.Browser == "" {
		return ""
	}
	return a.System + "|" + a.Browser
}

// Link connects an event to other log records about the same sign-in. At most one
// of its fields is set. Parsers only fill it in. The engine does the matching, so
// that it works across files, requests and restarts.
type Link struct {
	// Workflow is Identity Center's AuthWorkflowID.
	Workflow string `json:"workflow,omitempty"`
	Join     *Join  `json:"join,omitempty"`
	Echo     *Echo  `json:"echo,omitempty"`
}

// Join is set on an error line that has no address, and on the [Hint] made from
// an access line that could supply one.
type Join struct {
	Entry   string        `json:"entry"`             // the name of the logs entry
	Request string        `json:"request,omitempty"` // the request id, if the line has one
	User    string        `json:"user,omitempty"`    // the user id, if the line has one
	Window  time.Duration `json:"window"`            // how far apart lines joined by user may be
}

// Echo is set on an sshd log line that may repeat another: sshd logs one guess in
// several lines. Two lines of the same Sort are always two guesses. Lines of different
// sorts are one guess if they have the same host and address, and the same port and
// user where both lines have those.
type Echo struct {
	Host string   `json:"host,omitempty"`
	PID  int      `json:"pid,omitempty"`
	Port uint16   `json:"port,omitempty"`
	Sort EchoSort `json:"sort"`
}

// EchoSort is a type of line that sshd logs for a guess. The values are bits.
type EchoSort uint8

// The types of line, in the order in which sshd writes them.
const (
	EchoInvalid  EchoSort = 1 << iota // "Invalid user"
	EchoRefused                       // "User … not allowed because"
	EchoPAM                           // "pam_unix(sshd:auth): authentication failure"
	EchoPAMError                      // "error: PAM: Authentication failure"
	EchoFailed                        // "Failed password", "Failed keyboard-interactive"
	EchoExceeded                      // "maximum authentication attempts exceeded"
	EchoClosed                        // the connection ended while a user was authenticating
	EchoAccepted                      // "Accepted": not a guess, and it can show that an EchoPAM line was not one either
)
