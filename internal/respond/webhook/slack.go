package webhook

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/knockwatch/knockwatch/internal/respond"
)

const (
	// shownItems take two blocks each, of the 50 that a message may have.
	shownItems = 10
	// A section may have 3,000 characters. No one line may crowd out the rest.
	sectionRoom, lineRoom = 2900, 400
)

// Slack is a Slack incoming webhook.
type Slack struct{ endpoint }

// NewSlack calls nothing.
func NewSlack(url string) *Slack { return &Slack{endpoint{"notify.slack.url", url}} }

type slackText struct {
	Type     string `json:"type"`
	Text     string `json:"text"`
	Emoji    *bool  `json:"emoji,omitempty"`
	Verbatim bool   `json:"verbatim,omitempty"`
}

type slackBlock struct {
	Type string    `json:"type"`
	Text slackText `json:"text"`
}

// plain is a block in which Slack sees no markup, mention, link or emoji.
func plain(escaped string) slackBlock {
	return slackBlock{"section", slackText{Type: "plain_text", Text: escaped, Emoji: new(false)}}
}

var entities = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")

// escape gives text as Slack wants it, cut short once that takes up room bytes.
func escape(text string, room int) string {
	var b strings.Builder
	for _, r := range text {
		if b.Len() >= room {
			return b.String() + "…"
		}
		b.WriteString(entities.Replace(string(r)))
	}
	return b.String()
}

// Notify implements [respond.Notifier].
func (s *Slack) Notify(ctx context.Context, notice respond.Notice) error {
	var blocks []slackBlock
	for _, item := range notice.Items[:min(len(notice.Items), shownItems)] {
		text := escape(item.Title(), lineRoom)
		for _, fact := range item.Facts() {
			if line := "\n" + escape(fact.Label+": "+fact.Value, lineRoom); len(text)+len(line) <= sectionRoom {
				text += line
			}
		}
		if blocks = append(blocks, plain(text)); item.Incident.URL != "" {
			link := "<" + entities.Replace(item.Incident.URL) + "|Open the incident>"
			blocks = append(blocks, slackBlock{"section", slackText{Type: "mrkdwn", Text: link, Verbatim: true}})
		}
	}
	if rest := notice.Rest(shownItems); rest != "" {
		blocks = append(blocks, plain(rest))
	}
	body, err := json.Marshal(struct {
		Text        string       `json:"text"` // for notifications
		Blocks      []slackBlock `json:"blocks"`
		Markup      bool         `json:"mrkdwn"`
		Parse       string       `json:"parse"`
		UnfurlLinks bool         `json:"unfurl_links"`
		UnfurlMedia bool         `json:"unfurl_media"`
	}{Text: escape(notice.Title(), lineRoom), Blocks: blocks, Parse: "none"})
	if err != nil {
		return fmt.Errorf("encode the message: %w", err)
	}
	return s.post(ctx, body, nil)
}
