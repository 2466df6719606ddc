package cases

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// timeline puts the failures, the sign-ins, what followed and what Knockwatch did in order.
func (r *Record) timeline(incidents []incident.Incident, setting Setting) []Entry {
	var entries []Entry
	add := func(kind EntryKind, at time.Time, format string, args ...any) {
		entry := Entry{at, fmt.Sprintf(format, args...), kind}
		if !slices.Contains(entries, entry) {
			entries = append(entries, entry)
		}
	}
	for _, e := range r.Evidence {
		s, who := e.SignIn, Name(&e.Who)
		if s == nil {
			if inc := findIncident(incidents, e.ID); inc != nil {
				add(IncidentEntry, inc.CreatedAt, "%s. %s", inc.EventType, inc.Summary)
			} else {
				add(IncidentEntry, e.Time, "%s.", e.Incident.Title)
			}
			continue
		}
		if s.Spray.Names > 0 && e.Verdict().Compromised() {
			add(FailuresEntry, s.Spray.First, "%s began to fail on %s.", e.Client, otherNames(s.Spray))
		}
		if s.Others.Count > 0 {
			add(FailuresEntry, s.Others.First, "%s guessing at %s's password: at least %s.",
				capitalize(otherAddresses(s.Others.Addresses)), who, count(s.Others.Count, "failure"))
		}
		if s.Own.Count > 0 {
			add(FailuresEntry, s.Own.First, "%s failed to sign in as %s %s.", e.Client, who, times(s.Own))
		}
		add(SignInEntry, s.Time, "%s", describeSignIn(s, &e.Who))
		if s.Count > 1 && s.Stopped {
			add(SignInEntry, s.Last, "The same device gave the right password %s.", count(s.Count-1, "more time"))
		} else if s.Count > 1 {
			add(SignInEntry, s.Last, "%s signed in as %s %s, most recently at this time.", e.Client, who, count(s.Count-1, "more time"))
		}
	}
	for _, inc := range incidents {
		for _, a := range inc.Actions {
			if a.Kind != incident.Notify {
				add(ActionEntry, a.UpdatedAt, "%s", describeAction(a, setting.DryRun))
			}
		}
	}
	entries = append(entries, r.History...)
	slices.SortStableFunc(entries, func(a, b Entry) int { return a.Time.Compare(b.Time) })
	return entries
}

func describeSignIn(s *SignIn, who *login.Principal) string {
	text := fmt.Sprintf("%s signed in as %s", source(s), Name(who))
	if s.Stopped {
		text = fmt.Sprintf("%s gave the right password for %s", source(s), Name(who))
	}
	if s.Host != "" {
		text += " on " + s.Host
	}
	switch {
	case s.Stopped && s.FailedFactors > 0:
		text += ", and then " + count(s.FailedFactors, "wrong second factor")
	case s.Stopped:
		text += ", and got no session"
	case s.Method == login.Key:
		text += strings.TrimRight(" with the key "+s.Credential, " ")
	case s.Method == login.Federated:
		text += " through an identity provider"
	case s.Method != "":
		text += " with a " + string(s.Method)
	}
	if s.SecondFactor {
		text += ", and passed a second factor"
	}
	if !s.Stopped && s.FailedFactors > 0 {
		text += " after " + count(s.FailedFactors, "wrong one")
	}
	return text + "."
}

func describeAction(a incident.Action, dryRun bool) string {
	var text string
	switch {
	case a.State == incident.Skipped && !a.Until.IsZero(): // only observed
		text = "Knockwatch would " + a.Detail + " if that were enforced"
	case a.State == incident.Skipped && dryRun:
		text = "Knockwatch would not " + a.Detail
	case a.State == incident.Skipped:
		text = "Knockwatch did not " + a.Detail
	case a.State == incident.Failed:
		text = "Knockwatch could not " + a.Detail
	case dryRun:
		text = "Knockwatch would " + a.Detail
	case a.Enforcement == incident.NotEnforced:
		return "The block of " + a.Target + " is " + a.Reason + "."
	case a.State == incident.Succeeded:
		text = "Knockwatch " + pastTense(a.Detail)
	default:
		text = "Knockwatch is about to " + a.Detail
	}
	if a.Reason != "" {
		text += " (" + a.Reason + ")"
	}
	return text + "."
}

var pastVerbs = map[string]string{
	"lock": "locked", "unlock": "unlocked", "block": "blocked", "unblock": "unblocked", "add": "added",
	"revoke": "revoked", "disable": "disabled", "delete": "deleted", "mail": "mailed",
}

// pastTense turns an action's "block 203.0.113.9" into "blocked 203.0.113.9".
func pastTense(detail string) string {
	verb, rest, _ := strings.Cut(detail, " ")
	if past, ok := pastVerbs[verb]; ok {
		return past + " " + rest
	}
	return "did this: " + detail
}

// times returns "12 times in 4m".
func times(f Failures) string {
	if f.Count == 1 {
		return "once"
	}
	span := f.Last.Sub(f.First)
	unit := time.Second
	switch {
	case span >= duration.Day:
		unit = time.Hour
	case span >= 2*time.Minute:
		unit = time.Minute
	}
	return fmt.Sprintf("%d times in %s", f.Count, duration.Format(max(span.Round(unit), time.Second)))
}

func capitalize(s string) string { return strings.ToUpper(s[:1]) + s[1:] }
