// Package webhook posts notices over HTTP: [Hook] as signed JSON, and [Slack]
// as a chat message. Both implement [notice.Sender].
package webhook

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"strconv"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
)

// Config holds the settings under "notify.webhook".
type Config struct {
	URL         string            `yaml:"url" secret:"true"`
	Secret      string            `yaml:"secret" secret:"true"`
	MinSeverity incident.Severity `yaml:"min_severity"`
	// Cases is off by default, because existing receivers expect an incident in every item.
	Cases bool `yaml:"cases"`
}

// Channel returns the channel that posts signed JSON.
func Channel(config Config) notice.Channel {
	h := New(config.URL, config.Secret)
	return notice.Channel{
		Name: "webhook", Title: "Webhook", Setting: h.setting, On: config.URL != "", MinSeverity: config.MinSeverity, Sender: h, Check: h.Check,
		ForPrograms: true, WithCases: config.Cases,
	}
}

// Hook is a receiver that checks signatures as Standard Webhooks describes.
type Hook struct {
	endpoint
	key []byte
}

// New decodes a secret of the form "whsec_BASE64". Any other secret is the key as it is.
func New(url, secret string) *Hook {
	encoded, prefixed := strings.CutPrefix(secret, "whsec_")
	key, err := base64.StdEncoding.DecodeString(encoded)
	if !prefixed || err != nil || len(key) == 0 {
		key = []byte(secret)
	}
	return &Hook{endpoint{"notify.webhook.url", url}, key}
}

// Notify implements [notice.Sender].
func (h *Hook) Notify(ctx context.Context, n notice.Notice) error {
	body, err := json.Marshal(struct {
		Type string `json:"type"`
		notice.Notice
	}{"notice", n})
	if err != nil {
		return err
	}
	now := strconv.FormatInt(time.Now().Unix(), 10)
	mac := hmac.New(sha256.New, h.key)
	mac.Write([]byte(n.ID + "." + now + "."))
	mac.Write(body)
	return h.post(ctx, body, map[string]string{
		"Webhook-Id": n.ID, "Webhook-Timestamp": now, "Webhook-Signature": "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil)),
	})
}
