package incident

import "time"

// ActionKind is a kind of response.
type ActionKind string

// The responses.
const (
	Lock               ActionKind = "lock"
	Unlock             ActionKind = "unlock"
	DisableKeys        ActionKind = "disable_keys"
	DeleteLoginProfile ActionKind = "delete_login_profile"
	RevokeSessions     ActionKind = "revoke_sessions"
	Block              ActionKind = "block" // the address is put on the stored list
	Unblock            ActionKind = "unblock"
	WAF                ActionKind = "waf"  // the block reaches AWS WAF
	Mail               ActionKind = "mail" // to the account's owner
	Notify             ActionKind = "notify"
)

// State is the progress of an action.
type State string

// An action goes from Triggered through Running to Succeeded or Failed, or it is Skipped.
const (
	Triggered State = "TRIGGERED"
	Running   State = "RUNNING"
	Succeeded State = "SUCCEEDED"
	Failed    State = "FAILED"
	Skipped   State = "SKIPPED"
)

// Enforcement says whether anything enforces a block for the service that was attacked.
type Enforcement string

// The levels of enforcement.
const (
	Enforced       Enforcement = "enforced"
	PartlyEnforced Enforcement = "partly_enforced" // somewhere, but perhaps not for that service
	NotEnforced    Enforcement = "not_enforced"
)

// Action is one response to an incident.
type Action struct {
	ID     string     `json:"id"`
	Kind   ActionKind `json:"kind"`
	Target string     `json:"target"`
	State  State      `json:"state"`
	// Detail says what the action does, as in "block 203.0.113.9 for 4h".
	Detail string `json:"detail,omitempty"`
	// Reason says why it was skipped, failed or is being tried again. For a block that
	// was made, it says where the block is enforced.
	Reason    string    `json:"reason,omitempty"`
	Until     time.Time `json:"until,omitzero"` // when a lock or block ends, or when retries of an email stop
	UpdatedAt time.Time `json:"updated_at"`
	// Enforcement is set on a block, as of when it was made.
	Enforcement Enforcement `json:"enforcement,omitempty"`
}

// Update is one message of a live feed: a new incident, or a change of one of
// its actions.
type Update struct {
	Time       int64      `json:"time"` // epoch milliseconds
	Source     string     `json:"source"`
	Type       string     `json:"type"`
	Resource   string     `json:"resource"`
	Severity   Severity   `json:"severity"`
	ARN        string     `json:"arn"`
	Meta       UpdateMeta `json:"meta"`
	IncidentID string     `json:"incident_id"`
	URL        string     `json:"url"`
	Action     *Action    `json:"action,omitempty"`
	// Cursor resumes the feed after this message.
	Cursor string `json:"cursor,omitempty"`
}

// UpdateMeta is the part of [Meta] that feeds carry.
type UpdateMeta struct {
	IP string `json:"ip"`
}

// Update returns the feed message for the incident as it was raised or, with an
// action, for that action's latest change.
func (i *Incident) Update(action *Action) Update {
	at := i.CreatedAt
	if action != nil {
		at = action.UpdatedAt
	}
	return Update{
		Time: at.UnixMilli(), Source: i.Source, Type: i.EventType, Resource: i.Resource,
		Severity: i.Severity, ARN: i.ARN, Meta: UpdateMeta{IP: i.Meta.IP},
		IncidentID: i.ID, URL: i.URL, Action: action,
	}
}
