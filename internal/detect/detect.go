// Package detect holds the rules. It knows no store and no clock: for each
// event, [Detector.Keys] names the state that the rules need, and
// [Detector.Observe] changes that state and returns findings.
//
// The state is made of intervals that come out the same in any order of
// arrival, so events up to [Lateness] late give the incidents that they would
// have given on time. The JSON of the state types is stored.
package detect

import (
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Lateness is how far behind the others an event may arrive and still be judged exactly.
const Lateness = time.Hour

// Detector applies the rules. It is safe for concurrent use.
type Detector struct {
	rules
	scope          string
	allow, proxies login.Networks
}

// New returns a detector for valid settings.
func New(c Config, allow, proxies login.Networks) *Detector {
	return &Detector{rules: newRules(c), scope: c.NewIP.Scope, allow: allow, proxies: proxies}
}

// State is the records that one event needs. Each is nil when its key is empty.
type State struct {
	Streak  *Streak
	History *History
	Known   *Known // the address, for this account
	Scoped  *Known // the address, in new_ip's scope; the same as Known when the keys are
	Address *Address

	// Mistype marks a failure on the account's own device, at an address that many accounts share.
	Mistype bool
	// Subject is that of the event's [Keys].
	Subject Subject
	// Room, if there is any, is where the findings are put.
	Room []Finding
}

// Subject is an event's account and client as keys spell them, and the
// account's resource name, worked out once.
type Subject struct{ account, client, resource string }

func subjectOf(e *login.Event) Subject { return Subject{e.Key(), clientOf(e), e.Resource()} }

// Key names a record, and says how long after its last use it still matters.
type Key struct {
	Name string
	Keep time.Duration
}

// Keys has a key for each part of [State] that an event needs.
type Keys struct {
	Streak, History, Known, Scoped, Address Key
	Subject                                 Subject
}

// keepHistory outlasts a yearly sign-in.
const keepHistory = 400 * duration.Day

// Keys tells which records e needs.
func (d *Detector) Keys(e *login.Event) Keys {
	guess, success := e.Outcome.Guess(), e.Outcome == login.Success
	k := Keys{Subject: subjectOf(e)}
	account, client := k.Subject.account, k.Subject.client
	if guess && d.judgesAddress(e) {
		k.Address = Key{"address/" + client, max(d.ipFailures.window, d.passwordSpray.window).duration()}
	}
	if !e.Named() || !guess && !success {
		return k
	}
	k.Streak = d.streakKey(&e.Principal, account)
	if !success && e.Kind != login.Console {
		return k
	}
	k.History = Key{HistoryKey(&e.Principal), max(keepHistory, max(d.newCountry.window, d.newDevice.window).duration())}
	keep := max(d.newIP.window, d.newIPAttempt.window, d.rootLogin.window).duration()
	if success {
		k.Known = Key{"known/" + account + "/" + client, keep}
	}
	if e.Kind != login.Native && d.judgesAddress(e) {
		switch d.scope {
		case "account":
			account = login.Hash(e.App, e.Account)
		case "global":
			account = "global"
		}
		k.Scoped = Key{"known/" + account + "/" + client, keep}
	}
	return k
}

// Observe applies every rule to e.
func (d *Detector) Observe(s State, e *login.Event) []Finding {
	o := d.observe(s, e)
	switch {
	case e.Outcome.Guess():
		o.addressFailure()
		o.accountFailure()
	case e.Outcome == login.Success && e.Named():
		o.success()
	}
	return o.findings
}

// ObserveNamed completes [Detector.Observe] for a failure that was first
// observed with no user and has one now.
func (d *Detector) ObserveNamed(s State, e *login.Event) []Finding {
	o := d.observe(s, e)
	o.accountFailure()
	return o.findings
}

// observation is one event on its way through the rules.
type observation struct {
	*Detector
	State
	e        *login.Event
	t        stamp
	findings []Finding
}

func (d *Detector) observe(s State, e *login.Event) observation {
	if s.Subject == (Subject{}) {
		s.Subject = subjectOf(e)
	}
	return observation{Detector: d, State: s, e: e, t: at(e.Time), findings: s.Room[:0]}
}

func (o *observation) accountFailure() {
	if !o.e.Named() {
		return
	}
	o.spray()
	o.streak(o.single(), o.addressMark())
	o.attemptFromNewAddress()
}

func (o *observation) success() {
	if !o.e.Verified() {
		o.arrive(!o.Known.knows(o.t, o.newIP.window))
		return
	}
	o.arrive(o.newAddress())
	o.consoleSignIn()
	// A proxy's place says nothing of the person behind it.
	if o.judgesAddress(o.e) && !o.proxies.Contains(o.e.IP) {
		o.country()
		o.travel()
	}
}

// judgesAddress reports whether e has an address that rules may hold against it.
func (d *Detector) judgesAddress(e *login.Event) bool {
	return e.IP.IsValid() && !d.allow.Contains(e.IP)
}

func clientOf(e *login.Event) string {
	if !e.IP.IsValid() {
		return ""
	}
	return login.FormatNetwork(login.Client(e.IP))
}

// single makes a run of just the event in hand.
func (o *observation) single(marks ...mark) *run {
	return &run{interval: instant(o.t), Count: 1, Opener: o.e.ID, Marks: marks}
}

func (o *observation) addressMark() mark {
	return mark{interval: instant(o.t), Label: o.Subject.client}
}

// raise gives the run an incident, unless it has one, with the event in hand as evidence.
func (o *observation) raise(rule *Rule, r *run) {
	if r.Incident == "" {
		r.Incident, r.Event = incident.NewID(rule.ID, o.e.ID, o.e.Time), o.e.ID
	}
}

// report adds the finding for a run that has an incident. A rule that is turned
// off keeps its state all the same, since other rules rest on it.
func (o *observation) report(rule *Rule, r *run, f Finding) {
	if rule.Enabled {
		f.Rule, f.IncidentID, f.AttemptID = rule, r.Incident, r.Event
		f.Count, f.First, f.Last = r.Count, r.First.time(), r.Last.time()
		o.findings = append(o.findings, f)
	}
}

// reportFirst reports a run whose incident is about its first event alone.
func (o *observation) reportFirst(rule *Rule, r *run, summary string) {
	if r.Incident == "" {
		r.Incident = incident.NewID(rule.ID, r.Opener, r.First.time())
	}
	o.report(rule, &run{interval: instant(r.First), Count: 1, Incident: r.Incident, Event: r.Opener}, Finding{Summary: summary})
}

func (o *observation) withdraw(rule *Rule, id, why string) {
	o.findings = append(o.findings, Finding{Rule: rule, IncidentID: id, Withdrawn: why})
}

// joined takes the results of [runs.add], and withdraws the absorbed incidents.
func (o *observation) joined(rule *Rule) func(*run, []string) *run {
	return func(r *run, absorbed []string) *run {
		for _, id := range absorbed {
			o.withdraw(rule, id, "a late event joined it to "+r.Incident)
		}
		return r
	}
}
