package simulate

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
)

const (
	simulated = "The traffic is simulated and model-labelled. Figures are of right passwords for accounts that have a history."
	replayed  = "Figures are of successes on accounts that have a history. Each is taken for its owner's, and to pass a second factor when asked."
)

// Report says which attackers were stopped, and how often owners were interrupted. A report from [History] covers only the owners.
type Report struct {
	Note      string     `json:"note"`
	Plan      *Plan      `json:"plan,omitempty"`
	Logins    int        `json:"logins"` // of every outcome
	Scores    []*Score   `json:"defences"`
	Campaigns []Campaign `json:"campaigns,omitempty"`
	Portal    []Visits   `json:"portal,omitempty"`
}

var (
	defenceTitles = map[string]string{Points: "points", Adaptive: "adaptive", NewBrowser: "ask on every new browser"}
	kindTitles    = map[string]string{
		Naive: "from anywhere", Local: "from the victim's country", Targeted: "copying the victim", Shared: "on the victim's VPN or carrier",
	}
	clientTitles = map[string]string{
		"plain": "plain HTTP client", "inspecting": "bot that inspects the page", "chromium": "Chromium bot",
		"chromium_inspecting": "Chromium bot that inspects the page", "owner": "the owner, afterwards",
	}
)

// number formats n like 12,345.
func number(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", number(n/1000), n%1000)
}

// WriteTable prints the report for people.
func (r *Report) WriteTable(w io.Writer) error {
	var text strings.Builder
	if r.Plan != nil {
		fmt.Fprintf(&text, "%s accounts, %d days, seed %d: ", number(r.Plan.Accounts), r.Plan.Days, r.Plan.Seed)
	}
	fmt.Fprintf(&text, "%s logins.\n%s\n\n", number(r.Logins), r.Note)
	table := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	r.compare(table)
	if len(r.Portal) > 0 {
		fmt.Fprint(table, "\nThe portal, with the right password\tlogins\tsigned in\tsecond factor\trefused\n")
	}
	for _, v := range r.Portal {
		fmt.Fprintf(table, "  %s\t%d\t%d\t%d\t%d\n", clientTitles[v.Client], v.Logins, v.SignedIn, v.SecondFactor, v.Refused)
	}
	if len(r.Campaigns) > 0 {
		fmt.Fprint(table, "\nCampaigns found\traised after\tfailed tries\taccounts to reset\n")
	}
	for _, c := range r.Campaigns {
		fmt.Fprintf(table, "  %s\t%s\t%s\t%s\n", c.IncidentID, time.Duration(c.RaisedAfter)*time.Second, number(c.Tries), number(c.Accounts))
	}
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// compare prints a column for each defence.
func (r *Report) compare(table io.Writer) {
	row := func(title string, of func(*Score) Answers, share func(Answers) float64) {
		fmt.Fprintf(table, "  %s\t%s", title, number(of(r.Scores[0]).Logins))
		for _, s := range r.Scores {
			if a := of(s); a.Logins == 0 {
				fmt.Fprint(table, "\t-")
			} else {
				fmt.Fprintf(table, "\t%.2f%%", 100*share(a))
			}
		}
		fmt.Fprintln(table)
	}
	fmt.Fprint(table, "Owners bothered\tlogins")
	for _, s := range r.Scores {
		fmt.Fprint(table, "\t", defenceTitles[s.Defence])
	}
	fmt.Fprintln(table)
	owners := func(s *Score) Answers { return s.Owners }
	row("mfa or deny", owners, Answers.Stopped)
	row("deny", owners, Answers.Denied)
	row("anything but allow", owners, Answers.Noticed)
	for i, a := range r.Scores[0].Attackers {
		if i == 0 {
			fmt.Fprint(table, "Attackers stopped (mfa or deny)\t\t\t\t\n")
		}
		style := ", quiet"
		if a.Campaign {
			style = ", campaign"
		}
		row(kindTitles[a.Kind]+style, func(s *Score) Answers { return s.Attackers[i].Answers }, Answers.Stopped)
	}
}
