package account

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/knockwatch/knockwatch/internal/store"
)

// The lengths of a password, in characters.
const (
	MinPassword = 12
	MaxPassword = 256
)

// MaxChangeDays is the longest interval that a user can choose.
const MaxChangeDays = 3650

// runs are what fingers produce on their own.
var runs = []string{
	"01234567890123456789012345678901", "abcdefghijklmnopqrstuvwxyz", "qwertyuiopasdfghjklzxcvbnm", "qwertzuiopasdfghjklyxcvbnm",
	"azertyuiopqsdfghjklmwxcvbn", "1q2w3e4r5t6y7u8i9o0p", "q1w2e3r4t5y6u7i8o9p0", "1qaz2wsx3edc4rfv5tgb6yhn", "qazwsxedcrfvtgbyhnujm",
}

// words are what every guesser tries, with digits and signs around them.
var words = []string{"password", "passw0rd", "p@ssw0rd", "p@ssword", "administrator", "admin", "welcome", "letmein", "iloveyou", "changeme", "knockwatch"}

// CheckPassword returns a [Refusal] for a password that is too easy to guess.
// There are no rules of composition, as NIST SP 800-63B advises.
func CheckPassword(password, email string) error {
	switch n := utf8.RuneCountInString(password); {
	case n < MinPassword:
		return Refusal(fmt.Sprintf("the password is too short; use at least %d characters", MinPassword))
	case n > MaxPassword:
		return Refusal(fmt.Sprintf("the password is too long; use at most %d characters", MaxPassword))
	}
	rest := strings.ToLower(password)
	if period := strings.Index((rest + rest)[1:], rest) + 1; period < len(rest) {
		rest = rest[:period]
	}
	name, _, _ := strings.Cut(Fold(email), "@")
	for _, word := range slices.Concat([]string{Fold(email)}, words, []string{name}) {
		if len(word) >= 4 {
			rest = strings.ReplaceAll(rest, word, "")
		}
	}
	if surprise(rest) < 7 {
		return Refusal("the password is too easy to guess; try a few unrelated words")
	}
	return nil
}

// surprise counts the characters that neither repeat the one before nor go on with a run.
func surprise(password string) (n int) {
	last := unicode.ReplacementChar
	for _, r := range password {
		forward, backward := string([]rune{last, r}), string([]rune{r, last})
		if r != last && !slices.ContainsFunc(runs, func(run string) bool { return strings.Contains(run, forward) || strings.Contains(run, backward) }) {
			n++
		}
		last = r
	}
	return n
}

// NextChange is when the user wants to be asked for a new password, or zero for never.
func (u *User) NextChange() time.Time {
	if u.ChangeDays == 0 {
		return time.Time{}
	}
	return u.PasswordAt.AddDate(0, 0, u.ChangeDays)
}

// PasswordDue reports whether a session is good for nothing but choosing a new password.
func (u *User) PasswordDue(now time.Time) bool {
	return u.MustReset || u.ChangeDays > 0 && !now.Before(u.NextChange())
}

func (u *User) setPassword(password Hash, now time.Time, keepSession string) {
	u.Password, u.PasswordAt, u.MustReset = password, now, false
	u.revoke(keepSession)
}

// ChangePassword sets a new password and ends every session. l's own goes on under
// the token that is returned, so a copy of its cookie is of no more use.
func (a *Accounts) ChangePassword(ctx context.Context, l *Login, password Hash) (token string, err error) {
	token = newSessionToken(l.Email)
	return token, a.act(ctx, l, func(tx *store.Tx, u *User, s *Session) error {
		s.ID, u.Exposed = sessionID(token), u.Exposed && s.Risky
		u.setPassword(password, tx.Now, s.ID)
		return nil
	})
}

// Rehash replaces the hash of an unchanged password with one at today's cost.
func (a *Accounts) Rehash(ctx context.Context, checked *User, password Hash) error {
	return a.change(ctx, checked.Email, func(_ *store.Tx, u *User) error {
		if u.Password == checked.Password {
			u.Password = password
		}
		return nil
	})
}

// SetChangeDays sets how often a new password is asked for. 0 is never.
func (a *Accounts) SetChangeDays(ctx context.Context, l *Login, days int) error {
	if days < 0 || days > MaxChangeDays {
		return Refusal(fmt.Sprintf("choose a number of days up to %d", MaxChangeDays))
	}
	return a.act(ctx, l, func(_ *store.Tx, u *User, _ *Session) error {
		u.ChangeDays = days
		return nil
	})
}
