package simulate

import (
	"slices"

	"github.com/knockwatch/knockwatch/internal/login"
)

// The defences that are compared. The first two are values of risk.model.
const (
	Points     = "points"
	Adaptive   = "adaptive"
	NewBrowser = "new_browser" // ask for a second factor on every browser that the account has not used
)

// Answers counts the gate's answers to right passwords for accounts with a history.
type Answers struct {
	Logins    int `json:"logins"`
	Allow     int `json:"allow"`
	Challenge int `json:"challenge"`
	MFA       int `json:"mfa"`
	Deny      int `json:"deny"`
}

func (a *Answers) add(action login.Action) {
	a.Logins++
	switch action {
	case login.Allow:
		a.Allow++
	case login.Challenge:
		a.Challenge++
	case login.AskMFA:
		a.MFA++
	case login.Deny:
		a.Deny++
	}
}

func (a Answers) share(n int) float64 { return float64(n) / float64(max(a.Logins, 1)) }

// Stopped is the share that got mfa or deny. A challenge does not stop a real browser.
func (a Answers) Stopped() float64 { return a.share(a.MFA + a.Deny) }

// Denied is the share that got deny.
func (a Answers) Denied() float64 { return a.share(a.Deny) }

// Noticed is the share that got anything but allow.
func (a Answers) Noticed() float64 { return a.share(a.Logins - a.Allow) }

// Attacked is the gate's answers to one kind of attacker.
type Attacked struct {
	Attacker
	Answers
}

// Score is how one defence did.
type Score struct {
	Defence   string     `json:"defence"`
	Owners    Answers    `json:"owners"`
	Attackers []Attacked `json:"attackers,omitempty"`
}

// NewScore returns a score with a place for each kind of attacker.
func NewScore(defence string) *Score {
	s := &Score{Defence: defence}
	for _, kind := range kinds {
		s.Attackers = append(s.Attackers, Attacked{Attacker: Attacker{kind, true}}, Attacked{Attacker: Attacker{kind, false}})
	}
	return s
}

// Add counts the answer to a login, if it is one that counts.
func (s *Score) Add(l *Login, action login.Action) {
	if !l.Counted {
		return
	}
	if i := slices.IndexFunc(s.Attackers, func(a Attacked) bool { return a.Attacker == l.By }); i >= 0 {
		s.Attackers[i].add(action)
	} else {
		s.Owners.add(action)
	}
}

// browsers is the defence [NewBrowser]: the devices that each account has used.
type browsers map[string]map[string]bool

// answer decides on a right password. passes says whether a second factor would be passed.
func (b browsers) answer(account, device string, passes bool) login.Action {
	action := login.Allow
	if known := b[account]; known == nil {
		b[account] = map[string]bool{}
	} else if !known[device] {
		action = login.AskMFA
	}
	if device != "" && passes {
		b[account][device] = true
	}
	return action
}

func scoreNewBrowser(traffic []Login) *Score {
	score, known := NewScore(NewBrowser), browsers{}
	for i := range traffic {
		if l := &traffic[i]; l.Outcome == login.Success {
			score.Add(l, known.answer(l.User, l.Device, l.SecondFactor() == login.MFAPassed))
		}
	}
	return score
}
