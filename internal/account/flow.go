package account

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

// PendingLife is how long a login waits for its second factor.
const PendingLife = 10 * time.Minute

// maxTries is how many answers one login may try.
const maxTries = 5

// Flow takes a login from the gate's decision, through a second factor if one is
// needed, to a session. It knows nothing of HTTP or passwords. A caller runs
// [Flow.Assess], checks the password itself, and calls [Flow.Reject] or
// [Flow.Accept]. If that asks for a second factor, [Flow.Answer] follows.
type Flow struct {
	DB     *store.DB
	Gate   Gate
	People People
	// Factors are in order of preference. A login uses the first one that is available.
	Factors []Factor
}

// Gate is the login gate, as [engine.Engine] implements it.
type Gate interface {
	Assess(ctx context.Context, r risk.Request) (login.Event, error)
	Conclude(ctx context.Context, id string, outcome login.Outcome, mfa login.MFA) (login.Event, error)
	AdmitDevice(tx *store.Tx, who login.Principal, device string)
	RenameDevice(tx *store.Tx, who login.Principal, old, id string)
	DisownAttempt(tx *store.Tx, e *login.Event)
	ChangeProfile(tx *store.Tx, who login.Principal, edit func(*risk.Profile))
}

// People is where a [Flow] finds who signs in. [Accounts] implements it for the portal.
type People interface {
	// Person returns the person with that account name, or nil.
	Person(tx *store.Tx, name string) *Person
	// SavePerson stores a factor's changes to the record that Person returned in tx.
	SavePerson(tx *store.Tx, name string, result Result)
	// Open starts a session. It returns [ErrStale] if the credentials have changed.
	Open(ctx context.Context, c Cleared) (Tokens, error)
}

// Cleared is a login that has done all that the gate asked.
type Cleared struct {
	// Person is the record that the password or factor was checked against.
	Person *Person
	Event  *login.Event
	// HasFactor is set if the person has enrolled a factor.
	HasFactor bool
	// Forget is "do not remember this browser".
	Forget bool
}

// Tokens are the secrets that a step hands to the browser. Each is empty if there is no new one.
type Tokens struct {
	// Pending identifies a login that waits for its second factor.
	Pending string
	Session string
	// Device replaces the browser's device token for this account.
	Device string
	// Temporary says that Session must not outlast the browser.
	Temporary bool
}

// Pending is a login whose password was right, and which waits for a second factor.
type Pending struct {
	Name    string    `json:"email"`
	Version string    `json:"stamp"` // see [Person.Version]
	Attempt string    `json:"attempt"`
	Device  string    `json:"device"`
	Browser string    `json:"browser,omitempty"`
	Expires time.Time `json:"expires"`
	// State is what [Factor.Begin] returned.
	State  string `json:"mailed,omitempty"`
	Tries  int    `json:"tries,omitempty"`
	Forget bool   `json:"forget,omitempty"`
	// Factor is the name of the factor that is asked for.
	Factor string `json:"-"`
}

func pendingKey(token string) string { return "pending/" + login.Hash("pending", token) }

// factorFor returns nil if no factor is available.
func (f *Flow) factorFor(p *Person) Factor {
	for _, factor := range f.Factors {
		if factor.Available(p) {
			return factor
		}
	}
	return nil
}

func (f *Flow) hasFactor(p *Person) bool {
	factor := f.factorFor(p)
	return factor != nil && factor.Enrolled()
}

// Assess asks the gate about a login, before its password is checked. p is nil for an unknown name.
func (f *Flow) Assess(ctx context.Context, p *Person, r risk.Request) (login.Event, error) {
	if p != nil {
		r.AskFirstLogin = true
		r.HasFactor = f.hasFactor(p)
		r.RequireMFA = r.RequireMFA || p.needsFactor(r.Event.Device, r.HasFactor, f.DB.Now())
	}
	return f.Gate.Assess(ctx, r)
}

// conclude records an outcome even if the client has disconnected to prevent that.
func (f *Flow) conclude(ctx context.Context, attempt string, outcome login.Outcome, mfa login.MFA) (login.Event, error) {
	return f.Gate.Conclude(context.WithoutCancel(ctx), attempt, outcome, mfa)
}

// Reject records that a login ended without a session, for example on a wrong password.
func (f *Flow) Reject(ctx context.Context, attempt string, outcome login.Outcome) error {
	_, err := f.conclude(ctx, attempt, outcome, "")
	return err
}

