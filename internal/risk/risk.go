// Package risk is the judgement of the login gate. Like the rules, it knows no
// store and no clock: [Gate.Decide] reads an account's [Profile] and [Guard],
// and what is known of [Everyone]. Once the outcome is known, [Gate.Conclude]
// tells whether they may learn from it. The JSON of all of them is stored.
package risk

import (
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Config holds the settings under "risk".
type Config struct {
	Model string `yaml:"model" oneof:"adaptive points"`
	// The lowest score of each band.
	Challenge int `yaml:"challenge" max:"101"`
	MFA       int `yaml:"mfa" max:"101"`
	Deny      int `yaml:"deny" max:"101"`

	LockDuration  time.Duration `yaml:"lock_duration"`
	FailureBudget int           `yaml:"failure_budget" max:"100"`
	BudgetWindow  time.Duration `yaml:"budget_window"`
	Referers      []string      `yaml:"referers"`
}

// DefaultConfig returns the gate as it is with nothing configured.
func DefaultConfig() Config {
	return Config{
		Model: "adaptive", Challenge: 30, MFA: 70, Deny: 80,
		LockDuration: 10 * time.Minute, FailureBudget: 10, BudgetWindow: time.Hour,
	}
}

// Validate reports to check the faults that lie between settings.
func (c Config) Validate(check func(ok bool, key, format string, args ...any)) {
	check(c.Challenge <= c.MFA && c.MFA <= c.Deny, "risk.mfa", "must lie between risk.challenge and risk.deny")
}

// Gate decides on logins. It is safe for concurrent use.
type Gate struct {
	Config
	Allow, Proxies login.Networks
	// Site gives the URL of this server, which is never an outside referer.
	Site func() string
	// AssumePassed is for replaying a history in which nobody was asked for a second
	// factor: a right password that is asked for one, and tells of none, has passed it.
	AssumePassed bool
}

// Proof is what came of the honeypot.
type Proof int

// The results of the honeypot.
const (
	NotOffered Proof = iota // the form had none, so it is still to be passed
	Passed
	Unproven // no valid proof, or a filled hidden field: a person can do that
	Trapped  // only a bot does that
)

// Block is how the address stands on the list of blocks.
type Block int

// The sorts of block.
const (
	NotBlocked Block = iota
	BlockedAutomatically
	BlockedManually
)

// Request is one login, before its password is checked. Nothing in Decide looks
// at the event's outcome or second factor.
type Request struct {
	Event *login.Event
	Proof Proof
	Block Block
	// RequireMFA asks for a second factor whatever the score.
	RequireMFA bool
	// AskFirstLogin asks an unknown device for a second factor when the account has no history.
	AskFirstLogin bool
	// HasFactor says that the account has enrolled a second factor, such as TOTP. The
	// adaptive model then asks for it where the score alone would deny and lock.
	HasFactor bool
	// Campaign is set while the application is under a stuffing campaign.
	Campaign bool
}

// Verdict is a decision, and what follows from it beside the answer.
type Verdict struct {
	login.Decision
	Risky  bool // an unknown device scored in the highest band
	Locked bool // and that began a lock
}

// Decide answers a login, and takes a place in the failure budget for it.
func (g *Gate) Decide(profile *Profile, guard *Guard, all Everyone, r Request) Verdict {
	e, known := r.Event, profile.Knows(r.Event.Device)
	v := Verdict{Decision: login.Decision{Reasons: []login.Reason{}}}
	if g.Model == "points" {
		v.Reasons = append(v.Reasons, g.points(profile, e)...)
	} else {
		v.Reasons = append(v.Reasons, g.adaptive(profile, e, all)...)
	}
	v.Score = sum(v.Reasons)
	if r.Campaign && !known {
		g.tighten(&v, g.Vouches(profile, e, all))
	}
	v.Action = g.band(v.Score)
	v.Abnormal, v.Challenged = v.Action != login.Allow, v.Action == login.Challenge
	askFactor := r.HasFactor && g.Model != "points"
	v.Risky = v.Action == login.Deny && !known && !askFactor

	switch {
	case v.Action == login.Deny && !known && askFactor:
		v.turn(login.AskMFA, "second_factor", "the account has a second factor, so it is asked for that and not refused")
	case v.Action == login.Deny && known:
		v.turn(login.AskMFA, "device", "a known device is asked for a second factor, and not refused")
	case v.Challenged && r.Proof == Passed:
		v.turn(login.Allow, "honeypot", "the honeypot was passed")
	case v.Challenged && r.Proof == Unproven:
		v.turn(login.AskMFA, "honeypot", "the honeypot was not passed")
	}
	if r.RequireMFA {
		v.atLeastMFA("second_factor", "the account always asks an unknown device for a second factor")
	}
	if r.AskFirstLogin && !known && len(profile.Contexts) == 0 {
		v.atLeastMFA("first_login", "the account has no history to compare an unknown device with")
	}
	if !known && profile.distrusts(e.IP) {
		v.atLeastMFA("reset", "the account was recovered, and its earlier logins do not vouch for an unknown device")
	}
	if profile.Doubted {
		v.atLeastMFA("reset", "someone else has had the password, and no second factor has been passed since")
	}
	switch {
	case r.Block == BlockedAutomatically && known:
		v.atLeastMFA("blocked", "the address is blocked, but the device is known")
	case r.Block != NotBlocked:
		v.turn(login.Deny, "blocked", "the address is blocked")
	}
	if r.Proof == Trapped {
		v.turn(login.Deny, "honeypot", "a bot touched the honeypot")
	}
	if e.Named() {
		g.guard(guard, e, budgetOf(profile, e), &v)
	}
	return v
}

// Vouches reports whether the device or the address of e is one that only the
// account's owner has.
func (g *Gate) Vouches(profile *Profile, e *login.Event, all Everyone) bool {
	if profile.Knows(e.Device) {
		return true
	}
	address, _ := g.standing(profile, e, all)
	return address == ownAddress && !profile.distrusts(e.IP)
}

// campaignPoints is what a campaign adds when that keeps a login in its band.
const campaignPoints = 10

// tighten lifts an unknown device to the honeypot's band at the account's own
// address, and to the second factor's elsewhere. It lifts none into the highest
// band, or a campaign would lock every account that it tries.
func (g *Gate) tighten(v *Verdict, atHome bool) {
	score := max(v.Score+campaignPoints, g.MFA)
	if atHome {
		score = max(v.Score, g.Challenge)
	}
	if points := min(score, g.Deny-1, 100) - v.Score; points > 0 {
		v.Score, v.Reasons = v.Score+points, append(v.Reasons, reason("campaign", points, "an unknown device during a credential-stuffing campaign"))
	}
}

func (g *Gate) band(score int) login.Action {
	switch {
	case score >= g.Deny:
		return login.Deny
	case score >= g.MFA:
		return login.AskMFA
	case score >= g.Challenge:
		return login.Challenge
	default:
		return login.Allow
	}
}

func (v *Verdict) turn(action login.Action, factor, detail string) {
	v.Action, v.Reasons = action, append(v.Reasons, login.Reason{Factor: factor, Detail: detail})
}

func (v *Verdict) atLeastMFA(factor, detail string) {
	if v.Action == login.Allow || v.Action == login.Challenge {
		v.turn(login.AskMFA, factor, detail)
	}
}

// Conclude takes the outcome of a login that has a decision, and reports whether
// it is verified, and so may be learned. It may be called again when a second
// factor's result follows.
func (g *Gate) Conclude(profile *Profile, guard *Guard, e *login.Event) bool {
	if !e.Named() || e.Decision.Action == login.Deny {
		return false
	}
	if g.AssumePassed && e.Outcome == login.Success && e.Decision.Action == login.AskMFA && e.MFA == "" {
		e.MFA = login.MFAPassed
	}
	guard.settle(e, budgetOf(profile, e), e.Outcome.Guess() || e.MFA == login.MFAFailed)
	return e.Outcome == login.Success && e.Decision.Cleared(e.MFA)
}
