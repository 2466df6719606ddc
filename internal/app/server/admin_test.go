package server_test

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

// dashboard starts a server on a new store, and signs its first admin in.
func dashboard(t *testing.T, env ...string) (*site, *portaltest.Client) {
	const token = "a-token-for-tests-only"
	s := serve(t, filepath.Join(t.TempDir(), "k.db"), time.Now(), append(env, "KNOCKWATCH_API_TOKEN="+token)...)
	t.Cleanup(s.stop)
	s.token = token
	admin := portaltest.New(t, s.Config.URL, portaltest.Home)
	admin.Get(s.setup).Send("email", portaltest.Email, "password", portaltest.Password)
	return s, admin
}

func TestTheHealthPageWarnsOfAWebhookThatGetsNoCases(t *testing.T) {
	for setting, want := range map[string]bool{"false": true, "true": false} {
		_, admin := dashboard(t, "KNOCKWATCH_NOTIFY_WEBHOOK_URL=http://127.0.0.1:1", "KNOCKWATCH_NOTIFY_WEBHOOK_SECRET=secret-for-tests-only",
			"KNOCKWATCH_NOTIFY_WEBHOOK_CASES="+setting)
		page := admin.Get("/admin/health").Says(http.StatusOK, "Responders")
		if got := strings.Contains(page.Body, "gets no cases"); got != want {
			t.Errorf("with notify.webhook.cases: %s, the page warns: %t", setting, got)
		}
	}
}

func TestClosingInBulkLeavesATakeoverThatWasFoundLate(t *testing.T) {
	s, admin := dashboard(t)
	breakIn := func(user, ip string) {
		var events strings.Builder
		for i := range 13 {
			outcome := "failure"
			if i == 12 {
				outcome = "success"
			}
			at := time.Now().Add(-time.Minute + time.Duration(i)*time.Second).UTC().Format(time.RFC3339)
			fmt.Fprintf(&events, `{"time": %q, "app": "shop", "user": %q, "ip": %q, "outcome": %q}`+"\n", at, user, ip, outcome)
		}
		s.call("POST", "/v1/events", events.String())
	}
	breakIn("alice", "203.0.113.9")
	page := admin.Get("/admin/cases").Says(http.StatusOK, "alice")
	breakIn("bob", "198.51.100.7")
	page.SendTo("/admin/cases/close", "status", "RESOLVED")
	if open := s.call("GET", "/v1/cases?status=NEW", "").Get("cases.#.resources.0").Raw; open != `["shop/bob"]` {
		t.Errorf("the open cases are about %s, want only the one that was not on the page", open)
	}
}
