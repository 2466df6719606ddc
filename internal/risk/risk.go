// Package risk holds the login gate's models. Like the rules, it uses no store and no
// clock. [Gate.Decide] answers a login from the account's [Profile] and [Budget], and from
// what is known of [Everyone]. Once the outcome is known, [Gate.Conclude] reports whether
// those records may learn from the login. All of the records are stored as JSON.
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

// DefaultConfig returns the default settings.
func DefaultConfig() Config {
	return Config{
		Model: "adaptive", Challenge: 30, MFA: 70, Deny: 80,
		LockDuration: 10 * time.Minute, FailureBudget: 10, BudgetWindow: time.Hour,
	}
}

// Validate checks the settings against each other.
func (c Config) Validate(check func(ok bool, key, format string, args ...any)) {
	check(c.Challenge <= c.MFA && c.MFA <= c.Deny, "risk.mfa", "must lie between risk.challenge and risk.deny")
}

// Gate decides on logins. It is safe for concurrent use.
type Gate struct {
	Config
	Allow, Proxies login.Networks
	// Site returns the URL of this server, which is never an outside referer.
	Site func() string
	// AssumePassed is for replaying a history in which nobody was asked for a second
	// factor: a right password that is asked for one, and has no result for it, counts as passed.
	AssumePassed bool
}

// Proof is the result of the honeypot.
type Proof int

// The results of the honeypot.
const (
	NotOffered Proof = iota // the form had none, so it is still to be passed
	Passed
	Unproven // no valid proof, or a filled hidden field: a person can do that
	Trapped  // only a bot does that
)

// Block says whether the IP address is on the block list, and who put it there.
type Block int

// The kinds of block.
const (
	NotBlocked Block = iota
	BlockedAutomatically
	BlockedManually
	BlockedAsSubnet // by a rule, for what its neighbours did
)

// BlockedFactor is the factor of the reason that a login from a blocked address gets.
const BlockedFactor = "blocked"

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
	// Now is the clock's time, or zero in a replay. A lock that holds now also holds for a
	// login from an application whose clock is behind.
	Now time.Time
}

// Result is a decision, and what the caller must do about it.
type Result struct {
	login.Decision
	Risky  bool // an unknown device scored in the deny band
	Locked bool // the risky login started a lock
}

// Decide answers a login, and takes a place in the failure budget for it.
func (g *Gate) Decide(profile *Profile, budget *Budget, all Everyone, r Request) Result {
	e := r.Event
	known := profile.Knows(e.Device)
	var result Result
	if g.Model == "points" {
		result.Reasons = g.points(profile, e)
	} else {
		result.Reasons = g.adaptive(profile, e, all)
	}
	if result.Reasons == nil {
		result.Reasons = []login.Reason{} // an empty list in JSON, not null
	}
	result.Score = sum(result.Reasons)
	if r.Campaign && !known {
		g.tighten(&result, g.Vouches(profile, e, all))
	}
	result.Action = g.band(result.Score)
	result.Abnormal = result.Action != login.Allow
	result.Challenged = result.Action == login.Challenge
	askFactor := r.HasFactor && g.Model != "points"
	result.Risky = result.Action == login.Deny && !known && !askFactor

	switch {
	case result.Action == login.Deny && !known && askFactor:
		result.override(login.AskMFA, "second_factor", "the account has a second factor, so it is asked for that and not refused")
	case result.Action == login.Deny && known:
		result.override(login.AskMFA, "device", "a known device is asked for a second factor, and not refused")
	case result.Challenged && r.Proof == Passed:
		result.override(login.Allow, "honeypot", "the honeypot was passed")
	case result.Challenged && r.Proof == Unproven:
		result.override(login.AskMFA, "honeypot", "the honeypot was not passed")
	}
	if r.RequireMFA {
		result.atLeastMFA("second_factor", "the account always asks an unknown device for a second factor")
	}
	if r.AskFirstLogin && !known && len(profile.Contexts) == 0 {
		result.atLeastMFA("first_login", "the account has no history to compare an unknown device with")
	}
	if !known && profile.distrusts(e.IP) {
		result.atLeastMFA("reset", "the account was recovered, and its earlier logins do not vouch for an unknown device")
	}
	if profile.Doubted {
		result.atLeastMFA("reset", "someone else has had the password, and no second factor has been passed since")
	}
	switch {
	case r.Block == BlockedAsSubnet:
		result.atLeastMFA("subnet", "the address is in a subnet that is blocked for guessing")
	case r.Block == BlockedAutomatically && known:
		result.atLeastMFA(BlockedFactor, "the address is blocked, but the device is known")
	case r.Block != NotBlocked:
		result.override(login.Deny, BlockedFactor, "the address is blocked")
	}
	if r.Proof == Trapped {
		result.override(login.Deny, "honeypot", "a bot touched the honeypot")
	}
	// A blocked address must not start locks, or it could still shut owners out.
	stoppedByBlock := r.Block != NotBlocked && r.Block != BlockedAsSubnet && result.Action == login.Deny
	if e.Named() && !stoppedByBlock {
		g.applyBudget(budget, r, budgetDevice(profile, e), &result)
	}
	return result
}

// Vouches reports whether the device or the address of e is one that only the
// account's owner has.
func (g *Gate) Vouches(profile *Profile, e *login.Event, all Everyone) bool {
	if profile.Knows(e.Device) {
		return true
	}
	address, _ := g.classifyAddress(profile, e, all)
	return address == ownAddress && !profile.distrusts(e.IP)
}

// campaignPoints is what a campaign adds to a score that is already in the mfa band.
const campaignPoints = 10

// tighten raises an unknown device's score during a campaign: to the challenge band at the
// account's own address, and to the mfa band elsewhere. It never raises one into the deny
// band, or a campaign would lock every account that it tries.
func (g *Gate) tighten(result *Result, atHome bool) {
	score := max(result.Score+campaignPoints, g.MFA)
	if atHome {
		score = max(result.Score, g.Challenge)
	}
	if points := min(score, g.Deny-1, 100) - result.Score; points > 0 {
		result.Score += points
		result.Reasons = append(result.Reasons, reason("campaign", points, "an unknown device during a credential-stuffing campaign"))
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

// override sets an action that the score alone would not give, and adds a reason of 0 points.
func (result *Result) override(action login.Action, factor, detail string) {
	result.Action = action
	result.Reasons = append(result.Reasons, login.Reason{Factor: factor, Detail: detail})
}

func (result *Result) atLeastMFA(factor, detail string) {
	if result.Action == login.Allow || result.Action == login.Challenge {
		result.override(login.AskMFA, factor, detail)
	}
}

// Conclude takes the outcome of a login that has a decision, and reports whether
// it is verified, and so may be learned. It may be called again when a second
// factor's result follows.
func (g *Gate) Conclude(profile *Profile, budget *Budget, e *login.Event) bool {
	if !e.Named() || e.Decision.Action == login.Deny {
		return false
	}
	if g.AssumePassed && e.Outcome == login.Success && e.Decision.Action == login.AskMFA && e.MFA == "" {
		e.MFA = login.MFAPassed
	}
	budget.finish(e, budgetDevice(profile, e), e.Outcome.Guess() || e.MFA == login.MFAFailed)
	return e.Outcome == login.Success && e.Decision.Cleared(e.MFA)
}
