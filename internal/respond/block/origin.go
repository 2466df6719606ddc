package block

import (
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// awsApp is the app of all CloudTrail events.
const awsApp = "aws"

// Origin says which attack led to a block. A manual block has none.
type Origin struct {
	Rule string `json:"rule,omitempty"`
	// App and Host are the service that was attacked. Only some logs name a host.
	App  string `json:"app,omitempty"`
	Host string `json:"host,omitempty"`
	// Gate says that the attack came as native events or through the portal. Host
	// firewalls leave such a block to the login gate, which can spare known devices.
	Gate bool `json:"gate,omitempty"`
	// GateNotAsked says that the app only reported the sign-in afterwards, so the gate cannot stop it.
	GateNotAsked bool `json:"gate_not_asked,omitempty"`
}

func originOf(rule string, e *login.Event) Origin {
	asked := (e.Decision != nil && e.Decision.Enforced) || rule == detect.BotTrapped
	return Origin{Rule: rule, App: e.App, Host: e.Host, Gate: e.Gated(), GateNotAsked: e.Gated() && !asked}
}

// fillOrigin works out the origin of a block that was stored without one, from its incident.
// If the evidence is gone, only sshd is known not to be behind the gate.
func fillOrigin(tx *store.Tx, b *Block) {
	if b.Manual || b.Origin != (Origin{}) {
		return
	}
	b.Gate = true
	inc := tx.Incident(b.IncidentID)
	if inc == nil {
		return
	}
	b.Origin = Origin{Rule: inc.Rule, App: inc.Source, Gate: inc.Source != "sshd"}
	if inc.Meta.AttemptID == "" {
		return
	}
	if e := tx.Attempt(inc.Meta.AttemptID); e != nil {
		b.Origin = originOf(inc.Rule, e)
	}
}
