package admin

import (
	"cmp"
	"fmt"
	"html/template"
	"net/url"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/web/page"
)

var funcs = template.FuncMap{
	"length":         duration.Format,
	"network":        login.FormatNetwork,
	"words":          words,
	"tone":           tone,
	"outcome":        outcome,
	"factor":         factorName,
	"pageOf":         pageOf,
	"capped":         capped,
	"sentence":       sentence,
	"scoreTone":      scoreTone,
	"capital":        capital,
	"responses":      responses,
	"blockLabel":     blockLabel,
	"plural":         plural,
	"someOf":         someOf,
	"lastSeen":       lastSeen,
	"entryTone":      entryTone,
	"explainOutcome": explainOutcome,
	// The log's narrow columns leave out a URL's scheme, and all but the first of a list.
	"bare":  func(url string) string { return strings.TrimPrefix(strings.TrimPrefix(url, "https://"), "http://") },
	"first": func(list string) string { return strings.Split(list, ",")[0] },
}

// capital capitalizes a text, unless it begins with a name such as shop/alice.
func capital(text string) string {
	if first, _, _ := strings.Cut(text, " "); first != "" && strings.Trim(first, "abcdefghijklmnopqrstuvwxyz,") == "" {
		return strings.ToUpper(text[:1]) + text[1:]
	}
	return text
}

func sentence(text string) string { return strings.TrimSuffix(capital(text), ".") + "." }

// words turns a constant such as FALSE_POSITIVE into "False positive".
func words(constant any) string {
	text := strings.ToLower(strings.ReplaceAll(fmt.Sprint(constant), "_", " "))
	return capital(spellings.Replace(text))
}

var spellings = strings.NewReplacer(" ip", " IP", "ip f", "IP f", "mfa", "MFA", "waf", "WAF", "viewer", "Read-only")

var tones = map[string]string{
	"Critical": "bad solid", "High": "bad", "Medium": "warn", "New": "info", "Acknowledged": "warn", "Resolved": "good",
	"Takeover": "bad solid", "Exposed": "bad", "Attack": "bad", "Unusual": "warn",
	"Triggered": "info", "Running": "info", "Succeeded": "good", "Failed": "bad",
	"Listed": "good", "Pending": "info", "Failing": "bad", "No room": "warn",
}

// tone returns the CSS class of a severity, a status or a state.
func tone(constant any) string { return cmp.Or(tones[words(constant)], "plain") }

// label is a word and its style.
type label struct{ Text, Tone string }

// outcome says how an attempt ended for whoever made it.
func outcome(e login.Event) label {
	enforced := e.Decision != nil && e.Decision.Enforced
	switch {
	case enforced && e.Decision.Action == login.Deny:
		return label{"Refused", "bad solid"}
	case e.MFA == login.MFAFailed:
		return label{"Failed 2FA", "bad"}
	case e.Outcome == login.Success && !e.Verified():
		return label{"Held at 2FA", "warn"}
	case e.Outcome == login.Success:
		return label{"Success", "good"}
	case e.Outcome == login.Unknown:
		return label{"No outcome", "plain"}
	default:
		return label{words(e.Outcome), "bad"}
	}
}

// explainOutcome is [outcome] where there is room to say that the password was right.
func explainOutcome(e login.Event) string {
	if cases.RightPassword(&e) && !e.Verified() {
		return "Stopped after a right password"
	}
	return outcome(e).Text
}

// entryTone returns the CSS class of a line in a case's timeline.
func entryTone(kind cases.EntryKind, verdict cases.Verdict) string {
	switch kind {
	case cases.SignInEntry, cases.IncidentEntry:
		return tone(verdict)
	case cases.FailuresEntry:
		return "plain"
	default:
		return "info"
	}
}

// plural returns "1 case" or "1,200 cases", for an integer of any type.
func plural(n any, noun string) string {
	number := page.Number(n)
	if number != "1" {
		noun += "s"
	}
	return number + " " + noun
}

var done = map[incident.ActionKind]string{
	incident.Lock: "Locked", incident.Unlock: "Unlocked", incident.Unblock: "Unblocked",
	incident.WAF: "In WAF", incident.Mail: "Owner mailed", incident.Notify: "Notified",
}

// responses sums up an incident's actions: the latest of each kind, unless it was skipped.
func responses(actions []incident.Action) (labels []label) {
	seen := map[incident.ActionKind]bool{}
	for _, a := range slices.Backward(actions) {
		if a.State != incident.Skipped && !seen[a.Kind] {
			l := label{cmp.Or(done[a.Kind], words(a.Kind)), tone(a.State)}
			if a.State != incident.Succeeded {
				l.Text = words(a.Kind) + " " + strings.ToLower(string(a.State))
			} else if a.Kind == incident.Block {
				l = blockLabel(a.Enforcement)
			}
			seen[a.Kind] = true
			labels = append(labels, l)
		}
	}
	slices.Reverse(labels)
	return labels
}

func scoreTone(d *login.Decision) string {
	switch {
	case !d.Abnormal:
		return "plain"
	case d.Challenged:
		return "warn"
	default:
		return "bad"
	}
}

var factorNames = map[string]string{
	"ip": "Address", "anonymous": "Anonymizer", "user_agent": "Changed agent", "referer": "Outside referer", "device": "Unknown device",
}

func factorName(factor string) string { return cmp.Or(factorNames[factor], words(factor)) }

// pageOf returns the page of an incident's or an attempt's resource.
func pageOf(resource string) string {
	if address, ok := strings.CutPrefix(resource, "ip/"); ok {
		if _, err := login.ParseNetwork(address); err == nil {
			return "/admin/address?ip=" + url.QueryEscape(address)
		}
	}
	return "/admin/account?name=" + url.QueryEscape(resource)
}

// capped writes a count that stops at [engine.OpenLimit].
func capped(n int) string {
	if n >= engine.OpenLimit {
		return page.Number(n) + "+"
	}
	return page.Number(n)
}
