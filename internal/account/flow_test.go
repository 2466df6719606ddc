package account_test

import (
	"context"
	"testing"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// echoFactor is a made-up factor whose right answer is its own challenge.
type echoFactor struct{}

func (echoFactor) Name() string                   { return "echo" }
func (echoFactor) Available(*account.Person) bool { return true }
func (echoFactor) Enrolled() bool                 { return true }

func (echoFactor) Begin(context.Context, account.Challenge, *login.Event) (string, error) {
	return "a challenge", nil
}

func (echoFactor) Check(_ *store.Tx, c account.Challenge, answer string) (account.Result, error) {
	if answer != c.State {
		return account.Result{}, account.ErrCode
	}
	return account.Result{}, nil
}

// guests are people who have no account in the portal.
type guests struct{}

func (guests) Person(_ *store.Tx, name string) *account.Person { return &account.Person{ID: name} }
func (guests) SavePerson(*store.Tx, string, account.Result)    {}

func (guests) Open(_ context.Context, c account.Cleared) (account.Tokens, error) {
	return account.Tokens{Session: c.Person.ID + " " + string(c.Event.MFA)}, nil
}

func TestTheFlowWorksWithOtherFactorsAndPeople(t *testing.T) {
	r := newFixture(t)
	flow := account.Flow{DB: r.DB, Gate: r.gate, People: guests{}, Factors: []account.Factor{echoFactor{}}}
	attempt := r.gate.add(&login.Event{Decision: &login.Decision{Action: login.AskMFA, Enforced: true}})
	waiting, err := flow.Accept(t.Context(), &account.Person{ID: ada}, attempt, "browser", false)
	r.ok(err)
	pending, err := flow.Pending(t.Context(), waiting.Pending, "browser")
	r.ok(err)
	if waiting.Session != "" || pending.Factor != "echo" {
		t.Fatalf("the tokens are %+v, and the login waits for %q", waiting, pending.Factor)
	}

	_, err = flow.Answer(t.Context(), waiting.Pending, "browser", "something else", false)
	r.is(err, account.ErrCode)
	if mfa := r.gate.attempts[attempt].MFA; mfa != login.MFAFailed {
		t.Errorf("a wrong answer reached the gate as %q", mfa)
	}
	tokens, err := flow.Answer(t.Context(), waiting.Pending, "browser", pending.State, false)
	r.ok(err)
	if tokens.Session != ada+" passed" {
		t.Errorf("the session is %q", tokens.Session)
	}
}
