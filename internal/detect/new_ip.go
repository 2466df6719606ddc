package detect

import (
	"fmt"
	"slices"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// The ids of the rules about IP addresses that an account has not used. The window
// of new_ip is also how long an address stays known for the other rules.
const (
	NewIP        = "new_ip"
	NewIPAttempt = "new_ip_attempt"
)

const (
	askOwnerAdvice = "Ask the owner whether it was them. Put offices and VPNs in the allow setting."
	knownEarlier   = "a sign-in that was read late had already made the address known"
)

// NewIPOptions holds the settings that only new_ip has.
type NewIPOptions struct {
	// Scope says whose successes make an address known.
	Scope string `yaml:"scope" oneof:"principal account global"`
}

func newIP() *Rule {
	return &Rule{
		ID:         NewIP,
		Title:      "Sign-in from a new IP address",
		Advice:     askOwnerAdvice,
		Subject:    SubjectAccount,
		Response:   incident.RevokeSessions,
		Settings:   Settings{Enabled: true, Severity: incident.High, Notify: true, Window: 30 * duration.Day},
		Options:    &NewIPOptions{Scope: "principal"},
		ShortNames: []ShortName{{"WINDOW_DAYS", "window", "d"}, {"SCOPE", "scope", ""}},
		Applies:    (*Observation).VerifiedSuccess,
		Needs:      []KeyFunc{knownKey, scopedKey, historyKey},
		Observe:    observeNewIP,
	}
}

func newIPAttempt() *Rule {
	return &Rule{
		ID:       NewIPAttempt,
		Title:    "Failed sign-in from a new IP address",
		Advice:   passwordAdvice,
		Subject:  SubjectAccount,
		Settings: Settings{Enabled: true, Severity: incident.Low, Window: duration.Day},
		Applies: func(o *Observation) bool {
			consoleFailure := o.Event.AtConsole() && o.AccountFailure()
			return (consoleFailure || o.VerifiedSuccess()) && canBeNewIP(o)
		},
		Needs:   []KeyFunc{scopedKey},
		Observe: observeNewIPAttempt,
	}
}

// Known is the record of what one client has done on one account or, with a wider
// new_ip scope, on all accounts in that scope.
type Known struct {
	Successes Episodes   `json:"successes,omitempty"`
	Attempts  episodesBy `json:"attempts,omitempty"` // console failures while the client was unknown, by account
	Root      Episodes   `json:"root,omitempty"`     // belongs to root_login
}

// canBeNewIP leaves out gated logins, since the gate scores their addresses itself.
func canBeNewIP(o *Observation) bool { return !o.Event.Gated() && o.AddressCounts() }

// knownKey is the key of the account's own [Known] record, which only successes use.
func knownKey(o *Observation) Key {
	if o.Event.Outcome != login.Success {
		return Key{}
	}
	return o.knownKeyOf(o.Account)
}

// scopedKey is the key of the [Known] record in new_ip's scope.
func scopedKey(o *Observation) Key {
	if !canBeNewIP(o) {
		return Key{}
	}
	switch o.RuleByID(NewIP).Options.(*NewIPOptions).Scope {
	case "account":
		return o.knownKeyOf(login.Hash(o.Event.App, o.Event.Account))
	case "global":
		return o.knownKeyOf("global")
	default:
		return o.knownKeyOf(o.Account)
	}
}

func (o *Observation) knownKeyOf(owner string) Key {
	keep := max(o.RuleByID(NewIP).Window, o.RuleByID(NewIPAttempt).Window, o.RuleByID(RootLogin).Window)
	return Key{"known/" + owner + "/" + o.Client, keep}
}

// knownFor is how long a success keeps its address known.
func (o *Observation) knownFor() micros { return o.RuleByID(NewIP).window() }

// isNew reports whether the event's client had no success within new_ip's window
// before the event. For a verified success, new_ip must have run first.
func (k *Known) isNew(o *Observation) bool {
	if o.Event.Verified() {
		return slices.ContainsFunc(k.Successes, func(ep *Episode) bool { return ep.FirstEvent == o.Event.ID })
	}
	window := o.knownFor()
	return !slices.ContainsFunc(k.Successes, func(ep *Episode) bool { return ep.First < o.time && o.time <= ep.Last+window })
}

func observeNewIP(o *Observation) {
	// Other rules need the account's own record whatever the scope, so it is always
	// updated. Incidents belong to the scope's record, which is often the same one.
	own, scoped := knownKey(o), scopedKey(o)
	successes := &Change[Known](o, own).Successes
	var ep *Episode
	if own == scoped {
		ep = o.Add(successes)
	} else {
		ep, _ = successes.add(o.asEpisode(), o.Rule.window())
	}
	if o.Event.IP.IsValid() {
		history := Change[History](o, historyKey(o))
		o.noteOwner(history)
		history.addClient(login.Client(o.Event.IP), ep.interval, o.Rule.window())
	}
	if !canBeNewIP(o) {
		return
	}
	if own != scoped {
		ep = o.Add(&Change[Known](o, scoped).Successes)
	}
	if ep.FirstEvent == o.Event.ID {
		o.reportFirst(ep, fmt.Sprintf("Signed in from %s, an address not seen in the last %s.",
			addressAndPlace(o.Event), duration.Format(o.Rule.Window)))
	}
}

// addressAndPlace returns text like "203.0.113.9 (Seoul, KR)".
func addressAndPlace(e *login.Event) string {
	if place := e.Place; place.String() != "" {
		return fmt.Sprintf("%s (%s)", e.IP, place)
	}
	return e.IP.String()
}

// maxAttemptSamples limits how many failures a late success can take off a count.
const maxAttemptSamples = 32

func observeNewIPAttempt(o *Observation) {
	known := Change[Known](o, scopedKey(o))
	if o.Event.Outcome == login.Success {
		o.excuseAttempts(known)
		return
	}
	// Failures of an ignored account are not stored, or excuseAttempts would report them.
	if !known.isNew(o) || o.Rule.ignores(o.Event) {
		return
	}
	ep := o.addBy(&known.Attempts, o.Account)
	ep.addSamples(sample{interval: instant(o.time)})
	if len(ep.Samples) > maxAttemptSamples {
		ep.Samples = slices.Delete(ep.Samples, 1, len(ep.Samples)-maxAttemptSamples+1)
	}
	o.Report(ep, o.attemptFinding(ep))
}

func (o *Observation) attemptFinding(ep *Episode) Finding {
	return Finding{Summary: describeFailures(ep) + " from " + o.Client + ", an address not seen in a successful one."}
}

// excuseAttempts handles a success that was read late. It made the address known, so
// the failures that followed it no longer count, for any account in the scope.
func (o *Observation) excuseAttempts(known *Known) {
	excused := func(s sample) bool { return o.time < s.First && s.First <= o.time+o.knownFor() }
	for _, account := range known.Attempts.values() {
		var kept Episodes
		for _, ep := range known.Attempts[account] {
			before := len(ep.Samples)
			ep.Samples = slices.DeleteFunc(ep.Samples, excused)
			if len(ep.Samples) == 0 {
				o.Withdraw(ep.Incident, knownEarlier)
				continue
			}
			if len(ep.Samples) < before {
				ep.Count -= before - len(ep.Samples)
				ep.interval = interval{ep.Samples[0].First, ep.Samples[len(ep.Samples)-1].Last}
				o.addFinding(ep, o.attemptFinding(ep))
			}
			kept = append(kept, ep)
		}
		known.Attempts[account] = kept
		if len(kept) == 0 {
			delete(known.Attempts, account)
		}
	}
}
