package webhook

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
)

const (
	// shownItems take up to four blocks each, of the 50 that a message may have.
	shownItems = 10
	// A section may have 3,000 characters. No one line may crowd out the rest.
	maxSection, maxText, maxLine = 2900, 1000, 400
)

// SlackConfig holds the settings under "notify.slack".
type SlackConfig struct {
	URL         string            `yaml:"url" secret:"true"`
	MinSeverity incident.Severity `yaml:"min_severity"`
}

// SlackChannel returns the channel that posts to Slack.
func SlackChannel(config SlackConfig) notice.Channel {
	s := NewSlack(config.URL)
	return notice.Channel{
		Name: "slack", Title: "Slack", Setting: s.setting, On: config.URL != "", MinSeverity: config.MinSeverity, Sender: s, Check: s.Check,
	}
}

// Slack is a Slack incoming webhook.
type Slack struct{ endpoint }

// NewSlack makes no request.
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

// escape escapes text for Slack, and cuts it off after about limit bytes.
func escape(text string, limit int) string {
	var b strings.Builder
	for _, r := range text {
		if b.Len() >= limit {
			return b.String() + "…"
		}
		b.WriteString(entities.Replace(string(r)))
	}
	return b.String()
}

// sectionText returns as many lines as fit in one block. A command is never cut off.
func sectionText(section notice.Section) string {
	text := escape(section.Title, maxLine)
	for i, line := range section.Lines {
		next := "\n• " + escape(line.Text, maxLine)
		if line.Command != "" {
			next += "\n    " + entities.Replace(line.Command)
		}
		if len(text)+len(next) > maxSection {
			return text + fmt.Sprintf("\nAnd %d more.", len(section.Lines)-i)
		}
		text += next
	}
	return text
}

// Notify implements [notice.Sender].
func (s *Slack) Notify(ctx context.Context, n notice.Notice) error {
	var blocks []slackBlock
	for _, item := range n.Shorten(shownItems) {
		text := strings.TrimSpace(escape(item.Title, maxLine) + "\n" + escape(item.Text, maxText))
		for _, fact := range item.Facts {
			if line := "\n" + escape(fact.Label+": "+fact.Value, maxLine); len(text)+len(line) <= maxSection {
				text += line
			}
		}
		blocks = append(blocks, plain(text))
		for _, section := range item.Sections {
			blocks = append(blocks, plain(sectionText(section)))
		}
		if item.Link.URL != "" {
			link := "<" + entities.Replace(item.Link.URL) + "|" + entities.Replace(item.Link.Text) + ">"
			blocks = append(blocks, slackBlock{"section", slackText{Type: "mrkdwn", Text: link, Verbatim: true}})
		}
	}
	body, err := json.Marshal(struct {
		Text        string       `json:"text"` // for notifications
		Blocks      []slackBlock `json:"blocks"`
		Markup      bool         `json:"mrkdwn"`
		Parse       string       `json:"parse"`
		UnfurlLinks bool         `json:"unfurl_links"`
		UnfurlMedia bool         `json:"unfurl_media"`
	}{Text: escape(n.Title(), maxLine), Blocks: blocks, Parse: "none"})
	if err != nil {
		return fmt.Errorf("encode the message: %w", err)
	}
	return s.post(ctx, body, nil)
}
