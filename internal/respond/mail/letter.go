package mail

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"html/template"
	"strings"
	"sync"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond"
)

// section is a part of a letter, which is written both as text and as HTML.
type section struct {
	Title, Text string
	Facts       []respond.Fact
	Link        string
}

var page = template.Must(template.New("").Parse(`<!DOCTYPE html>
<html lang="en"><body style="font-family:system-ui,sans-serif;line-height:1.45;color:#1b1f24;max-width:40em">
{{range .}}{{with .Title}}<h2 style="font-size:1.1em;margin:1.4em 0 .4em">{{.}}</h2>
{{end}}{{with .Text}}<p>{{.}}</p>
{{end}}{{with .Facts}}<table>
{{range .}}<tr><th scope="row" style="text-align:left;vertical-align:top;padding-right:1em;white-space:nowrap">{{.Label}}</th><td style="overflow-wrap:anywhere">{{.Value}}</td></tr>
{{end}}</table>
{{end}}{{with .Link}}<p><a href="{{.}}">Open the incident</a></p>
{{end}}{{end}}</body></html>
`))

func letter(subject string, sections []section) (Message, error) {
	var text, html strings.Builder
	for _, s := range sections {
		lines := []string{s.Title, s.Text}
		for _, fact := range s.Facts {
			lines = append(lines, "  "+fact.Label+": "+fact.Value)
		}
		for _, line := range append(lines, s.Link) {
			if line != "" {
				text.WriteString(line + "\n")
			}
		}
		text.WriteString("\n")
	}
	err := page.Execute(&html, sections)
	return Message{Subject: subject, Text: text.String(), HTML: html.String()}, err
}

// Warn implements [respond.Mailer]. The mail has no link, since a warning that
// asks for a click teaches people to fall for forged ones.
func (c *Client) Warn(ctx context.Context, id, to string, inc incident.Incident) error {
	m, err := letter("Failed sign-ins to your AWS account", []section{{
		Title: "Someone failed to sign in as you",
		Text:  fmt.Sprintf("There were %d failed attempts to sign in to the AWS access portal with your user name.", inc.Count),
		Facts: append([]respond.Fact{respond.Who(&inc)}, respond.Evidence(&inc)...),
	}, {
		Title: "What to do",
		Text: "If that was you, nothing. If it was not, go to the access portal as you usually do, change your password, " +
			"make sure that multi-factor authentication is on, and tell your administrator.",
	}})
	if err != nil {
		return err
	}
	m.ID, m.To = id, to
	return c.Send(ctx, m)
}

// Operators gives the channel that mails notices to those addresses.
func (c *Client) Operators(to []string) respond.Notifier { return &operators{client: c, to: to} }

// operators get a mail each, so that one's bad address costs the others nothing.
type operators struct {
	client *Client
	to     []string

	mu sync.Mutex
	// reached are those who have the notice with the id last, and are left out
	// when it is tried again for the rest.
	last    string
	reached map[string]bool
}

// maxSections keeps a mail below the size at which mail readers cut it off.
const maxSections = 50

func (o *operators) Notify(ctx context.Context, notice respond.Notice) error {
	var sections []section
	for _, item := range notice.Items[:min(len(notice.Items), maxSections)] {
		sections = append(sections, section{Title: item.Title(), Facts: item.Facts(), Link: item.Incident.URL})
	}
	if rest := notice.Rest(maxSections); rest != "" {
		sections = append(sections, section{Text: rest})
	}
	m, err := letter("[Knockwatch] "+notice.Title(), sections)
	if err != nil {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.last != notice.ID {
		o.last, o.reached = notice.ID, map[string]bool{}
	}
	var passing, lasting error
	for _, to := range o.to {
		if o.reached[to] {
			continue
		}
		m.ID, m.To = notice.ID, to
		err := o.client.Send(ctx, m)
		if _, refused := errors.AsType[*respond.PermanentError](err); refused {
			lasting = errors.Join(lasting, err)
		} else {
			passing, o.reached[to] = cmp.Or(passing, err), err == nil
		}
	}
	return cmp.Or(passing, lasting)
}
