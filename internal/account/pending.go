package account

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// PendingLife is how long a login waits for its second factor.
const PendingLife = 10 * time.Minute

const (
	maxTries = 5 // for one login
	// maxWrong codes a day give someone who has the password about one chance in
	// 50 a year. maxCodes are mailed in an hour.
	maxWrong = 20
	maxCodes = 10
)

// ErrTooManyCodes is returned once the day's wrong codes are used up.
const ErrTooManyCodes Refusal = "too many wrong codes were tried today"

// Pending is a login whose password was right, and which owes a second factor.
type Pending struct {
	Email   string    `json:"email"`
	Stamp   string    `json:"stamp"`
	Attempt string    `json:"attempt"`
	Device  string    `json:"device"`
	Expires time.Time `json:"expires"`
	// Mailed is the hash of the mailed code, or empty when TOTP is asked for.
	Mailed string `json:"mailed,omitempty"`
	Tries  int    `json:"tries,omitempty"`
}

func pendingKey(token string) string { return "pending/" + login.Hash("pending", token) }

// mailedHash takes in the token, which is not stored, since six digits alone
// would be found at once.
func mailedHash(token, code string) string { return login.Hash("code", token, tidy(code)) }

// bucket names whose count a device's codes go on. Each of the user's own devices
// has one, so a stranger cannot use it up. A new password starts the count of mailed
// codes anew, but not that of TOTP, which must hold against whoever reads the mail.
func (u *User) bucket(device string) string {
	switch {
	case slices.Contains(u.Devices, device):
		return u.ID + device
	case u.HasTOTP():
		return u.ID
	default:
		return u.ID + u.Stamp
	}
}

// counted runs the check of a code unless the day's wrong ones are used up, which
// never stops a recovery code. tx must be committed even when it refuses.
func counted(tx *store.Tx, u *User, device, code string, check func() error) error {
	wrong := []string{"wrong", u.bucket(device)}
	recovery := u.HasTOTP() && len(tidy(code)) == recoveryLength
	if !recovery && !take(tx, maxWrong, duration.Day, wrong...) {
		return ErrTooManyCodes
	}
	err := check()
	if err == nil {
		tx.Delete(throttleKey(wrong...))
	}
	return err
}

// Await holds a login until its second factor, and returns the token for the
// browser. code is to be mailed, and is empty for a user who has TOTP.
func (a *Accounts) Await(ctx context.Context, u *User, e *login.Event) (token, code string, err error) {
	token = rand.Text()
	p := Pending{Email: u.Email, Stamp: u.Stamp, Attempt: e.ID, Device: e.Device}
	if !u.HasTOTP() {
		n, _ := rand.Int(rand.Reader, big.NewInt(1e6)) // the reader never fails
		code = fmt.Sprintf("%06d", n)
		p.Mailed = mailedHash(token, code)
	}
	return token, code, a.Engine.DB.Update(ctx, func(tx *store.Tx) error {
		if code != "" && !take(tx, maxCodes, time.Hour, "code", u.bucket(e.Device)) {
			return ErrThrottled
		}
		p.Expires = tx.Now.Add(PendingLife)
		store.Put(tx, pendingKey(token), &p, store.Options{Expires: p.Expires})
		return nil
	})
}

func readPending(tx *store.Tx, token, device string) (*Pending, *User, error) {
	p, found := store.Get[Pending](tx, pendingKey(token))
	u, _ := store.Get[User](tx, userKey(p.Email))
	if !found || p.Device != device || p.Stamp != u.Stamp || p.Tries >= maxTries {
		return nil, nil, ErrStale
	}
	return p, u, nil
}

// Pending returns the login that the device has waiting under a token, or [ErrStale].
func (a *Accounts) Pending(ctx context.Context, token, device string) (p *Pending, err error) {
	err = a.Engine.DB.View(ctx, func(tx *store.Tx) (err error) {
		p, _, err = readPending(tx, token, device)
		return err
	})
	return p, err
}

// Answer checks the code of a waiting login, and returns the user or a [Refusal].
// The try is counted in the same transaction, so parallel guesses gain nothing.
func (a *Accounts) Answer(ctx context.Context, token, device, code string) (user *User, err error) {
	var refusal error
	err = a.Engine.DB.Update(ctx, func(tx *store.Tx) error {
		p, u, err := readPending(tx, token, device)
		if err != nil {
			return err
		}
		refusal = counted(tx, u, device, code, func() error {
			switch {
			case u.HasTOTP():
				return a.spend(u, code, tx.Now)
			case p.Mailed != mailedHash(token, code):
				return ErrCode
			}
			u.Verified = true
			return nil
		})
		if errors.Is(refusal, ErrTooManyCodes) {
			return refusal // the login keeps its tries for a recovery code
		}
		if refusal == nil {
			tx.Delete(pendingKey(token))
			put(tx, u)
			user = u
		} else {
			p.Tries++
			store.Put(tx, pendingKey(token), p, store.Options{Expires: p.Expires})
		}
		return nil
	})
	if err = cmp.Or(err, refusal); err != nil {
		return nil, err
	}
	return user, nil
}
