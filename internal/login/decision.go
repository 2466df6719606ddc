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
	// Reasons add up to the score. One of no points tells why the action is not
	// the one that the score alone would give.
	Reasons []Reason `json:"reasons"`
	// Abnormal is set when the score is past the bound of [Allow], and Challenged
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

// Cleared reports whether a right password, with that second factor, did what
// the decision asked.
func (d *Decision) Cleared(mfa MFA) bool {
	return d.Action != Deny && mfa != MFAFailed && (d.Action != AskMFA || mfa == MFAPassed)
}
