// Package notice sends messages to people: to operators through a list of
// [Channel]s, and to an account's owner through [Owners] (about a case) and
// [OwnerMail] (about an incident).
//
// Four things are kept apart. The [Dispatcher] decides who is notified of a case, describe.go
// and describe_case.go what an [Item] says, queue.go when it is sent, and each
// [Sender] adds its own markup.
package notice

import (
	"context"
	"fmt"
	"slices"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Notice is one message to the operators, with all the items of a burst.
type Notice struct {
	// ID stays the same when the notice is sent again.
	ID    string `json:"id"`
	Items []Item `json:"items"` // worst first, never empty
}

// Item is one thing that a message says. Its texts can contain users' text, but
// are [login.Printable], so a sender only has to escape its own markup.
// Its JSON form is what the webhook sends.
type Item struct {
	Title    string            `json:"-"`
	Text     string            `json:"-"` // a paragraph before the facts
	Facts    []Fact            `json:"-"`
	Sections []Section         `json:"-"` // lists after the facts
	Link     Link              `json:"-"`
	Severity incident.Severity `json:"-"`

	// Incident is set on an item about an incident, and Problem too if a response to it went wrong.
	Incident *incident.Incident `json:"incident,omitempty"`
	Problem  string             `json:"problem,omitempty"`
	// Case is set on an item about a case.
	Case *cases.Case `json:"case,omitempty"`
}

// Fact is one labelled line of an item.
type Fact struct{ Label, Value string }

// Section is a list under a heading.
type Section struct {
	Title string
	Lines []Line
}

// Line is one entry of a [Section]. Command, if set, is for a shell, so it must be shown whole or not at all.
type Line struct{ Text, Command string }

// Link leads to a page. It is left out if URL is empty.
type Link struct{ URL, Text string }

// Facts makes the values printable, and drops the empty ones.
func Facts(all ...Fact) []Fact {
	for i := range all {
		all[i].Value = login.Printable(all[i].Value)
	}
	return slices.DeleteFunc(all, func(f Fact) bool { return f.Value == "" })
}

// Title returns a subject line for the whole notice, from its worst item.
func (n Notice) Title() string {
	if len(n.Items) == 1 {
		return n.Items[0].Title
	}
	return fmt.Sprintf("%s, and %d more", n.Items[0].Title, len(n.Items)-1)
}

// Shorten returns up to limit items, and then one that says how many were left out.
// Only the first few keep their sections.
func (n Notice) Shorten(limit int) []Item {
	const withSections = 5
	items := slices.Clone(n.Items[:min(len(n.Items), limit)])
	for i := withSections; i < len(items); i++ {
		items[i].Sections = nil
	}
	if len(n.Items) <= limit {
		return items
	}
	return append(items, Item{Text: fmt.Sprintf("And %d more, which the dashboard lists.", len(n.Items)-limit)})
}

// Sender delivers notices over one channel.
type Sender interface {
	Notify(ctx context.Context, n Notice) error
}
