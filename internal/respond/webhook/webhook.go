// Package webhook posts notices over HTTP: [Hook] as signed JSON, and [Slack]
// as a chat message. Both implement [respond.Notifier].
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

	"github.com/knockwatch/knockwatch/internal/respond"
)

// Hook is a receiver that checks signatures as Standard Webhooks describes.
type Hook struct {
	endpoint
	key []byte
}

// New takes a secret of the form "whsec_BASE64" for the bytes that it encodes,
// and any other for its own.
func New(url, secret string) *Hook {
	encoded, marked := strings.CutPrefix(secret, "whsec_")
	key, err := base64.StdEncoding.DecodeString(encoded)
	if !marked || err != nil || len(key) == 0 {
		key = []byte(secret)
	}
	return &Hook{endpoint{"notify.webhook.url", url}, key}
}

// Notify implements [respond.Notifier].
func (h *Hook) Notify(ctx context.Context, notice respond.Notice) error {
	body, err := json.Marshal(struct {
		Type string `json:"type"`
		respond.Notice
	}{"notice", notice})
	if err != nil {
		return err
	}
	now := strconv.FormatInt(time.Now().Unix(), 10)
	mac := hmac.New(sha256.New, h.key)
	mac.Write([]byte(notice.ID + "." + now + "."))
	mac.Write(body)
	return h.post(ctx, body, map[string]string{
		"Webhook-Id": notice.ID, "Webhook-Timestamp": now, "Webhook-Signature": "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil)),
	})
}
