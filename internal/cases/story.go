package cases

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Setting is what the story of a case depends on beside the case itself.
type Setting struct {
	// URL is the server's address. Without one, a case has no link.
	URL string
	// PortalApp is the application whose accounts Knockwatch itself keeps.
	PortalApp string
	// DryRun is set for a scan, which carries out nothing and stores nothing.
	DryRun bool
	// Enforced, if set, says where a block of the address is enforced for that service, or returns "".
	Enforced func(addr netip.Addr, app, host string) string
}

// Describe tells the story of a case, given those of its incidents that could be read.
func (r *Record) Describe(incidents []incident.Incident, setting Setting) Case {
	c := Case{
		ID: r.ID, Verdict: r.Verdict(), Severity: r.Severity(), Status: r.Status,
		Title: r.Title(), Summary: r.summary(incidents),
		Resources: r.Resources(), Addresses: r.Addresses(), Incidents: r.Incidents(),
		Timeline: r.timeline(incidents, setting), NextSteps: r.nextSteps(setting),
		Note: r.Note, Withdrawn: r.Withdrawn, MergedInto: r.MergedInto,
		FirstSeen: r.Evidence[0].Time, Evidence: r.Evidence,
	}
	for _, e := range r.Evidence {
		if e.Began().Before(c.FirstSeen) {
			c.FirstSeen = e.Began()
		}
		c.LastSeen = later(c.LastSeen, e.Last())
		if inc := findIncident(incidents, e.ID); inc != nil {
			c.LastSeen = later(c.LastSeen, inc.LastSeen)
		}
	}
	if setting.URL != "" {
		c.URL = setting.URL + "/admin/cases/" + r.ID
	}
	return c
}

func findIncident(incidents []incident.Incident, id string) *incident.Incident {
	if i := slices.IndexFunc(incidents, func(inc incident.Incident) bool { return inc.ID == id }); i >= 0 {
		return &incidents[i]
	}
	return nil
}

// Name is what a story calls an account.
func Name(who *login.Principal) string {
	switch {
	case who.Type == login.Root:
		return "root"
	case who.User == "*":
		return who.App
	case who.Session != "":
		return who.Session + " (role " + who.User + ")"
	default:
		return cmp.Or(who.User, who.UserID)
	}
}

// deciding returns the evidence that has the case's verdict, one for each account.
func (r *Record) deciding() []*Evidence {
	all := []*Evidence{r.Worst()}
	for i := range r.Evidence {
		e := &r.Evidence[i]
		if e.Verdict() == all[0].Verdict() && !slices.ContainsFunc(all, func(o *Evidence) bool { return SameAccount(&o.Who, &e.Who) }) {
			all = append(all, e)
		}
	}
	return all
}

// Title says in one line what happened.
func (r *Record) Title() string {
	deciding := r.deciding()
	worst := deciding[0]
	who := Name(&worst.Who)
	password := who + "'s password"
	if len(deciding) > 1 {
		if len(deciding) == 2 && Name(&deciding[1].Who) != who {
			who += " and " + Name(&deciding[1].Who)
		} else {
			who += " and " + count(len(deciding)-1, "other account")
		}
		password = "the passwords of " + who
	}
	switch verdict := worst.Verdict(); {
	case verdict == Exposed:
		return "Someone else has " + password + ", and was stopped"
	case worst.Disowned:
		return "Someone signed in as " + who + ", and the owner says it was not them"
	case worst.Incident != nil && worst.Who.Type == login.Root:
		return worst.Incident.Title + ": AWS account " + worst.Who.Account
	case worst.Incident != nil:
		return worst.Incident.Title + ": " + who
	case verdict == Takeover:
		return takeoverTitle(worst.SignIn.Reason(), who, password)
	default:
		return who + " signed in " + unusualCircumstance(worst.SignIn)
	}
}

func takeoverTitle(reason Reason, who, password string) string {
	switch reason {
	case Guessed:
		return "Someone probably guessed " + password + " and signed in"
	case Sprayed:
		return "An IP address that tried many accounts signed in as " + who
	case FactorGuessed:
		return "Someone signed in as " + who + " after many wrong second factors"
	case DuringCampaign:
		return "Someone signed in as " + who + " during credential stuffing"
	default:
		return "Someone signed in as " + who + " during password guessing"
	}
}

func unusualCircumstance(s *SignIn) string {
	switch s.Reason() {
	case NewKey:
		return "with a new key"
	case NewCountry:
		return "from a new country (" + s.Place.Country + ")"
	case DuringGuessing:
		return "from a new IP address during password guessing"
	case DuringCampaign:
		return "from a new IP address during credential stuffing"
	case AfterFailures:
		return "from a new IP address after several failures"
	case AfterWrongFactors:
		return "from a new IP address after several wrong second factors"
	case FromGuesser:
		return "from an IP address that had failed on other accounts"
	default:
		return "from a new network"
	}
}

