package account

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base32"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/pquerna/otp"
	"github.com/pquerna/otp/hotp"
	"github.com/pquerna/otp/totp"
	"golang.org/x/text/unicode/norm"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	stepSeconds    = 30
	enrollTime     = 15 * time.Minute
	recoveryCodes  = 10
	recoveryLength = 16 // 80 bits, which neither needs a slow hash nor can be guessed
)

// The refusals of second factors.
const (
	ErrCode     Refusal = "that code is not right, or has been used already"
	ErrRisky    Refusal = "this account has had an unusual sign-in, so first confirm it's you by e-mail"
	ErrOtherKey Refusal = "codes from your app cannot be checked, because the server's key has changed; use a recovery code"
	errEnrolled Refusal = "two-step sign-in is on already"
	errNoTOTP   Refusal = "two-step sign-in is not on"
)

// TOTP is a user's authenticator app.
type TOTP struct {
	Secret []byte    `json:"secret"` // sealed
	Since  time.Time `json:"since"`
	// Step is that of the last code taken. No code up to it works again.
	Step     int64    `json:"step"`
	Recovery []string `json:"recovery"` // hashes of the unused codes
}

// HasTOTP reports whether the user has set up an authenticator app.
func (u *User) HasTOTP() bool { return u.TOTP != nil }

// NeedsTOTP reports whether a login from the device must pass TOTP whatever its score.
func (u *User) NeedsTOTP(device string) bool {
	return u.HasTOTP() && !slices.Contains(u.Devices, device)
}

// tidy drops what people type or paste around and inside a code, and narrows the
// wide digits of East Asian keyboards.
func tidy(code string) string {
	return strings.Map(func(r rune) rune {
		if r == '-' || unicode.IsSpace(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, norm.NFKC.String(code))
}

func recoveryHash(u *User, code string) string { return login.Hash("recovery", u.ID, tidy(code)) }

// renewRecovery replaces the recovery codes, and returns them to be shown once.
func (u *User) renewRecovery() (codes []string) {
	u.TOTP.Recovery = nil
	for range recoveryCodes {
		c := strings.ToLower(rand.Text())
		code := c[:4] + "-" + c[4:8] + "-" + c[8:12] + "-" + c[12:recoveryLength]
		codes, u.TOTP.Recovery = append(codes, code), append(u.TOTP.Recovery, recoveryHash(u, code))
	}
	return codes
}

// spend uses up a code of the app or a recovery code. The step before and the
// step after count too, for clocks that drift.
func (a *Accounts) spend(u *User, code string, now time.Time) error {
	if u.TOTP == nil {
		return errNoTOTP
	}
	if i := slices.Index(u.TOTP.Recovery, recoveryHash(u, code)); i >= 0 {
		u.TOTP.Recovery = slices.Delete(u.TOTP.Recovery, i, i+1)
		return nil
	}
	secret, err := a.Key.open(u, u.TOTP.Secret)
	if err != nil {
		return err
	}
	current := now.Unix() / stepSeconds
	for step := max(current-1, u.TOTP.Step+1); step <= current+1; step++ {
		if hotp.Validate(tidy(code), uint64(step), base32.StdEncoding.EncodeToString(secret)) {
			u.TOTP.Step = step
			return nil
		}
	}
	return ErrCode
}

// BeginTOTP gives the session a secret to set up, for [Accounts.Enrollment].
func (a *Accounts) BeginTOTP(ctx context.Context, l *Login) error {
	secret := make([]byte, 20)
	rand.Read(secret)
	return a.act(ctx, l, func(tx *store.Tx, u *User, s *Session) error {
		switch {
		case s.Risky:
			return ErrRisky
		case u.HasTOTP():
			return errEnrolled
		}
		s.Enrolling, s.EnrollBy = a.Key.seal(u, secret), tx.Now.Add(enrollTime)
		return nil
	})
}

// Enrollment returns what the session is setting up, or nil.
func (a *Accounts) Enrollment(l *Login, issuer string) (*otp.Key, error) {
	if !a.Engine.DB.Now().Before(l.Session.EnrollBy) {
		return nil, nil
	}
	secret, err := a.Key.open(l.User, l.Session.Enrolling)
	if err != nil {
		return nil, err
	}
	return totp.Generate(totp.GenerateOpts{Issuer: issuer, AccountName: l.Email, Secret: secret, Period: stepSeconds})
}

// FinishTOTP turns TOTP on once the app has shown a right code, and returns the
// recovery codes. Other sessions end, and other devices will be asked for a code.
func (a *Accounts) FinishTOTP(ctx context.Context, l *Login, code string) (recovery []string, err error) {
	err = a.act(ctx, l, func(tx *store.Tx, u *User, s *Session) error {
		if !tx.Now.Before(s.EnrollBy) {
			return Refusal("setting up took too long; start again")
		}
		u.TOTP, u.Devices = &TOTP{Secret: s.Enrolling, Since: tx.Now}, []string{s.Device}
		s.Enrolling, s.EnrollBy = nil, time.Time{}
		u.revoke(s.ID)
		if err := a.spend(u, code, tx.Now); err != nil {
			return err
		}
		recovery = u.renewRecovery()
		return nil
	})
	return recovery, err
}

// withCode edits the user once a code is right. Wrong ones count as at a login, so
// a stolen session and password cannot try them all.
func (a *Accounts) withCode(ctx context.Context, l *Login, code string, edit func(*User, *Session)) error {
	var refusal error
	err := a.act(ctx, l, func(tx *store.Tx, u *User, s *Session) error {
		if refusal = counted(tx, u, s.Device, code, func() error { return a.spend(u, code, tx.Now) }); refusal == nil {
			edit(u, s)
		}
		return nil
	})
	return cmp.Or(err, refusal)
}

// RenewRecovery takes a code and replaces the recovery codes.
func (a *Accounts) RenewRecovery(ctx context.Context, l *Login, code string) (recovery []string, err error) {
	err = a.withCode(ctx, l, code, func(u *User, _ *Session) { recovery = u.renewRecovery() })
	return recovery, err
}

// TurnOffTOTP takes a code and turns TOTP off.
func (a *Accounts) TurnOffTOTP(ctx context.Context, l *Login, code string) error {
	return a.withCode(ctx, l, code, func(u *User, s *Session) {
		u.TOTP = nil
		u.revoke(s.ID)
	})
}

// RemoveTOTP turns TOTP off on an operator's word, and ends the user's sessions:
// the phone may have been stolen.
func (a *Accounts) RemoveTOTP(ctx context.Context, email string) error {
	return a.change(ctx, email, func(_ *store.Tx, u *User) error {
		if !u.HasTOTP() {
			return errNoTOTP
		}
		u.TOTP = nil
		u.revoke("")
		return nil
	})
}
