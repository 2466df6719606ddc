package detect

import (
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Builtin returns Knockwatch's own rules with their default settings. Rules see an
// event in this order, so one that reads another's state must come after it.
func Builtin() Rules {
	return Rules{
		ipFailures(),
		passwordSpray(),
		consoleFailures(),
		identityCenterFailures(),
		accountFailures(),
		newIP(),
		slowGuessing(),
		subnetGuessing(),
		successAfterFailures(),
		newIPAttempt(),
		newDevice(),
		rootLogin(),
		consoleWithoutMFA(),
		newCountry(),
		impossibleTravel(),
		riskyLogin(),
		botTrapped(),
		stuffingCampaign(),
	}
}

// Rule is one thing to look for in events. It is built with its default
// settings, and package config then overwrites those that the operator has set.
type Rule struct {
	// ID is stored in incidents, and names the rule's settings: rules.<id>.
	ID string
	// Title is the event_type of the rule's incidents.
	Title string
	// Advice tells an operator what to do about an incident.
	Advice  string
	Subject Subject
	// Response is what the rule asks for besides a notice, if anything.
	Response incident.ActionKind
	// Verdict, if set, makes each incident a case by itself. Other incidents are
	// background unless a sign-in's case takes them in.
	Verdict cases.Verdict

	Settings
	// Options may point to a struct of settings that only this rule has. Its
	// fields are tagged as package config describes.
	Options any
	// ShortNames are further environment variables for the rule's settings.
	ShortNames []ShortName

	// Signal says when the rule runs. Most rules leave it at [SignalOutcome].
	Signal Signal
	// Applies reports whether the rule judges an event. It must not use stored state.
	Applies func(*Observation) bool
	// Needs lists the records that Observe uses, so that the engine can fetch those
	// of all rules in one request.
	Needs []KeyFunc
	// Observe updates the rule's records and reports findings. It also runs while
	// the rule is turned off, because other rules may read those records; its
	// findings are then dropped.
	Observe func(*Observation)
}

// Subject is what a rule's incidents are about.
type Subject int

// The subjects. The zero value is invalid, so every rule has to state one.
const (
	SubjectAccount     Subject = iota + 1 // who signed in or tried to, such as "sshd/alice"
	SubjectAddress                        // the client, such as "ip/203.0.113.9"
	SubjectCredential                     // a key or session, shown under its owner's name
	SubjectApplication                    // all accounts of an application, such as "shop/*"
	SubjectSubnet                         // the client's subnet, such as "ip/203.0.113.0/24"
)

// IsNetwork reports whether the subject is a client or a subnet.
func (s Subject) IsNetwork() bool { return s == SubjectAddress || s == SubjectSubnet }

// Signal is the reason why the rules are shown an event.
type Signal int

// The signals.
const (
	SignalOutcome Signal = iota // the sign-in has ended
	SignalRisky                 // the gate scored the login in its highest band
	SignalTrapped               // the client touched the login form's honeypot
)

// Settings are the keys under rules.<id> that rules have in common.
type Settings struct {
	Enabled  bool              `yaml:"enabled"`
	Severity incident.Severity `yaml:"severity"`
	Notify   bool              `yaml:"notify" explicit:"NotifyExplicit"`
	// NotifyExplicit reports whether the operator set Notify, even to its default.
	NotifyExplicit bool
	// Ignore lists the resources for which the rule raises no incident.
	Ignore login.Patterns `yaml:"ignore"`

	Window time.Duration `yaml:"window"`
	// Threshold has an upper limit because a rule stores a few times that many events.
	Threshold int `yaml:"threshold" max:"1000"`
	// Duration is how long the rule's first block lasts. A rule with none follows respond.block.duration.
	Duration time.Duration `yaml:"duration"`
	// RevokeSessions, if nil, follows respond.iam.revoke_sessions.
	RevokeSessions *bool `yaml:"revoke_sessions"`
}

// ShortName is an environment variable that the Lambda accepts for a setting.
// With a Unit such as "m", its value is a bare number of those units.
type ShortName struct{ Variable, Setting, Unit string }

// HasSetting reports whether a key of [Settings] means anything to the rule. A
// rule has a window, a threshold or a duration only if it has a default for it.
func (r *Rule) HasSetting(name string) bool {
	switch name {
	case "window":
		return r.Window > 0
	case "threshold":
		return r.Threshold > 0
	case "duration":
		return r.Duration > 0
	case "revoke_sessions":
		return r.Response == incident.RevokeSessions
	default:
		return true
	}
}

// Resource returns the resource of an incident whose evidence is e.
func (r *Rule) Resource(e *login.Event) string {
	switch r.Subject {
	case SubjectAddress:
		return "ip/" + clientOf(e)
	case SubjectSubnet:
		return "ip/" + login.Subnet(e.IP).String()
	case SubjectApplication:
		return e.App + "/*"
	default:
		return e.Resource()
	}
}

// Network returns what a block by the rule covers, for an event from addr.
func (r *Rule) Network(addr netip.Addr) netip.Prefix {
	if r.Subject == SubjectSubnet {
		return login.Subnet(addr)
	}
	return login.Client(addr)
}

// ignores reports whether the ignore setting covers an incident whose evidence is e.
func (r *Rule) ignores(e *login.Event) bool {
	return len(r.Ignore) > 0 && r.Ignore.Match(r.Resource(e))
}

// skipsAccount reports whether a rule that counts across accounts must leave e out
// of its count, because the ignore setting covers e's account.
func (r *Rule) skipsAccount(e *login.Event) bool {
	acrossAccounts := r.Subject.IsNetwork() || r.Subject == SubjectApplication
	return acrossAccounts && len(r.Ignore) > 0 && r.Ignore.Match(e.Resource())
}

func (r *Rule) window() micros { return span(r.Window) }

// Rules is a list of rules, in the order in which they see an event.
type Rules []*Rule

// Get returns the rule with that id. For an unknown id, such as that of an old
// incident whose rule is gone, it returns an empty rule that is turned off.
func (rs Rules) Get(id string) *Rule {
	i := slices.IndexFunc(rs, func(r *Rule) bool { return r.ID == id })
	if i < 0 {
		return &Rule{}
	}
	return rs[i]
}

// Advice returns the advice of the rule with that id, or "" for an unknown id.
func (rs Rules) Advice(id string) string { return rs.Get(id).Advice }
