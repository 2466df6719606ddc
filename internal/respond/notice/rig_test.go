package notice_test

import (
	"crypto/rand"
	"log/slog"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/people"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
	"github.com/knockwatch/knockwatch/internal/testenv/smtpfake"
)

const (
	day = duration.Day

	home, away, third = "192.0.2.1", "203.0.113.9", "198.51.100.7"
	operator, mira    = "ops@example.com", "mira@example.com"

	asking     = "NOTIFY_OWNERS=true"
	byIncident = "NOTIFY_BY=incident"
	knowsMira  = "PEOPLE=[{email: mira@example.com, accounts: ['*/mira']}]"
)

// monday is when the clock starts.
var monday = time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)

// rig is the whole pipeline with a real mail server, on a clock that the test moves.
type rig struct {
	*app.App
	t       *testing.T
	smtp    *smtpfake.Server
	backend store.Backend
	elapsed *atomic.Int64
	read    map[string]int // how many of each recipient's mails have been looked at
}

func newRig(t *testing.T, settings ...string) *rig {
	r := &rig{t: t, smtp: smtpfake.Start(t), backend: memory.New(), elapsed: &atomic.Int64{}, read: map[string]int{}}
	return r.process(append(settings, "NOTIFY_MAIL_TO="+operator)...)
}

// process returns another process on the same store and clock.
func (r *rig) process(settings ...string) *rig {
	env := append(r.smtp.Env(), "KNOCKWATCH_URL=https://k.example.com")
	for _, setting := range settings {
		env = append(env, "KNOCKWATCH_"+setting)
	}
	cfg, err := config.Load(config.Sources{Environ: env})
	r.must(err)
	other := *r
	other.App, err = app.New(cfg, r.backend, slog.New(slog.DiscardHandler), r.now)
	r.must(err)
	return &other
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) now() time.Time        { return monday.Add(time.Duration(r.elapsed.Load())) }
func (r *rig) sleep(d time.Duration) { r.elapsed.Add(int64(d)) }

// work moves the clock, and then works for long enough that a notice gets through both of its queues.
func (r *rig) work(after time.Duration) {
	r.t.Helper()
	worker, err := r.Worker()
	r.must(err)
	for _, pause := range []time.Duration{after, time.Second, time.Second, time.Second} {
		r.sleep(pause)
		r.must(worker.Drain(r.t.Context()))
	}
}

type option func(*login.Event)

func ago(d time.Duration) option { return func(e *login.Event) { e.Time = e.Time.Add(-d) } }
func fails(e *login.Event)       { e.Outcome = login.Failure }
func wrongCode(e *login.Event)   { e.Kind, e.MFA, e.Device = login.Native, login.MFAFailed, "new" }
func rightCode(e *login.Event)   { e.Kind, e.MFA, e.Device = login.Native, login.MFAPassed, "new" }

// signIn ingests a right password for an account such as "sshd/mira".
func (r *rig) signIn(account, ip string, options ...option) {
	r.t.Helper()
	r.sleep(time.Millisecond)
	e := login.Event{ID: rand.Text(), Time: r.now(), Kind: login.Log, Outcome: login.Success, Method: login.Password, IP: netip.MustParseAddr(ip)}
	e.Principal = login.ResourceOwner(account)
	_, e.User, _ = strings.Cut(account, "/")
	if e.Type != "" {
		e.Kind, e.Account, e.MFA = login.Console, "111122223333", login.MFAPassed
	}
	for _, apply := range options {
		apply(&e)
	}
	_, err := r.Engine.Ingest(r.t.Context(), []login.Event{e}, nil)
	r.must(err)
}

// unusual gives the account a home, and then signs in from another network.
func (r *rig) unusual(account string, options ...option) {
	r.signIn(account, home, ago(20*day))
	r.signIn(account, away, options...)
}

func (r *rig) takeover(account string, options ...option) {
	for range 12 {
		r.signIn(account, away, append(options, fails)...)
	}
	r.signIn(account, away, options...)
}

func (r *rig) spray() {
	for _, name := range []string{"adam", "bella", "chen", "dora", "emil"} {
		r.signIn("sshd/"+name, away, fails)
	}
}

// expect checks the subjects of the mails that a recipient has had since the last call, and returns those mails.
func (r *rig) expect(to string, subjects ...string) []smtpfake.Mail {
	r.t.Helper()
	mails := r.smtp.Mails(to)[r.read[to]:]
	r.read[to] += len(mails)
	var got []string
	for _, m := range mails {
		got = append(got, m.Subject)
	}
	if !slices.EqualFunc(got, subjects, strings.Contains) {
		r.t.Fatalf("%s got %q, want %q", to, got, subjects)
	}
	return mails
}

// latest returns the newest case.
func (r *rig) latest() cases.Case {
	r.t.Helper()
	found, err := r.Cases.List(r.t.Context(), casestore.Query{Page: store.Page{Limit: 1}})
	r.must(err)
	if len(found) == 0 {
		r.t.Fatal("there is no case")
	}
	return found[0]
}

func (r *rig) wantInTimeline(text string, times int) {
	r.t.Helper()
	timeline := r.latest().Timeline
	found := slices.DeleteFunc(slices.Clone(timeline), func(e cases.Entry) bool { return !strings.Contains(e.Text, text) })
	if len(found) != times {
		r.t.Errorf("want %q %d times in %v", text, times, timeline)
	}
}

func (r *rig) questions() people.Questions { return people.Questions{Cases: r.Cases} }

func tokenIn(m smtpfake.Mail) string {
	return regexp.MustCompile(`token=(\w+)`).FindStringSubmatch(m.Text)[1]
}

func (r *rig) open(m smtpfake.Mail) *people.Question {
	r.t.Helper()
	q, err := r.questions().Find(r.t.Context(), tokenIn(m))
	r.must(err)
	return q
}

func (r *rig) yes(m smtpfake.Mail) {
	q := r.open(m)
	r.must(r.questions().Yes(r.t.Context(), q, q.Version()))
}

func (r *rig) no(m smtpfake.Mail) { r.must(r.questions().No(r.t.Context(), r.open(m))) }
