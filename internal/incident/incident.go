// Package incident defines what Knockwatch finds and what it does about it. Start
// at [Incident]. The JSON forms here are stored and are part of the API, so
// fields may be added but never renamed.
package incident

import (
	"crypto/sha256"
	"encoding/hex"
	"time"
)

// Incident is one episode that a rule found.
type Incident struct {
	ID        string   `json:"incident_id"`
	Rule      string   `json:"rule"`
	EventType string   `json:"event_type"` // the rule's title
	Resource  string   `json:"resource"`
	ARN       string   `json:"arn"`
	Severity  Severity `json:"severity"`
	Status    Status   `json:"status"`
	Count     int      `json:"count"`
	Source    string   `json:"source"`
	Account   string   `json:"account"`
	Region    string   `json:"region"`
	// Summary says in one plain sentence what happened. It can hold users' text.
	Summary string   `json:"summary"`
	Meta    Meta     `json:"meta"`
	Actions []Action `json:"actions"`
	Note    string   `json:"note,omitempty"`
	// Withdrawn says why late events disproved the incident. Such an
	// incident is left out of lists, but its links keep working.
	Withdrawn string `json:"withdrawn,omitempty"`
	URL       string `json:"url"`
	// CaseID names the incident's case, and Background is set when it needs none.
	// An incident from a release without cases has neither.
	CaseID     string `json:"case_id,omitempty"`
	Background bool   `json:"background,omitempty"`

	// FirstSeen and LastSeen span the episode's events. CreatedAt is the time of
	// the event that raised it.
	FirstSeen time.Time `json:"first_seen"`
	LastSeen  time.Time `json:"last_seen"`
	CreatedAt time.Time `json:"created_at"`
	UpdatedAt time.Time `json:"updated_at"`
}

// Meta is the evidence. Addresses and Users are samples of an episode with
// many; the rest describes the event that raised the incident.
type Meta struct {
	IP         string   `json:"ip"`
	Device     Device   `json:"device"`
	AttemptID  string   `json:"attempt_id,omitempty"`
	User       string   `json:"user,omitempty"`
	Country    string   `json:"country,omitempty"`
	City       string   `json:"city,omitempty"`
	ASN        uint32   `json:"asn,omitempty"`
	Network    string   `json:"network,omitempty"`
	Anonymous  bool     `json:"anonymous,omitempty"`
	TargetRole string   `json:"target_role,omitempty"`
	Addresses  []string `json:"addresses,omitempty"`
	Users      []string `json:"users,omitempty"`
}

// Device is a user agent and its short form, such as "windows|chrome".
type Device struct {
	Summary string `json:"summary"`
	UA      string `json:"ua"`
}

// NewID derives an incident's id from its rule and from the event that raised
// it, so that reading a log again produces the same id. Ids sort by time.
func NewID(rule, eventID string, at time.Time) string {
	sum := sha256.Sum256([]byte(rule + "\x00" + eventID))
	return IDPrefix(at) + hex.EncodeToString(sum[:5])
}

// IDPrefix returns the common prefix of the ids of incidents created in that second.
func IDPrefix(at time.Time) string { return at.UTC().Format("inc-20060102-150405-") }

// Change is an operator's edit of an incident. A nil field is left as it is.
type Change struct {
	Status *Status `json:"status"`
	Note   *string `json:"note"`
}
