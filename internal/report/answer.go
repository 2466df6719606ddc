package report

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
)

// How much of a scan's result the table spells out unless it is asked for all.
const shownCases, shownStories, shownRules = 15, 3, 6

// WriteAnswer prints whether anyone got in, then the cases, then the background
// in a few lines. With all, it leaves out no case and no part of a story.
func (r Report) WriteAnswer(out io.Writer, all bool) error {
	w := bufio.NewWriter(out)
	wrap(w, "", "", r.answer())
	for i := range r.Cases {
		c := &r.Cases[i]
		fmt.Fprintln(w)
		if i == shownCases && !all {
			fmt.Fprintf(w, "%s left out. --all shows them.\n", plural(len(r.Cases)-i, "more case"))
			break
		}
		writeCase(w, c)
		if all {
			writeStory(w, c, len(c.Timeline))
		} else if c.Verdict.Compromised() && i < shownStories {
			writeStory(w, c, shortTimeline)
		}
	}
	r.writeBackground(w)
	r.writeBlocks(w)
	fmt.Fprintln(w)
	fmt.Fprintln(w, strings.Replace(r.Summary.sentence(), "), ", "),\n", 1))
	return w.Flush()
}

// answer claims no more than the input can show.
func (r Report) answer() string {
	perVerdict := map[cases.Verdict]int{}
	unusual := false // also inside a case with a higher verdict
	for _, c := range r.Cases {
		perVerdict[c.Verdict]++
		unusual = unusual || c.Verdict == cases.Unusual || slices.ContainsFunc(c.Evidence, func(e cases.Evidence) bool { return e.UnusualSignIn() })
	}
	sum := *r.Summary
	var text string
	switch {
	case perVerdict[cases.Takeover] > 0:
		text = "Someone probably got in."
	case perVerdict[cases.Exposed] > 0 && unusual:
		text = "No clear sign that anyone got in, but someone else has a password, and some sign-ins are unusual."
	case perVerdict[cases.Exposed] > 0:
		text = "No sign that anyone got in, but someone else has a password."
	case unusual:
		text = "No clear sign that anyone got in, but only the owners can vouch for the unusual sign-ins below."
	case sum.Logins == 0:
		text = "No sign-ins were found, so this input cannot show whether anyone got in."
	case sum.Successes == 0 && sum.Failures == sum.Logins:
		text = "No sign that anyone got in. Every sign-in here failed; a log that records only failures cannot show a break-in."
	default:
		text = "No sign that anyone got in."
	}
	if n := len(r.Cases); n > 0 {
		text += " " + plural(n, "case") + " to look at."
	}
	if unknown := sum.Logins - sum.Successes - sum.Failures; unknown > 0 {
		text += " The input does not say how " + plural(unknown, "sign-in") + " ended."
	}
	if sum.Unreadable > 0 {
		text += " Part of the input could not be read; see the warnings."
	}
	return text
}

func (r Report) writeBackground(w io.Writer) {
	perRule, total := map[string]int{}, 0
	for _, inc := range r.Incidents {
		if inc.Background {
			perRule[inc.EventType]++
			total++
		}
	}
	if total == 0 {
		return
	}
	fmt.Fprintf(w, "\nBackground, which needs no action: %s. --incidents lists them.\n", plural(total, "incident"))
	titles := slices.SortedFunc(maps.Keys(perRule), func(a, b string) int { return cmp.Or(perRule[b]-perRule[a], cmp.Compare(a, b)) })
	if len(titles) > shownRules {
		titles = titles[:shownRules-1]
	}
	for _, title := range titles {
		fmt.Fprintf(w, "%8s  %s\n", thousands(perRule[title]), title)
		total -= perRule[title]
	}
	if total > 0 {
		fmt.Fprintf(w, "%8s  Other\n", thousands(total))
	}
}

// writeBlocks says what it takes to enforce the blocks that serve would make for services outside AWS.
func (r Report) writeBlocks(w io.Writer) {
	targets := map[string]bool{}
	for _, inc := range r.Incidents {
		for _, a := range inc.Actions {
			if a.Enforcement == incident.NotEnforced && !strings.HasPrefix(inc.Source, "AWS ") {
				targets[a.Target] = true
			}
		}
	}
	if len(targets) > 0 {
		fmt.Fprintln(w)
		wrap(w, "", "", "knockwatch serve would put "+plural(len(targets), "attacker")+" on its block list. They stay listed, not enforced, "+
			"until knockwatch firewall runs on the host or the app asks the login gate.")
	}
}

func (s *Summary) sentence() string {
	return fmt.Sprintf("Read %s in %s: %s (%s succeeded, %s failed), %s, %s unreadable.",
		plural(s.Records, "record"), plural(s.Files, "file"), plural(s.Logins, "login"), thousands(s.Successes),
		thousands(s.Failures), plural(s.Duplicates, "duplicate"), thousands(s.Unreadable))
}
