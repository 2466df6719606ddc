package detect

import (
	"fmt"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Flags are the times that the login gate flagged one account or one client.
type Flags struct {
	Runs runs `json:"runs"`
}

// RiskyKey names the [Flags] of [Detector.Risky].
func (d *Detector) RiskyKey(e *login.Event) Key {
	return Key{"risky/" + e.Key(), d.riskyLogin.window.duration()}
}

// Risky is risky_login, for an event whose score was in the gate's highest band.
func (d *Detector) Risky(flags *Flags, e *login.Event) []Finding {
	o := d.observe(State{}, e)
	o.episode(d.riskyLogin, &flags.Runs, fmt.Sprintf("A login very unlike the owner's (score %d) was tried", e.Decision.Score))
	return o.findings
}

// TrappedKey names the [Flags] of [Detector.Trapped].
func (d *Detector) TrappedKey(e *login.Event) Key {
	return Key{"trapped/" + clientOf(e), d.botTrapped.window.duration()}
}

// Trapped is bot_trapped, for a client that touched the honeypot.
func (d *Detector) Trapped(flags *Flags, e *login.Event) []Finding {
	o := d.observe(State{}, e)
	if d.judgesAddress(e) {
		o.episode(d.botTrapped, &flags.Runs, "A bot touched the login form's honeypot")
	}
	return o.findings
}
