// Package cases_test runs the real program, and checks who is told of its cases.
package cases_test

import (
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

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/smtpfake"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "4") // the tests mostly wait
	binary.Main(m)
}

const (
	day        = duration.Day
	home, away = portaltest.Home, portaltest.Abroad
	operator   = "ops@example.com"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// rig is a server that mails one operator.
type rig struct {
	*binary.Server
	t    *testing.T
	smtp *smtpfake.Server
}

// start takes settings such as "NOTIFY_BY=case". Those that begin with AWS_ are passed as they are.
func start(t *testing.T, settings ...string) *rig {
	t.Helper()
	smtp := smtpfake.Start(t)
	env := smtp.Env()
	for _, setting := range append(settings, "NOTIFY_MAIL_TO="+operator, "NOTIFY_FOLD=1s", "TRUSTED_PROXIES=127.0.0.1") {
		if !strings.HasPrefix(setting, "AWS_") {
			setting = "KNOCKWATCH_" + setting
		}
		env = append(env, setting)
	}
	return &rig{binary.Serve(t, env), t, smtp}
}

// event is a native event of the application "shop".
func event(user, outcome, ip string, ago time.Duration) string {
	return fmt.Sprintf(`{"id":%q,"time":%q,"app":"shop","user":%q,"outcome":%q,"ip":%q,"user_agent":%q}`+"\n",
		rand.Text(), time.Now().Add(-ago).UTC().Format(time.RFC3339Nano), user, outcome, ip, portaltest.Chrome)
}

func guesses(user, ip string, n int, ago time.Duration) string {
	var all strings.Builder
	for range n {
		all.WriteString(event(user, "failure", ip, ago))
	}
	return all.String()
}

func (r *rig) post(events ...string) {
	r.t.Helper()
	r.Do(http.MethodPost, "/v1/events", strings.Join(events, ""))
}

// travel has a user sign in abroad, after only signing in at home.
func (r *rig) travel(user, ip string) {
	r.post(event(user, "success", home, 20*day), event(user, "success", ip, 0))
}

func (r *rig) cases(query string) []cases.Case {
	return binary.All[cases.Case](r.Server, "/v1/cases?"+query)
}

func (r *rig) only(query string) cases.Case {
	r.t.Helper()
	found := r.cases(query)
	if len(found) != 1 {
		r.t.Fatalf("%d cases for %q, want 1: %+v", len(found), query, found)
	}
	return found[0]
}

// mail waits for a mail whose subject has the text, and returns the latest.
func (r *rig) mail(to, subject string) (found smtpfake.Mail) {
	r.t.Helper()
	binary.Eventually(r.t, to+" has a mail: "+subject, func() bool {
		for _, found = range slices.Backward(r.smtp.Mails(to)) {
			if strings.Contains(found.Subject, subject) {
				return true
			}
		}
		return false
	})
	return found
}

// flush causes a takeover and waits for its notice, by which time all earlier notices are
// out. It returns the operator's mails, with that notice last.
func (r *rig) flush() []smtpfake.Mail {
	r.t.Helper()
	const ip = "198.51.100.200"
	r.post(guesses("canary", ip, 7, time.Second), event("canary", "success", ip, 0))
	binary.Eventually(r.t, "the last takeover is reported", func() bool {
		return slices.ContainsFunc(r.smtp.Mails(operator), func(m smtpfake.Mail) bool { return strings.Contains(m.Text, "canary") })
	})
	return r.smtp.Mails(operator)
}

// wantNoNotice checks that the operator has been told of nothing.
func (r *rig) wantNoNotice() {
	r.t.Helper()
	if mails := r.flush(); len(mails) != 1 || strings.Contains(mails[0].Subject, " more") {
		r.t.Errorf("the operator got %d mails, the first of them:\n%s", len(mails), mails[0].Text)
	}
}

func holds(t *testing.T, got string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}

// inbox receives HTTP posts.
type inbox struct {
	url    string
	mu     sync.Mutex
	bodies strings.Builder
}

func newInbox(t *testing.T) *inbox {
	in := &inbox{}
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		in.mu.Lock()
		defer in.mu.Unlock()
		_, _ = io.Copy(&in.bodies, r.Body) // the test then finds no text
	}))
	t.Cleanup(server.Close)
	in.url = server.URL
	return in
}

// await returns all that has been posted, once it has the text.
func (in *inbox) await(t *testing.T, text string) (bodies string) {
	t.Helper()
	binary.Eventually(t, "a post says "+text, func() bool {
		in.mu.Lock()
		defer in.mu.Unlock()
		bodies = in.bodies.String()
		return strings.Contains(bodies, text)
	})
	return bodies
}
