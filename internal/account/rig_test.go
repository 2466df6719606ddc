package account_test

import (
	"errors"
	"strings"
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

// rig holds one user, ada, and a clock that the test moves.
type rig struct {
	*account.Accounts
	t   *testing.T
	now time.Time
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, now: time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)}
	r.Accounts = &account.Accounts{
		Engine: &engine.Engine{DB: store.New(memory.New(), func() time.Time { return r.now }), Cases: &casestore.Store{}, Gate: &risk.Gate{Config: risk.DefaultConfig()}},
		App:    "portal", URL: "https://login.example.com", Idle: 2 * time.Hour, Lifetime: 24 * time.Hour, Key: account.NewKey("key"),
	}
	r.ok(r.Add(t.Context(), ada, account.Ordinary, "hash"))
	return r
}

func (r *rig) pass(d time.Duration) { r.now = r.now.Add(d) }

func (r *rig) ok(err error) {
	r.t.Helper()
	r.is(err, nil)
}

func (r *rig) is(err, want error) {
	r.t.Helper()
	if !errors.Is(err, want) {
		r.t.Fatalf("the error is %v, want %v", err, want)
	}
}

func (r *rig) user() *account.User {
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

func (r *rig) open(e *login.Event) (token string) {
	r.t.Helper()
	token, err := r.Open(r.t.Context(), r.user(), e)
	r.ok(err)
	return token
}

func (r *rig) resume(token string) *account.Login {
	r.t.Helper()
	l, err := r.Resume(r.t.Context(), token)
	r.ok(err)
	return l
}

func (r *rig) logIn(e *login.Event) *account.Login {
	r.t.Helper()
	return r.resume(r.open(e))
}

func tokenOf(link string) string {
	_, token, _ := strings.Cut(link, "?token=")
	return token
}

// ask gives the token of a mailed link, or nothing if none is sent.
func (r *rig) ask(purpose account.Purpose, email string) string {
	r.t.Helper()
	link, _, err := r.Request(r.t.Context(), account.Link{Purpose: purpose, Email: email})
	r.ok(err)
	return tokenOf(link)
}

func (r *rig) redeem(purpose account.Purpose, token, device string) error {
	_, err := r.Redeem(r.t.Context(), account.Redemption{Purpose: purpose, Token: token, Device: device, Email: "new@example.com", Password: "new hash"})
	return err
}

// app is an authenticator app that was set up from the device "laptop".
type app struct {
	secret, session string
	recovery        []string
}

func (r *rig) enrol() (a app) {
	r.t.Helper()
	a.session = r.open(usual("laptop"))
	r.ok(r.BeginTOTP(r.t.Context(), r.resume(a.session)))
	key, err := r.Enrollment(r.resume(a.session), "example.com")
	r.ok(err)
	a.secret = key.Secret()
	a.recovery, err = r.FinishTOTP(r.t.Context(), r.resume(a.session), r.code(a, 0))
	r.ok(err)
	r.pass(5 * time.Minute)
	return a
}

// code is what the app shows that many steps from now.
func (r *rig) code(a app, steps int) string {
	r.t.Helper()
	code, err := totp.GenerateCode(a.secret, r.now.Add(time.Duration(steps)*30*time.Second))
	r.ok(err)
	return code
}

func (r *rig) await(device string) (token, code string) {
	r.t.Helper()
	token, code, err := r.Await(r.t.Context(), r.user(), usual(device))
	r.ok(err)
	return token, code
}

func (r *rig) answer(token, device, code string) error {
	_, err := r.Answer(r.t.Context(), token, device, code)
	return err
}

// try answers a new login with a code.
func (r *rig) try(device, code string) error {
	r.t.Helper()
	token, _ := r.await(device)
	return r.answer(token, device, code)
}
