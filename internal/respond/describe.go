package respond

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Fact is one line of what a message says about an incident. Its value can hold
// users' text, but is [login.Printable]: each channel need only escape its own markup.
type Fact struct{ Label, Value string }

func facts(all ...Fact) []Fact {
	for i := range all {
		all[i].Value = login.Printable(all[i].Value)
	}
	return slices.DeleteFunc(all, func(f Fact) bool { return f.Value == "" })
}

// Evidence says when an incident happened and from where.
func Evidence(inc *incident.Incident) []Fact {
	const stamp = "2006-01-02 15:04:05 UTC"
	when := inc.CreatedAt.UTC().Format(stamp)
	if first, last := inc.FirstSeen.UTC().Format(stamp), inc.LastSeen.UTC().Format(stamp); first != last {
		when = first + " to " + last
	}
	meta := inc.Meta
	place := slices.DeleteFunc([]string{meta.City, meta.Country, meta.Network}, func(s string) bool { return s == "" })
	return facts(
		Fact{"When", when}, Fact{"From", cmp.Or(strings.Join(meta.Addresses, ", "), meta.IP)},
		Fact{"Place", strings.Join(place, ", ")}, Fact{"Browser", meta.Device.UA},
	)
}

// Title heads the item in a message. It is [login.Printable].
func (it *NoticeItem) Title() string {
	inc := &it.Incident
	if it.Problem != "" {
		return login.Printable("Needs attention: " + inc.Resource)
	}
	return login.Printable(fmt.Sprintf("%s: %s: %s", inc.Severity, inc.EventType, inc.Resource))
}

// Facts tell an operator what happened, when, from where, what was done and what to do.
func (it *NoticeItem) Facts() []Fact {
	inc := &it.Incident
	all := []Fact{{"Problem", it.Problem}, {"What", cmp.Or(inc.Summary, inc.EventType)}, {"Account", inc.Account}}
	if inc.Count > 1 {
		all = append(all, Fact{"Events", strconv.Itoa(inc.Count)})
	}
	all = append(all, Evidence(inc)...)
	const shown = 5
	responses := slices.DeleteFunc(slices.Clone(inc.Actions), func(a incident.Action) bool { return a.Kind == incident.Notify })
	for _, a := range responses[max(len(responses)-shown, 0):] {
		all = append(all, Fact{"Response", strings.TrimSuffix(fmt.Sprintf("%s: %s: %s", a.Detail, a.State, a.Reason), ": ")})
	}
	return facts(append(all, Fact{"What to do", it.Advice})...)
}

// Title heads the whole notice with its worst item.
func (n Notice) Title() string {
	if len(n.Items) == 1 {
		return n.Items[0].Title()
	}
	return fmt.Sprintf("%s, and %d more", n.Items[0].Title(), len(n.Items)-1)
}

// Who names the user whom an incident is about.
func Who(inc *incident.Incident) Fact {
	return Fact{"User", login.Printable(cmp.Or(inc.Meta.User, inc.Resource))}
}

// Rest stands for the items past the first shown, and is empty when there are none.
func (n Notice) Rest(shown int) string {
	if len(n.Items) <= shown {
		return ""
	}
	return fmt.Sprintf("And %d more, which the dashboard lists.", len(n.Items)-shown)
}
