package account

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base32"
	"slices"
	"strings"
	"time"

	"github.com/pquerna/otp"
	"github.com/pquerna/otp/hotp"
	"github.com/pquerna/otp/totp"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	stepSeconds    = 30
	enrollTime     = 15 * time.Minute
	recoveryCodes  = 10
	recoveryLength = 16 // 80 bits: too many to guess, even against a fast hash
)

// ErrOtherKey is returned when a TOTP secret cannot be decrypted.
const ErrOtherKey Refusal = "codes from your app cannot be checked, because the server's key has changed; use a recovery code"

const errNoTOTP Refusal = "two-step sign-in is not on"

// TOTP is a user's authenticator app.
type TOTP struct {
	Secret []byte    `json:"secret"` // encrypted
	Since  time.Time `json:"since"`
	// Step is the time step of the last accepted code. No code up to it works again.
	Step     int64    `json:"step"`
	Recovery []string `json:"recovery"` // hashes of the unused recovery codes
}

// HasTOTP reports whether the person has set up an authenticator app.
func (p *Person) HasTOTP() bool { return p.TOTP != nil }

func (p *Person) recoveryHash(code string) string {
	return login.Hash("recovery", p.ID, normalizeCode(code))
}

// newRecoveryCodes replaces the recovery codes, and returns them to be shown once.
func (p *Person) newRecoveryCodes() (codes []string) {
	p.TOTP.Recovery = nil
	for range recoveryCodes {
		c := strings.ToLower(rand.Text())
		code := c[:4] + "-" + c[4:8] + "-" + c[8:12] + "-" + c[12:recoveryLength]
		codes = append(codes, code)
		p.TOTP.Recovery = append(p.TOTP.Recovery, p.recoveryHash(code))
	}
	return codes
}

// totpFactor accepts a code from the authenticator app, or a recovery code.
type totpFactor struct{ key *Key }

func (totpFactor) Name() string             { return "totp" }
func (totpFactor) Available(p *Person) bool { return p.HasTOTP() }
func (totpFactor) Enrolled() bool           { return true }

func (totpFactor) Begin(context.Context, Challenge, *login.Event) (string, error) { return "", nil }

func (f totpFactor) Check(tx *store.Tx, c Challenge, code string) (Result, error) {
	p := c.Person
	// Recovery codes cannot be guessed, so they work even when the daily limit is reached.
	recovery := len(normalizeCode(code)) == recoveryLength
	switch {
	case recovery:
		i := slices.Index(p.TOTP.Recovery, p.recoveryHash(code))
		if i < 0 {
			return Result{}, ErrCode
		}
		p.TOTP.Recovery = slices.Delete(p.TOTP.Recovery, i, i+1)
	case !c.countGuess(tx):
		return Result{}, ErrTooManyCodes
	default:
		if err := f.useCode(p, code, tx.Now); err != nil {
			return Result{}, err
		}
	}
	c.resetGuesses(tx)
	return Result{Recovery: recovery}, nil
}

// useCode accepts a code of the app once. It allows one step of clock drift each way.
func (f totpFactor) useCode(p *Person, code string, now time.Time) error {
	secret, err := f.key.open(p, p.TOTP.Secret)
	if err != nil {
		return err
	}
	current := now.Unix() / stepSeconds
	for step := max(current-1, p.TOTP.Step+1); step <= current+1; step++ {
		if hotp.Validate(normalizeCode(code), uint64(step), base32.StdEncoding.EncodeToString(secret)) {
			p.TOTP.Step = step
			return nil
		}
	}
	return ErrCode
}

// BeginTOTP gives the session a new secret to set up, which [Accounts.Enrollment] returns.
func (a *Accounts) BeginTOTP(ctx context.Context, l *Login) error {
	secret := make([]byte, 20)
	rand.Read(secret)
	return a.actConfirmed(ctx, l, func(tx *store.Tx, u *User, s *Session) error {
		if u.HasTOTP() {
			return Refusal("two-step sign-in is on already")
		}
		s.Enrolling = a.Key.seal(&u.Person, secret)
		s.EnrollBy = tx.Now.Add(enrollTime)
		return nil
	})
}

// Enrollment returns the secret that the session is setting up, or nil.
func (a *Accounts) Enrollment(l *Login, issuer string) (*otp.Key, error) {
	if !a.DB.Now().Before(l.Session.EnrollBy) {
		return nil, nil
	}
	secret, err := a.Key.open(&l.Person, l.Session.Enrolling)
	if err != nil {
		return nil, err
	}
	return totp.Generate(totp.GenerateOpts{Issuer: issuer, AccountName: l.Email, Secret: secret, Period: stepSeconds})
}

// FinishTOTP turns TOTP on if the code is right, and returns the recovery codes.
// Other sessions end, and other devices will be asked for a code.
func (a *Accounts) FinishTOTP(ctx context.Context, l *Login, code string) (recovery []string, tokens Tokens, err error) {
	err = a.actConfirmed(ctx, l, func(tx *store.Tx, u *User, s *Session) error {
		if !tx.Now.Before(s.EnrollBy) {
			return Refusal("setting up took too long; start again")
		}
		u.TOTP = &TOTP{Secret: s.Enrolling, Since: tx.Now}
		if err := (totpFactor{a.Key}).useCode(&u.Person, code, tx.Now); err != nil {
			return err
		}
		recovery = u.newRecoveryCodes()
		s.Enrolling, s.EnrollBy = nil, time.Time{}
		u.distrust(func(string) bool { return true })
		tokens.Device = a.renameOwnDevice(tx, u, s)
		if !s.Temporary {
			u.trust(s.Device, tx.Now)
		}
		u.revoke(s.ID)
		notify(tx, u.Email, totpOnNotice)
		return nil
	})
	return recovery, tokens, err
}

// withCode edits the user if the code is right. Wrong codes are counted as at a login,
// so someone with a stolen session and the password cannot try them all. After a recovery
// code, it returns the device's new token.
func (a *Accounts) withCode(ctx context.Context, l *Login, code string, edit func(*store.Tx, *User, *Session)) (tokens Tokens, err error) {
	var refusal error
	err = a.act(ctx, l, func(tx *store.Tx, u *User, s *Session) error {
		if !u.HasTOTP() {
			return errNoTOTP
		}
		var result Result
		result, refusal = totpFactor{a.Key}.Check(tx, Challenge{Person: &u.Person, Device: s.Device}, code)
		if refusal != nil {
			return nil //nolint:nilerr // commits the count; the refusal is returned below
		}
		if result.Recovery {
			tokens.Device = a.renameOwnDevice(tx, u, s)
			a.usedRecoveryCode(tx, u, *s)
		}
		edit(tx, u, u.session(l.Session.ID))
		return nil
	})
	return tokens, cmp.Or(err, refusal)
}

// RenewRecovery replaces the recovery codes if the code is right.
func (a *Accounts) RenewRecovery(ctx context.Context, l *Login, code string) (recovery []string, tokens Tokens, err error) {
	tokens, err = a.withCode(ctx, l, code, func(tx *store.Tx, u *User, _ *Session) {
		recovery = u.newRecoveryCodes()
		notify(tx, u.Email, newRecoveryNotice)
	})
	return recovery, tokens, err
}

// TurnOffTOTP turns TOTP off if the code is right.
func (a *Accounts) TurnOffTOTP(ctx context.Context, l *Login, code string) (Tokens, error) {
	return a.withCode(ctx, l, code, func(tx *store.Tx, u *User, s *Session) {
		u.TOTP = nil
		u.revoke(s.ID)
		notify(tx, u.Email, totpOffNotice)
	})
}
