// Package respond_test runs the real program against AWS, mail and webhook
// servers on loopback.
package respond_test

import (
	"cmp"
	"crypto/rand"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

const (
	own, other = awsfake.Account, "444455556666"
	home, away = "192.0.2.1", "203.0.113.9"
	policy     = "auto-temp-total-deny"
	enforce    = "RESPOND_IAM_MODE=enforce"
	byIncident = "NOTIFY_BY=incident"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "12") // the tests mostly wait
	binary.Main(m)
}

type rig struct {
	t *testing.T
	*binary.Server
}

// settings turns "LOG_LEVEL=debug" into Knockwatch's variable, and adds it to env.
func settings(env []string, pairs ...string) []string {
	for _, pair := range pairs {
		env = append(env, "KNOCKWATCH_"+pair)
	}
	return env
}

func serve(t *testing.T, env []string, pairs ...string) rig {
	t.Helper()
	return rig{t, binary.Serve(t, settings(env, pairs...))}
}

// withAlice is an AWS that has the user alice.
func withAlice(t *testing.T) *awsfake.Server {
	aws := awsfake.Start(t)
	aws.PutUser(awsfake.User{Name: "alice", Password: true, Keys: map[string]bool{"on": true, "off": false, "on-too": true}})
	return aws
}

func locked(aws *awsfake.Server) bool { return aws.User(own, "alice").Policies[policy] != "" }

// signIn is a console sign-in as CloudTrail records it. Its zero value is a
// failure of alice, just now, from away.
type signIn struct {
	identity, ip, result string
	ago                  time.Duration
}

func iamUser(account, name string) string {
	return fmt.Sprintf(`{"type":"IAMUser","accountId":%q,"userName":%q}`, account, name)
}

func timestamp(ago time.Duration) string { return time.Now().Add(-ago).UTC().Format(time.RFC3339) }

func (r rig) post(n int, record func() string) {
	r.t.Helper()
	var body strings.Builder
	for range n {
		body.WriteString(record() + "\n")
	}
	r.Do(http.MethodPost, "/v1/events", body.String())
}

func (s signIn) record() string {
	return fmt.Sprintf(`{"eventVersion":"1.08","eventID":%q,"eventTime":%q,"eventSource":"signin.amazonaws.com","eventName":"ConsoleLogin",`+
		`"awsRegion":"us-east-1","sourceIPAddress":%q,"userAgent":"Mozilla/5.0","userIdentity":%s,`+
		`"responseElements":{"ConsoleLogin":%q},"additionalEventData":{"MFAUsed":"Yes"}}`,
		rand.Text(), timestamp(s.ago), cmp.Or(s.ip, away), cmp.Or(s.identity, iamUser(own, "alice")), cmp.Or(s.result, "Failure"))
}

// guess is an application's failed login.
func guess(ip string) string {
	return fmt.Sprintf(`{"id":%q,"time":%q,"outcome":"failure","ip":%q}`, rand.Text(), timestamp(0), ip)
}

// actions returns "RESOURCE KIND STATE: REASON" for each action of a rule's incidents.
func (r rig) actions(rule string) (lines []string) {
	for _, inc := range r.Incidents("rule=" + rule) {
		for _, a := range inc.Actions {
			lines = append(lines, fmt.Sprintf("%s %s %s: %s", inc.Resource, a.Kind, a.State, a.Reason))
		}
	}
	return lines
}

// await waits for an action that matches each pattern, in which * stands for anything.
func (r rig) await(rule string, patterns ...string) {
	r.t.Helper()
	for _, pattern := range patterns {
		var lines []string
		defer func() {
			if r.t.Failed() {
				r.t.Logf("actions: %q", lines)
			}
		}()
		binary.Eventually(r.t, rule+" shows "+pattern, func() bool {
			lines = r.actions(rule)
			return iam.Globs{"*" + pattern + "*"}.Match(lines...)
		})
	}
}

// prints runs a command, and checks its status and that its output has each text.
func prints(t *testing.T, got binary.Result, status int, texts ...string) {
	t.Helper()
	missing := slices.DeleteFunc(texts, func(text string) bool { return strings.Contains(got.Stdout+got.Stderr, text) })
	if got.Status != status || len(missing) > 0 {
		t.Fatalf("want status %d and %q, got %+v", status, missing, got)
	}
}

// inbox receives webhooks. Its URL is a secret.
type inbox struct {
	url string

	mu     sync.Mutex
	bodies []string
}

const secretPath, hookSecret = "/path-for-tests-only", "hook-secret-for-tests-only"

func newInbox(t *testing.T, status int) *inbox {
	in := &inbox{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		in.mu.Lock()
		in.bodies = append(in.bodies, string(body))
		in.mu.Unlock()
		if status == 0 { // never answer
			<-r.Context().Done()
			return
		}
		http.Error(w, r.URL.Path, status)
	}))
	t.Cleanup(server.Close)
	in.url = server.URL + secretPath
	return in
}

func (in *inbox) asWebhook(env []string) []string {
	return settings(env, "NOTIFY_WEBHOOK_URL="+in.url, "NOTIFY_WEBHOOK_SECRET="+hookSecret, "NOTIFY_FOLD=1s")
}

// await returns the first body that has text.
func (in *inbox) await(t *testing.T, text string) (body string) {
	t.Helper()
	binary.Eventually(t, "a notice says "+text, func() bool {
		in.mu.Lock()
		defer in.mu.Unlock()
		i := slices.IndexFunc(in.bodies, func(body string) bool { return strings.Contains(body, text) })
		if i >= 0 {
			body = in.bodies[i]
		}
		return i >= 0
	})
	return body
}

// trap stops a server at one step: the server waits in [trap.spring] until it is killed.
type trap struct {
	once         sync.Once
	sprung, dead chan struct{}
}

func newTrap() *trap { return &trap{sprung: make(chan struct{}), dead: make(chan struct{})} }

func (tr *trap) spring() (first bool) {
	tr.once.Do(func() { first = true })
	if first {
		close(tr.sprung)
		<-tr.dead
	}
	return first
}

func (tr *trap) kill(r rig) {
	r.t.Helper()
	defer close(tr.dead)
	select {
	case <-tr.sprung:
		r.Kill()
	case <-time.After(2 * time.Minute):
		r.t.Fatal("the step was never reached")
	}
}
