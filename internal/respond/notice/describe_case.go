package notice

import (
	"fmt"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/people"
)

const (
	maxTimeline = 16
	// maxSignIns is how many sign-ins a mail to an owner lists.
	maxSignIns = 5
)

// CaseItem tells an operator the story of a case, and what to do.
func CaseItem(c *cases.Case) Item {
	timeline := Section{Title: "Timeline"}
	for _, e := range c.Timeline {
		timeline.Lines = append(timeline.Lines, Line{Text: e.Time.UTC().Format(timeLayout) + ": " + login.Printable(e.Text)})
	}
	if extra := len(timeline.Lines) - maxTimeline; extra > 1 {
		gap := Line{Text: fmt.Sprintf("The case's page has %d more entries here.", extra)}
		timeline.Lines = slices.Replace(timeline.Lines, maxTimeline/2, maxTimeline/2+extra, gap)
	}
	steps := Section{Title: "Next steps"}
	for _, s := range c.NextSteps {
		steps.Lines = append(steps.Lines, Line{Text: login.Printable(s.Text), Command: login.Printable(s.Command)})
	}
	return Item{
		Title: login.Printable(fmt.Sprintf("%s: %s", c.Severity, c.Title)), Text: login.Printable(c.Summary), Severity: c.Severity,
		Facts:    Facts(Fact{"Verdict", string(c.Verdict)}, Fact{"Accounts", strings.Join(c.Resources, ", ")}),
		Sections: []Section{timeline, steps}, Link: Link{c.URL, "Open the case"}, Case: c,
	}
}

func questionLetter(signIns []people.SignIn, link string) Letter {
	first := signIns[0]
	items := []Item{{
		Title: "Was this you?",
		Text:  "Your account was used in a way that it has not been before. That was probably you, but only you can tell.",
	}}
	items = append(items, signInItems(signIns)...)
	items = append(items, Item{
		Text: "Please answer yes or no on the page below. It never asks for a password, and the link works for " +
			fmt.Sprintf("%d days.", people.LinkLife/duration.Day),
		Link: Link{link, "Answer yes or no"},
	})
	return Letter{Subject: "Was this you? " + first.Account + " signed in to " + first.Service, Items: items}
}

// warningLetter has no link, like [FailureWarning].
func warningLetter(verdict cases.Verdict, signIns []people.SignIn) Letter {
	first := signIns[0]
	top := Item{
		Title: "Someone else may have your password",
		Text:  "Someone gave the right password for your account from a device that you have not used before. They did not get in.",
	}
	if verdict == cases.Takeover {
		top = Item{
			Title: "Someone else may have signed in as you",
			Text:  "Someone signed in to your account in a way that looks like a break-in.",
		}
	}
	items := append([]Item{top}, signInItems(signIns)...)
	items = append(items, Item{
		Title: "What to do",
		Text: "If that was not you, change your password now, in the way that you usually do, and also wherever else you use it. " +
			"Tell your administrator whether or not it was you.",
	})
	return Letter{Subject: top.Title + " at " + first.Service, Items: items}
}

func signInItems(signIns []people.SignIn) (items []Item) {
	for _, s := range signIns[:min(len(signIns), maxSignIns)] {
		agent := slices.DeleteFunc([]string{s.Agent.Browser, s.Agent.System}, func(name string) bool { return name == "" || name == "other" })
		items = append(items, Item{Facts: Facts(
			Fact{"Account", s.Account + " at " + s.Service},
			Fact{"When", s.Time.UTC().Format(timeLayout)},
			Fact{"From", s.IP},
			Fact{"Place", s.Place.String()},
			Fact{"Network", s.Place.Network},
			Fact{"Browser", strings.Join(agent, " on ")},
			Fact{"Key", s.Key},
		)})
	}
	if more := len(signIns) - maxSignIns; more > 0 {
		items = append(items, Item{Text: fmt.Sprintf("And %d more.", more)})
	}
	return items
}
