package login

// Action is what the login gate asks for.
type Action string

// The gate's answers, mildest first.
const (
	Allow     Action = "allow"
	Challenge Action = "challenge" // the honeypot must be passed
	AskMFA    Action = "mfa"
	Deny      Action = "deny"
)

// Decision is the gate's answer to a native event.
type Decision struct {
	Action Action `json:"action"`
	Score  int    `json:"score"`
	// Reasons add up to the score. A reason with no points explains why the action
	// differs from the one that the score alone would lead to.
	Reasons []Reason `json:"reasons"`
	// Abnormal is set when the score is too high for [Allow], and Challenged
	// when it is in the honeypot's band.
	Abnormal   bool `json:"abnormal"`
	Challenged bool `json:"challenged"`
	// Enforced is set when the application asked before it checked the password.
	// Otherwise this is only what the gate would have said.
	Enforced bool `json:"enforced"`
}

// Reason is one part of a decision.
type Reason struct {
	Factor string `json:"factor"`
	Points int    `json:"points"`
	Detail string `json:"detail"`
}

// Cleared reports whether a correct password, with that result of a second factor,
// satisfies the decision.
func (d *Decision) Cleared(mfa MFA) bool {
	return d.Action != Deny && mfa != MFAFailed && (d.Action != AskMFA || mfa == MFAPassed)
}