// Accept records that a login's password was right. It opens a session, or else begins
// a second factor, which only the same browser can answer.
func (f *Flow) Accept(ctx context.Context, p *Person, attempt, browser string, forget bool) (Tokens, error) {
	e, err := f.conclude(ctx, attempt, login.Success, "")
	if err != nil {
		return Tokens{}, err
	}
	if e.Verified() {
		return f.People.Open(ctx, Cleared{Person: p, Event: &e, HasFactor: f.hasFactor(p), Forget: forget})
	}
	factor := f.factorFor(p)
	if factor == nil {
		return Tokens{}, Refusal("this sign-in needs a second step, but the account has none")
	}
	token := rand.Text()
	state, err := factor.Begin(ctx, Challenge{Person: p, Device: e.Device, Token: token}, &e)
	if err != nil {
		return Tokens{}, err
	}
	pending := Pending{Name: e.User, Version: p.Version, Attempt: e.ID, Device: e.Device, Browser: browser, State: state, Forget: forget}
	return Tokens{Pending: token}, f.DB.Update(ctx, func(tx *store.Tx) error {
		pending.Expires = tx.Now.Add(PendingLife)
		store.Put(tx, pendingKey(token), &pending, store.Options{Expires: pending.Expires})
		return nil
	})
}

func (f *Flow) readPending(tx *store.Tx, token, browser string) (*Pending, *Person, error) {
	pending, found := store.Get[Pending](tx, pendingKey(token))
	if !found || cmp.Or(pending.Browser, pending.Device) != browser || pending.Tries >= maxTries {
		return nil, nil, ErrStale
	}
	p := f.People.Person(tx, pending.Name)
	if p == nil || p.Version != pending.Version || !within(tx.Now, pending.Expires.Add(-PendingLife), PendingLife) {
		return nil, nil, ErrStale
	}
	return pending, p, nil
}

// Pending returns the browser's waiting login, or [ErrStale].
func (f *Flow) Pending(ctx context.Context, token, browser string) (pending Pending, err error) {
	err = f.DB.View(ctx, func(tx *store.Tx) error {
		stored, p, err := f.readPending(tx, token, browser)
		if err != nil {
			return err
		}
		pending = *stored
		pending.Factor = f.factorFor(p).Name()
		return nil
	})
	return pending, err
}

// Answer checks a waiting login's second factor, and opens a session or returns a [Refusal].
// The try is counted in the same transaction as the check, so parallel guesses gain nothing.
func (f *Flow) Answer(ctx context.Context, token, browser, answer string, forget bool) (Tokens, error) {
	var (
		pending *Pending
		p       *Person
		refusal error
	)
	err := f.DB.Update(ctx, func(tx *store.Tx) (err error) {
		pending, p, err = f.readPending(tx, token, browser)
		if err != nil {
			return err
		}
		var result Result
		result, refusal = f.factorFor(p).Check(tx, Challenge{Person: p, Device: pending.Device, Token: token, State: pending.State}, answer)
		switch {
		case refusal == nil:
			tx.Delete(pendingKey(token))
			f.People.SavePerson(tx, pending.Name, result)
		case !errors.Is(refusal, ErrTooManyCodes): // in that case the tries are kept for a recovery code
			pending.Tries++
			store.Put(tx, pendingKey(token), pending, store.Options{Expires: pending.Expires})
		}
		return nil
	})
	if err != nil {
		return Tokens{}, err
	}
	if FailedFactor(refusal) {
		_, err := f.conclude(ctx, pending.Attempt, login.Success, login.MFAFailed)
		if err != nil && !errors.Is(err, engine.ErrConcluded) { // a parallel answer has passed
			return Tokens{}, err
		}
	}
	if refusal != nil {
		return Tokens{}, refusal
	}
	e, err := f.conclude(ctx, pending.Attempt, login.Success, login.MFAPassed)
	if err != nil {
		return Tokens{}, err
	}
	return f.People.Open(ctx, Cleared{Person: p, Event: &e, HasFactor: f.hasFactor(p), Forget: forget || pending.Forget})
}

// ReportFailedFactor records, as an attempt of its own, a right password with a wrong
// second factor that was entered inside a session.
func (f *Flow) ReportFailedFactor(ctx context.Context, p *Person, e *login.Event) error {
	attempt, err := f.Assess(context.WithoutCancel(ctx), p, risk.Request{Event: e, RequireMFA: true})
	if err == nil {
		_, err = f.conclude(ctx, attempt.ID, login.Success, login.MFAFailed)
	}
	return err
}
