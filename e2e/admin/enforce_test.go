package admin_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

// startAfterSSHGuesses starts on a log in which 203.0.113.9 guesses at root, followed by any further messages.
func startAfterSSHGuesses(t *testing.T, further ...string) *rig {
	var lines strings.Builder
	for i, message := range append(slices.Repeat([]string{"Failed password"}, 12), further...) {
		fmt.Fprintf(&lines, "%s web1 sshd[%d]: %s for root from 203.0.113.9 port %d ssh2\n",
			time.Now().Add(time.Duration(i-20)*time.Second).UTC().Format(time.RFC3339), 100+i, message, 40000+i)
	}
	path := filepath.Join(t.TempDir(), "auth.log")
	if err := os.WriteFile(path, []byte(lines.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	r := start(t, nil, path)
	binary.Eventually(t, "the log is read", func() bool { return len(r.Incidents("rule=ip_failures")) > 0 })
	return r
}

func TestPagesSayWhereABlockIsEnforced(t *testing.T) {
	r := startAfterSSHGuesses(t)
	r.open("/admin/blocks")
	r.shows("#blocked", "Listed, not enforced", "Run knockwatch firewall on web1")
	r.tab.Screenshot("blocks-not-enforced")
	r.open("/admin/incidents/" + r.Incidents("rule=ip_failures")[0].ID)
	r.shows("#respond", "Listed, not enforced")
	r.tab.Screenshot("incident-not-enforced")
	r.open("/admin/health")
	r.shows("#firewalls", "No host enforces the block list")

	r.Do(http.MethodPost, "/v1/firewalls", `{"name":"web1","ports":"22","entries":1}`)
	r.Do(http.MethodPost, "/v1/firewalls", `{"name":"<b>old</b>","stopped":true}`)
	r.open("/admin/blocks")
	r.shows("#blocked .badge.good", "Blocked")
	r.shows("#blocked", "Enforced by the firewall on web1 (ports 22)")
	r.tab.Screenshot("blocks-enforced")
	r.open("/admin")
	r.shows("#stopped-firewalls", "A firewall or bouncer is not working")
	r.open("/admin/health")
	r.shows("#firewalls", "web1", "Enforcing", "Ports 22, 1 entry", "<b>old</b>", "Stopped")
	r.tab.Screenshot("health-firewalls")
	r.act(`button[aria-label="Forget <b>old</b>"]`, "Forgot <b>old</b>")
	r.open("/admin/health")
	if text := r.tab.Text("#firewalls"); strings.Contains(text, "Stopped") {
		t.Errorf("the forgotten host is still listed:\n%s", text)
	}
}

func TestAnSSHTakeoverOffersTheBlock(t *testing.T) {
	r := startAfterSSHGuesses(t, "Accepted password")
	r.open("/admin/cases/" + regexp.MustCompile(`case-[0-9a-f-]+`).FindString(r.Do(http.MethodGet, "/v1/cases", "")))
	r.shows("main", "The block of 203.0.113.9 is listed, not enforced: run knockwatch firewall on web1.")
	r.act(`#steps [action="/admin/blocks"] button`, "for SSH and other services it is listed, not enforced")
	r.shows("#steps", "Listed, not enforced")
	r.tab.Screenshot("case-not-enforced")
}

func TestNoBlockIsOfferedForAnAWSSignIn(t *testing.T) {
	r := start(t, nil)
	r.Do(http.MethodPost, "/v1/events", `{"eventVersion":"1.08","eventSource":"signin.amazonaws.com","eventName":"ConsoleLogin",
		"eventID":"e1","eventTime":"`+time.Now().UTC().Format(time.RFC3339)+`","sourceIPAddress":"203.0.113.9","awsRegion":"us-east-1",
		"userIdentity":{"type":"Root","accountId":"111122223333","arn":"arn:aws:iam::111122223333:root"},
		"responseElements":{"ConsoleLogin":"Success"},"additionalEventData":{"MFAUsed":"No"}}`)
	r.open("/admin/incidents/" + r.Incidents("")[0].ID)
	r.shows("#respond", "does not stop a sign-in to AWS")
	if text := r.tab.Text("#respond"); strings.Contains(text, "Block 203.0.113.9") {
		t.Errorf("a block is offered:\n%s", text)
	}
}
