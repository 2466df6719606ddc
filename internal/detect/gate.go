package detect

import (
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
)

// The ids of the rules that turn the login gate's signals into incidents.
const (
	RiskyLogin = "risky_login"
	BotTrapped = "bot_trapped"
)

// Flags is the record of when the gate flagged one account or one client.
type Flags struct {
	Episodes Episodes `json:"runs"`
}

func riskyLogin() *Rule {
	key := func(o *Observation) Key { return Key{"risky/" + o.Account, o.Rule.Window} }
	return &Rule{
		ID:       RiskyLogin,
		Title:    "Login very unlike the owner's",
		Advice:   "If the password was right, have the owner change it.",
		Subject:  SubjectAccount,
		Settings: Settings{Enabled: true, Severity: incident.High, Notify: true, Window: time.Hour},
		Signal:   SignalRisky,
		Applies:  func(o *Observation) bool { return o.Event.Decision != nil },
		Needs:    []KeyFunc{key},
		Observe: func(o *Observation) {
			flags := Change[Flags](o, key(o))
			o.reportEvery(&flags.Episodes, fmt.Sprintf("A login very unlike the owner's (score %d) was tried", o.Event.Decision.Score))
		},
	}
}

func botTrapped() *Rule {
	key := func(o *Observation) Key { return Key{"trapped/" + o.Client, o.Rule.Window} }
	return &Rule{
		ID:       BotTrapped,
		Title:    "Bot caught in the honeypot",
		Advice:   "Nothing, unless the address is a proxy or an office that many people share.",
		Subject:  SubjectAddress,
		Response: incident.Block,
		Settings: Settings{Enabled: true, Severity: incident.Medium, Window: time.Hour},
		Signal:   SignalTrapped,
		Applies:  (*Observation).AddressCounts,
		Needs:    []KeyFunc{key},
		Observe: func(o *Observation) {
			flags := Change[Flags](o, key(o))
			o.reportEvery(&flags.Episodes, "A bot touched the login form's honeypot")
		},
	}
}
