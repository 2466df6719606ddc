// Package detect holds the rules. Start at [Rule] for what a rule is, and at
// [Observer.Observe] for how rules are run; address.go has two short examples.
//
// The package has no database and no clock. A rule reads and changes records
// through [State], which the engine implements on a transaction, and reports
// what it sees as a [Finding]. The JSON of those records is stored, so their
// fields may be added to but never renamed.
//
// Records are made of time intervals that come out the same in any order of
// arrival (see [Episode]). An event that is up to [Lateness] late therefore
// leads to the same incidents as it would have on time.
package detect

import (
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Lateness is how far behind the others an event may arrive and still be judged exactly.
const Lateness = time.Hour

// Detector is a list of rules with the networks that they treat specially. It is
// safe for concurrent use.
type Detector struct {
	rules          Rules
	allow, proxies login.Networks
}

// New returns a detector. It panics if a rule has no subject or shares its id with
// another, since both are mistakes in the code and not in the settings.
func New(rules Rules, allow, proxies login.Networks) *Detector {
	for _, rule := range rules {
		if rule.Subject == 0 || rules.Get(rule.ID) != rule {
			panic(fmt.Sprintf("detect: rule %q needs a subject and an id of its own", rule.ID))
		}
	}
	return &Detector{rules: rules, allow: allow, proxies: proxies}
}

// Rules returns the detector's rules, which the caller must not change.
func (d *Detector) Rules() Rules { return d.rules }

// Input is an event, and what the engine knows about it beyond its own fields.
type Input struct {
	Event  *login.Event
	Signal Signal
	// Mistype is set for a failure on the account's own device, at an IP address
	// that many accounts share.
	Mistype bool
	// NamedLate is set when the event was observed before with no user, and has
	// one now. The rules that judged it then do not see it again.
	NamedLate bool
	// Enrich, if set, looks an event's address up in the current address data.
	Enrich func(*login.Event)
	// Only, if set, chooses the rules that see the event.
	Only func(*Rule) bool
}

// Observer runs the rules on the records of one transaction. It is not safe for
// concurrent use.
type Observer struct{ current Observation }

// Observer returns an observer whose rules keep their records in state.
func (d *Detector) Observer(state State) *Observer {
	return &Observer{Observation{detector: d, state: state}}
}

// Keys lists the records that the rules will use for an event. The list can
// contain duplicates and empty strings.
func (ob *Observer) Keys(in Input) []string {
	o := ob.begin(in)
	var keys []string
	for _, rule := range o.detector.rules {
		if o.selects(rule) {
			for _, key := range rule.Needs {
				keys = append(keys, key(o).Name)
			}
		}
	}
	return keys
}

// Observe shows an event to every rule that applies to it. The findings are valid
// until the next call of one of the observer's methods.
func (ob *Observer) Observe(in Input) []Finding {
	o := ob.begin(in)
	for _, rule := range o.detector.rules {
		if o.selects(rule) {
			rule.Observe(o)
		}
	}
	return o.findings
}

func (ob *Observer) begin(in Input) *Observation {
	o, e := &ob.current, in.Event
	o.Input = in
	o.Account = e.Key()
	o.Client = clientOf(e)
	o.Resource = e.Resource()
	o.time = at(e.Time)
	o.findings = o.findings[:0]
	o.cached = cached{}
	return o
}

// Observation is one event as a rule sees it. A rule must not keep it.
type Observation struct {
	Input
	// Rule is the rule that is running, with the operator's settings.
	Rule *Rule
	// Account and Client are the event's principal and IP address as they are
	// written in keys. Client is empty if the event has no address.
	Account, Client string
	// Resource is the principal as incidents show it.
	Resource string

	detector *Detector
	state    State
	time     micros
	findings []Finding
	cached   cached
}

// cached holds what several rules need for one event, so that it is worked out once.
type cached struct {
	address *Address
	mistype bool // set with address
	streak  *Streak
	subnet  string
	owners  *Owners

	ownerKnown bool // whether ownerSince has been looked up
	ownerSince micros
	// firstSignIn is set by new_ip, for a success that makes its account an owner at its client.
	firstSignIn bool
}

// selects makes rule the running one, and reports whether it is to see the event.
func (o *Observation) selects(rule *Rule) bool {
	o.Rule = rule
	if rule.Observe == nil || rule.Signal != o.Signal || !rule.Applies(o) || rule.skipsAccount(o.Event) {
		return false
	}
	if o.Only != nil && !o.Only(rule) {
		return false
	}
	return !o.NamedLate || !rule.Applies(o.withoutUser())
}

func (o *Observation) withoutUser() *Observation {
	e := *o.Event
	e.User, e.UserID = "", ""
	unnamed := *o
	unnamed.Event = &e
	return &unnamed
}

// RuleByID returns another rule, for its settings.
func (o *Observation) RuleByID(id string) *Rule { return o.detector.rules.Get(id) }

// AddressCounts reports whether the event has an IP address that is not in the allow setting.
func (o *Observation) AddressCounts() bool {
	return o.Event.IP.IsValid() && !o.detector.allow.Contains(o.Event.IP)
}

// AccountFailure reports whether the event is a wrong guess at a named account.
func (o *Observation) AccountFailure() bool { return o.Event.Outcome.Guess() && o.Event.Named() }

// VerifiedSuccess reports whether a named account signed in and passed all that was asked of it.
func (o *Observation) VerifiedSuccess() bool { return o.Event.Verified() && o.Event.Named() }

func clientOf(e *login.Event) string {
	if !e.IP.IsValid() {
		return ""
	}
	return login.FormatNetwork(login.Client(e.IP))
}
