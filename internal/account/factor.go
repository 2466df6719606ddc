package account

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// maxWrongCodes per day leave someone who has the password about a 1 in 50 chance a year.
	maxWrongCodes = 20
	// maxMailedCodes may be sent in an hour.
	maxMailedCodes = 10
)

// The refusals of a failed second factor.
const (
	ErrCode         Refusal = "that code is not right, or has been used already"
	ErrTooManyCodes Refusal = "too many wrong codes were tried today"
)

// FailedFactor reports whether err means that someone failed a second factor.
func FailedFactor(err error) bool { return errors.Is(err, ErrCode) || errors.Is(err, ErrTooManyCodes) }

// Factor is one kind of second factor. A new one is a type with these methods,
// and an entry in [Accounts.Flow].
type Factor interface {
	// Name tells the page what to ask for.
	Name() string
	// Available reports whether the person can use the factor.
	Available(p *Person) bool
	// Enrolled reports whether people set the factor up themselves. Those who have
	// are asked for it on every device that is not trusted, whatever the score.
	Enrolled() bool
	// Begin starts a challenge for a login, and returns what Check will get as [Challenge.State].
	Begin(ctx context.Context, c Challenge, e *login.Event) (state string, err error)
	// Check verifies an answer, and returns a [Refusal] for a wrong one. It may change
	// c.Person after a right answer. tx is committed either way.
	Check(tx *store.Tx, c Challenge, answer string) (Result, error)
}

// Challenge is one request for a second factor.
type Challenge struct {
	Person *Person
	Device string
	// Token is a secret that only the browser holds.
	Token string
	State string
}

// Result says how a factor was passed.
type Result struct {
	// Recovery is set for a recovery code, which means that the factor itself may be lost.
	Recovery bool
}

// counterID names the counter that limits the challenge's codes. Each of the person's
// own devices has one, so a stranger cannot use it up. A new password restarts the count
// for mailed codes, but not for TOTP, which must hold against whoever can read the mail.
func (c Challenge) counterID() string {
	switch p := c.Person; {
	case slices.Contains(p.Devices, c.Device):
		return p.ID + c.Device
	case p.HasTOTP():
		return p.ID
	default:
		return p.ID + p.Version
	}
}

// countGuess counts a guess, and reports whether today's limit allows it.
func (c Challenge) countGuess(tx *store.Tx) bool {
	return take(tx, maxWrongCodes, duration.Day, "wrong", c.counterID())
}

func (c Challenge) resetGuesses(tx *store.Tx) { tx.Delete(throttleKey("wrong", c.counterID())) }

// normalizeCode drops spaces and dashes, and converts the wide digits of East Asian keyboards.
func normalizeCode(code string) string {
	return strings.Map(func(r rune) rune {
		if r == '-' || unicode.IsSpace(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, norm.NFKC.String(code))
}

// SendCode mails a sign-in code for a login.
type SendCode func(ctx context.Context, to, code string, e *login.Event) error

// mailedCode is the factor of everyone who has enrolled no other.
type mailedCode struct {
	accounts *Accounts
	send     SendCode
}

func (mailedCode) Name() string             { return "mail" }
func (mailedCode) Available(p *Person) bool { return p.Email != "" }
func (mailedCode) Enrolled() bool           { return false }

// hash includes the token, which is not stored, because six digits alone are easy to brute-force.
func (mailedCode) hash(c Challenge, code string) string {
	return login.Hash("code", c.Token, normalizeCode(code))
}

func (m mailedCode) Begin(ctx context.Context, c Challenge, e *login.Event) (string, error) {
	if err := m.accounts.Throttle(ctx, maxMailedCodes, time.Hour, "code", c.counterID()); err != nil {
		return "", err
	}
	n, _ := rand.Int(rand.Reader, big.NewInt(1e6)) // the reader never fails
	code := fmt.Sprintf("%06d", n)
	return m.hash(c, code), m.send(ctx, c.Person.Email, code, e)
}

func (m mailedCode) Check(tx *store.Tx, c Challenge, code string) (Result, error) {
	if !c.countGuess(tx) {
		return Result{}, ErrTooManyCodes
	}
	if c.State != m.hash(c, code) {
		return Result{}, ErrCode
	}
	c.resetGuesses(tx)
	c.Person.Verified = true
	return Result{}, nil
}
