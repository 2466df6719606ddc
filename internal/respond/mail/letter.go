package mail

import (
	"cmp"
	"context"
	"errors"
	"html/template"
	"strings"
	"sync"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
)

// maxItems keeps a mail below the size at which mail readers cut it off.
const maxItems = 50

var page = template.Must(template.New("").Parse(`<!DOCTYPE html>
<html lang="en"><body style="font-family:system-ui,sans-serif;line-height:1.45;color:#1b1f24;max-width:40em">
{{range .}}{{with .Title}}<h2 style="font-size:1.1em;margin:1.4em 0 .4em">{{.}}</h2>
{{end}}{{with .Text}}<p>{{.}}</p>
{{end}}{{with .Facts}}<table>
{{range .}}<tr><th scope="row" style="text-align:left;vertical-align:top;padding-right:1em;white-space:nowrap">{{.Label}}</th><td style="overflow-wrap:anywhere">{{.Value}}</td></tr>
{{end}}</table>
{{end}}{{range .Sections}}<h3 style="font-size:1em;margin:1.2em 0 .3em">{{.Title}}</h3>
<ul style="margin:0;padding-left:1.2em">
{{range .Lines}}<li style="margin:.3em 0;overflow-wrap:anywhere">{{.Text}}{{with .Command}}<br><code style="background:#f1f2f6">{{.}}</code>{{end}}</li>
{{end}}</ul>
{{end}}{{if .Link.URL}}<p><a href="{{.Link.URL}}">{{.Link.Text}}</a></p>
{{end}}{{end}}</body></html>
`))

// SendLetter implements [notice.Mailer].
func (c *Client) SendLetter(ctx context.Context, id, to string, l notice.Letter) error {
	return SendFunc(c.Send).SendLetter(ctx, id, to, l)
}

// SendFunc makes a [notice.Mailer] of any way to send a message.
type SendFunc func(context.Context, Message) error

// SendLetter writes the letter both as text and as HTML, and sends it.
func (send SendFunc) SendLetter(ctx context.Context, id, to string, l notice.Letter) error {
	var text, html strings.Builder
	for _, item := range l.Items {
		lines := []string{item.Title, item.Text}
		for _, fact := range item.Facts {
			lines = append(lines, "  "+fact.Label+": "+fact.Value)
		}
		for _, section := range item.Sections {
			lines = append(lines, "\n"+section.Title)
			for _, line := range section.Lines {
				lines = append(lines, "  - "+line.Text)
				if line.Command != "" {
					lines = append(lines, "      "+line.Command)
				}
			}
		}
		if len(item.Sections) > 0 && item.Link.URL != "" {
			lines = append(lines, "\n"+item.Link.Text+":")
		}
		for _, line := range append(lines, item.Link.URL) {
			if line != "" {
				text.WriteString(line + "\n")
			}
		}
		text.WriteString("\n")
	}
	if err := page.Execute(&html, l.Items); err != nil {
		return err
	}
	return send(ctx, Message{ID: id, To: to, Subject: login.Printable(l.Subject), Text: text.String(), HTML: html.String()})
}

// ChannelConfig holds the settings under "notify.mail".
type ChannelConfig struct {
	To          []string          `yaml:"to"`
	MinSeverity incident.Severity `yaml:"min_severity"`
}

// Channel returns the channel that mails the operators. It is off if c is nil.
func (c *Client) Channel(config ChannelConfig) notice.Channel {
	return notice.Channel{
		Name: "mail", Title: "Mail to operators", Setting: "notify.mail.to",
		On: c != nil && len(config.To) > 0, MinSeverity: config.MinSeverity, Sender: c.Operators(config.To),
	}
}

// Operators returns the sender that mails notices to those addresses.
func (c *Client) Operators(to []string) notice.Sender { return &operators{client: c, to: to} }

// operators sends each operator a separate mail, so that one bad address does not affect the others.
type operators struct {
	client *Client
	to     []string

	mu sync.Mutex
	// reached holds those who already have the notice lastID. They are left out
	// when it is retried for the others.
	lastID  string
	reached map[string]bool
}

func (o *operators) Notify(ctx context.Context, n notice.Notice) error {
	letter := notice.Letter{Subject: "[Knockwatch] " + n.Title(), Items: n.Shorten(maxItems)}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.lastID != n.ID {
		o.lastID, o.reached = n.ID, map[string]bool{}
	}
	var temporary, permanent error
	for _, to := range o.to {
		if o.reached[to] {
			continue
		}
		switch err := o.client.SendLetter(ctx, n.ID, to, letter); {
		case err == nil:
			o.reached[to] = true
		case respond.IsPermanent(err):
			permanent = errors.Join(permanent, err)
		default:
			temporary = cmp.Or(temporary, err)
		}
	}
	return cmp.Or(temporary, permanent)
}
