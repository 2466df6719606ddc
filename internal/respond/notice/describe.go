package notice

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// maxResponses is how many of an incident's latest actions an item lists.
const maxResponses = 5

const timeLayout = "2006-01-02 15:04:05 UTC"

// IncidentItem tells an operator what happened, when, from where, what was done and
// what to do. problem, if not empty, is what went wrong with a response.
func IncidentItem(inc *incident.Incident, advice, problem string) Item {
	title := fmt.Sprintf("%s: %s: %s", inc.Severity, inc.EventType, inc.Resource)
	if problem != "" {
		title = "Needs attention: " + inc.Resource
	}
	facts := []Fact{{"Problem", problem}, {"What", cmp.Or(inc.Summary, inc.EventType)}, {"Account", inc.Account}}
	if inc.Count > 1 {
		facts = append(facts, Fact{"Events", strconv.Itoa(inc.Count)})
	}
	facts = append(facts, evidence(inc)...)
	responses := slices.DeleteFunc(slices.Clone(inc.Actions), func(a incident.Action) bool { return a.Kind == incident.Notify })
	for _, a := range responses[max(len(responses)-maxResponses, 0):] {
		text := strings.TrimSuffix(fmt.Sprintf("%s: %s: %s", a.Detail, a.State, a.Reason), ": ")
		if a.Enforcement == incident.NotEnforced {
			text = a.Detail + ": " + a.Reason
		}
		facts = append(facts, Fact{"Response", text})
	}
	facts = append(facts, Fact{"What to do", advice})
	return Item{
		Title: login.Printable(title), Facts: Facts(facts...), Link: Link{inc.URL, "Open the incident"}, Severity: inc.Severity,
		Incident: inc, Problem: problem,
	}
}

// FailureWarning tells an account's owner about failed sign-ins. It has no link,
// because a warning that asks for a click teaches people to fall for forged ones.
func FailureWarning(inc *incident.Incident) Letter {
	user := Fact{"User", cmp.Or(inc.Meta.User, inc.Resource)}
	return Letter{Subject: "Failed sign-ins to your AWS account", Items: []Item{{
		Title: "Someone failed to sign in as you",
		Text:  fmt.Sprintf("There were %d failed attempts to sign in to the AWS access portal with your user name.", inc.Count),
		Facts: Facts(append([]Fact{user}, evidence(inc)...)...),
	}, {
		Title: "What to do",
		Text: "If that was you, nothing. If it was not, go to the access portal as you usually do, change your password, " +
			"make sure that multi-factor authentication is on, and tell your administrator.",
	}}}
}

// evidence says when an incident happened and from where.
func evidence(inc *incident.Incident) []Fact {
	when := inc.CreatedAt.UTC().Format(timeLayout)
	if first, last := inc.FirstSeen.UTC().Format(timeLayout), inc.LastSeen.UTC().Format(timeLayout); first != last {
		when = first + " to " + last
	}
	meta := inc.Meta
	place := slices.DeleteFunc([]string{meta.City, meta.Country, meta.Network}, func(s string) bool { return s == "" })
	return []Fact{
		{"When", when},
		{"From", cmp.Or(strings.Join(meta.Addresses, ", "), meta.IP)},
		{"Place", strings.Join(place, ", ")},
		{"Browser", meta.Device.UA},
	}
}
