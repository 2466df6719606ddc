package account_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

const ada = "ada@example.com"

// fixture holds one user, ada, and a clock that the test moves.
type fixture struct {
	*account.Accounts
	t    *testing.T
	now  time.Time
	gate *fakeGate
	// ids maps a device's name in a test to its current id, as its cookie would.
	ids sync.Map
}

// fakeGate keeps profiles as the engine does, but lets a test choose each decision.
type fakeGate struct {
	*engine.Engine
	mu       sync.Mutex
	attempts map[string]login.Event
}

func (g *fakeGate) add(e *login.Event) (id string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	id = fmt.Sprint(len(g.attempts))
	e.ID, e.User = id, ada
	g.attempts[id] = *e
	return id
}

func (g *fakeGate) Conclude(_ context.Context, id string, outcome login.Outcome, mfa login.MFA) (login.Event, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	e := g.attempts[id]
	e.Outcome, e.MFA = outcome, mfa
	g.attempts[id] = e
	return e, nil
}

func (r *fixture) id(device string) string {
	id, _ := r.ids.LoadOrStore(device, device)
	return id.(string)
}

func (r *fixture) keep(device string, tokens account.Tokens) {
	if tokens.Device != "" {
		r.ids.Store(device, login.DeviceID(tokens.Device))
	}
}

func newFixture(t *testing.T) *fixture {
	r := &fixture{t: t, now: time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)}
	r.gate = &fakeGate{attempts: map[string]login.Event{}}
	db := store.New(memory.New(), func() time.Time { return r.now })
	r.gate.Engine = engine.New(&engine.Parts{
		DB: db, Cases: &casestore.Store{}, Gate: &risk.Gate{Config: risk.DefaultConfig()},
	})
	r.Accounts = &account.Accounts{
		DB: db, Gate: r.gate,
		App: "portal", URL: "https://login.example.com", Idle: 2 * time.Hour, Lifetime: 24 * time.Hour, Key: account.NewKey("key"),
	}
	r.ok(r.Add(t.Context(), ada, account.Ordinary, "hash"))
	return r
}

func (r *fixture) pass(d time.Duration) { r.now = r.now.Add(d) }

func (r *fixture) ok(err error) {
	r.t.Helper()
	r.is(err, nil)
}

func (r *fixture) is(err, want error) {
	r.t.Helper()
	if !errors.Is(err, want) {
		r.t.Fatalf("the error is %v, want %v", err, want)
	}
}

func (r *fixture) user() *account.User {
	r.t.Helper()
	u, err := r.Find(r.t.Context(), ada)
	r.ok(err)
	return u
}

func usual(device string) *login.Event {
	return &login.Event{Device: device, Decision: &login.Decision{}}
}

func abnormal(device string) *login.Event {
	return &login.Event{Device: device, Decision: &login.Decision{Abnormal: true}}
}

func (r *fixture) open(e *login.Event) (token string) {
	r.t.Helper()
	u, attempt := r.user(), *e
	attempt.Device = r.id(e.Device)
	tokens, err := r.Open(r.t.Context(), account.Cleared{Person: &u.Person, Event: &attempt, HasFactor: u.HasTOTP()})
	r.ok(err)
	r.keep(e.Device, tokens)
	return tokens.Session
}

func (r *fixture) resume(token string) *account.Login {
	r.t.Helper()
	l, err := r.Resume(r.t.Context(), token)
	r.ok(err)
	return l
}

func (r *fixture) logIn(e *login.Event) *account.Login {
	r.t.Helper()
	return r.resume(r.open(e))
}

func tokenOf(link string) string {
	_, token, _ := strings.Cut(link, "?token=")
	return token
}

// ask returns the token of a mailed link, or "" if none is sent.
func (r *fixture) ask(purpose account.Purpose, email string) string {
	r.t.Helper()
	link, _, err := r.Request(r.t.Context(), account.Link{Purpose: purpose, Email: email}, false)
	r.ok(err)
	return tokenOf(link)
}

func (r *fixture) redeem(purpose account.Purpose, token, device string) error {
	_, tokens, err := r.Redeem(r.t.Context(), account.Redemption{
		Purpose: purpose, Token: token, Device: r.id(device), Email: "new@example.com", Password: "new hash",
	})
	r.keep(device, tokens)
	return err
}

// app is an authenticator app that was set up from the device "laptop".
type app struct {
	secret, session string
	recovery        []string
}

func (r *fixture) enrol() (a app) {
	r.t.Helper()
	a.session = r.open(usual("laptop"))
	r.ok(r.BeginTOTP(r.t.Context(), r.resume(a.session)))
	key, err := r.Enrollment(r.resume(a.session), "example.com")
	r.ok(err)
	a.secret = key.Secret()
	recovery, tokens, err := r.FinishTOTP(r.t.Context(), r.resume(a.session), r.code(a, 0))
	r.ok(err)
	a.recovery = recovery
	r.keep("laptop", tokens)
	r.pass(5 * time.Minute)
	return a
}

// code is what the app shows that many steps from now.
func (r *fixture) code(a app, steps int) string {
	r.t.Helper()
	code, err := totp.GenerateCode(a.secret, r.now.Add(time.Duration(steps)*30*time.Second))
	r.ok(err)
	return code
}

// begin accepts a right password for which the gate has asked a second factor.
func (r *fixture) begin(device string) (token, mailed string, err error) {
	flow := r.Flow(func(_ context.Context, _, code string, _ *login.Event) error {
		mailed = code
		return nil
	})
	attempt := r.gate.add(&login.Event{Device: r.id(device), Decision: &login.Decision{Action: login.AskMFA, Enforced: true}})
	tokens, err := flow.Accept(r.t.Context(), &r.user().Person, attempt, device, false)
	return tokens.Pending, mailed, err
}

func (r *fixture) await(device string) (token, mailed string) {
	r.t.Helper()
	token, mailed, err := r.begin(device)
	r.ok(err)
	return token, mailed
}

func (r *fixture) answer(token, device, code string) error {
	tokens, err := r.Flow(nil).Answer(r.t.Context(), token, device, code, false)
	r.keep(device, tokens)
	return err
}

// asked reports whether the flow tells the gate to require a second factor of a device.
func (r *fixture) asked(device string) bool {
	r.t.Helper()
	e, err := r.Flow(nil).Assess(r.t.Context(), &r.user().Person, risk.Request{Event: usual(r.id(device))})
	r.ok(err)
	return e.Decision.Action == login.AskMFA
}

func (g *fakeGate) Assess(_ context.Context, r risk.Request) (login.Event, error) {
	if r.RequireMFA {
		r.Event.Decision.Action = login.AskMFA
	}
	return *r.Event, nil
}

// try answers a new login with a code.
func (r *fixture) try(device, code string) error {
	r.t.Helper()
	token, _ := r.await(device)
	return r.answer(token, device, code)
}

func (r *fixture) turnOffTOTP(l *account.Login, code string) error {
	_, err := r.TurnOffTOTP(r.t.Context(), l, code)
	return err
}
