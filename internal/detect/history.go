package detect

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// History is what an account's successful sign-ins have shown.
type History struct {
	Clients    []usedClient `json:"clients,omitempty"` // the latest used first
	Devices    novelty      `json:"devices,omitzero"`
	Countries  novelty      `json:"countries,omitzero"`
	Visits     []visit      `json:"visits,omitempty"`
	Travel     runs         `json:"travel,omitempty"`
	WithoutMFA runs         `json:"without_mfa,omitempty"`
}

type usedClient struct {
	Client netip.Prefix `json:"client"`
	interval
}

func (h *History) use(client netip.Prefix, known interval, window stamp) {
	i := slices.IndexFunc(h.Clients, func(c usedClient) bool { return c.Client == client })
	if i < 0 {
		h.Clients = append(h.Clients, usedClient{client, known})
	} else if known.Last+window >= h.Clients[i].First {
		h.Clients[i].interval = known
	}
	slices.SortStableFunc(h.Clients, func(a, b usedClient) int { return cmp.Compare(b.Last, a.Last) })
	h.Clients = h.Clients[:min(len(h.Clients), maxValues)]
}

// HistoryKey names the [History] of an account.
func HistoryKey(p *login.Principal) string { return "history/" + p.Key() }

// KnownAt gives the clients that were known just before a time, the latest used first.
func (h *History) KnownAt(when time.Time, knownFor time.Duration) []netip.Prefix {
	t, window := at(when), span(knownFor)
	var clients []netip.Prefix
	for _, c := range h.Clients {
		if c.First < t && t <= c.Last+window {
			clients = append(clients, c.Client)
		}
	}
	return clients
}

// novelty tells when a value is new to an account that has a history.
type novelty struct {
	Earliest stamp  `json:"earliest"`
	Values   runsBy `json:"values"`
}

// novel is new_device and new_country. A late event can become the account's
// earliest, and so turn what had been its first value into a new one.
func (o *observation) novel(rule *Rule, n *novelty, value string, summary func(value string) string) {
	if n.Values == nil || o.t < n.Earliest {
		n.Earliest = o.t
	}
	o.joined(rule)(n.Values.add(value, o.single(), rule.window))
	for _, value := range n.Values.values() {
		for _, r := range n.Values[value] {
			switch isNew := r.First > n.Earliest; {
			case isNew && (r.Incident == "" || r.Opener == o.e.ID):
				o.reportFirst(rule, r, summary(value))
			case !isNew && r.Incident != "":
				o.withdraw(rule, r.Incident, "a sign-in that was read late showed that it was not new")
				r.Incident = ""
			}
		}
	}
}

// country is new_country.
func (o *observation) country() {
	if o.e.Country != "" {
		o.novel(o.newCountry, &o.History.Countries, o.e.Country, func(country string) string {
			return "Signed in from a country that is new to this account: " + country + "."
		})
	}
}

// consoleSignIn is new_device, root_login and console_without_mfa.
func (o *observation) consoleSignIn() {
	if o.e.Kind != login.Console {
		return
	}
	if device := o.e.Summary(); device != "" {
		o.novel(o.newDevice, &o.History.Devices, device, func(device string) string {
			system, browser, _ := strings.Cut(device, "|")
			return fmt.Sprintf("Signed in with a browser and system that are new to this user: %s on %s.", browser, system)
		})
	}
	switch {
	case o.e.Type == login.Root:
		o.episode(o.rootLogin, &o.Known.Root, "The root user signed in")
	case o.e.Type == login.IAMUser && o.e.MFA == login.MFANone:
		o.episode(o.withoutMFA, &o.History.WithoutMFA, "Signed in to the console with a password alone")
	}
}

// episode is a rule that every event fires, and that folds neighbours into one incident.
func (o *observation) episode(rule *Rule, rs *runs, what string) {
	r := o.joined(rule)(rs.add(o.single(o.addressMark()), rule.window))
	r.Marks = r.Marks[max(len(r.Marks)-maxLabels, 0):]
	o.raise(rule, r)
	if r.Count > 1 {
		what += fmt.Sprintf(" %d times", r.Count)
	}
	o.report(rule, r, Finding{Summary: what + from(r.labels()) + ".", Addresses: r.labels(), Since: o.e.Time})
}