// summary says why the case has its verdict, and how sure that is.
func (r *Record) summary(incidents []incident.Incident) string {
	worst := r.Worst()
	var sentences []string
	if s := worst.SignIn; s != nil {
		sentences = append(sentences, explain(s, Name(&worst.Who)))
		if s.Usual.Since.IsZero() && !worst.Disowned {
			sentences = append(sentences, "There is no earlier sign-in to compare it with.")
		}
	} else if inc := findIncident(incidents, worst.ID); inc != nil {
		sentences = append(sentences, inc.Summary)
	}
	unusual := r.unusualSignIn()
	switch verdict := worst.Verdict(); {
	case worst.Disowned:
		sentences = append(sentences, "The owner says that it was not them.")
	case verdict == Exposed && unusual != nil:
		sentences = append(sentences, "That attempt got no session, but another sign-in may not have been the owner's:",
			explain(unusual.SignIn, Name(&unusual.Who)))
	case verdict == Attack && unusual != nil:
		sentences = append(sentences, "A sign-in around that time may not have been the owner's:", explain(unusual.SignIn, Name(&unusual.Who)))
	case verdict == Exposed:
		sentences = append(sentences, "No session followed.")
	case verdict == Unusual:
		sentences = append(sentences, "This is probably the owner, but only the owner can tell.")
	case verdict == Attack && worst.Who.User == "*":
		sentences = append(sentences, "An account that the attacker got into has a case of its own.")
	case verdict == Attack:
		sentences = append(sentences, "There is no sign that anyone got in.")
	}
	return strings.Join(sentences, " ")
}

// unusualSignIn returns the first sign-in that only its owner can vouch for, or nil.
// A higher verdict that means "nobody got in" must not hide it.
func (r *Record) unusualSignIn() *Evidence {
	i := slices.IndexFunc(r.Evidence, func(e Evidence) bool { return e.UnusualSignIn() })
	if i < 0 {
		return nil
	}
	return &r.Evidence[i]
}

func explain(s *SignIn, who string) string {
	from, result := source(s), "signed in"
	if s.Stopped {
		result = "gave the right password"
	}
	stranger := from + ", which " + who + " had not used before,"
	if s.Usual.Since.IsZero() {
		stranger = from // with no history, it may be the owner's usual address
	}
	switch s.Reason() {
	case Guessed, AfterFailures:
		return fmt.Sprintf("%s failed %s and then %s.", stranger, times(s.Own), result)
	case Sprayed, FromGuesser:
		return fmt.Sprintf("%s %s. It also failed on %s.", stranger, result, otherNames(s.Spray))
	case FactorFailed:
		return fmt.Sprintf("An unknown device at %s gave the right password, and then %s.", from, count(s.FailedFactors, "wrong second factor"))
	case FactorGuessed, AfterWrongFactors:
		return fmt.Sprintf("An unknown device at %s signed in after %s.", from, count(s.FailedFactors, "wrong second factor"))
	case GateRefused:
		return fmt.Sprintf("An unknown device at %s gave the right password, and was refused for being very unlike the owner's.", from)
	case DuringGuessing:
		text := fmt.Sprintf("%s signed in with a password while %s guessing at it.", stranger, otherAddresses(s.Others.Addresses))
		if s.GuessedDaily {
			text += " Guessing at this account is routine."
		}
		return text
	case DuringCampaign:
		return fmt.Sprintf("%s %s while stolen passwords were being tried from many addresses.", stranger, result)
	case NewKey:
		return fmt.Sprintf("%s signed in from %s with a key that the account had never used: %s.", who, from, s.Credential)
	case NewCountry:
		return fmt.Sprintf("%s signed in from %s, after only using %s.", who, from, strings.Join(s.Usual.Countries, ", "))
	case NewNetwork:
		return fmt.Sprintf("%s signed in with a password from %s, on a network that the account had never used.", who, from)
	default:
		return fmt.Sprintf("Someone at %s %s.", from, result)
	}
}

// source returns "203.0.113.9 (Seoul, KR; Example Telecom)".
func source(s *SignIn) string {
	if !s.IP.IsValid() {
		return "an unknown address"
	}
	about := slices.DeleteFunc([]string{s.Place.String(), s.Place.Network}, func(part string) bool { return part == "" })
	if len(about) == 0 {
		return s.IP.String()
	}
	return s.IP.String() + " (" + strings.Join(about, "; ") + ")"
}

func otherNames(s Spray) string {
	if s.Names >= maxTargets-1 {
		return fmt.Sprintf("%d or more other account names", s.Names)
	}
	return count(s.Names, "other account name")
}

func otherAddresses(n int) string {
	if n == 1 {
		return "another IP address was"
	}
	return "other IP addresses were"
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
