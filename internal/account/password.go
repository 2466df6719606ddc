package account

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

// MaxChangeDays is the longest interval between password changes that a user can choose.
const MaxChangeDays = 3650

// maxRetired is how many replaced passwords are remembered.
const maxRetired = 3

// NextChange is when the user wants to be asked for a new password, or zero for never.
func (u *User) NextChange() time.Time {
	if u.ChangeDays == 0 {
		return time.Time{}
	}
	return u.PasswordAt.AddDate(0, 0, u.ChangeDays)
}

// PasswordDue reports whether the user must choose a new password before doing anything else.
func (u *User) PasswordDue(now time.Time) bool {
	return u.MustReset || (u.ChangeDays > 0 && !now.Before(u.NextChange()))
}

// CheckReuse returns a [Refusal] if password is the user's current one, or one that a recovery replaced.
func (u *User) CheckReuse(ctx context.Context, hasher *Hasher, password string) error {
	for _, hash := range slices.Concat([]Hash{u.Password}, u.Retired) {
		// A damaged hash matches nothing, and must not prevent the reset that replaces it.
		if same, _ := hasher.Verify(ctx, hash, password); same {
			return Refusal("the new password must differ from those you have used before")
		}
	}
	return ctx.Err()
}

// setPassword replaces the password and ends every session except keep. If someone else
// may know the old password, it also bars that one and revokes what it has earned.
func (a *Accounts) setPassword(tx *store.Tx, u *User, password Hash, compromised bool, keep Session) {
	if compromised {
		if u.Password != "" {
			u.Retired = slices.Insert(u.Retired[:min(len(u.Retired), maxRetired-1)], 0, u.Password)
		}
		a.revokeTrust(tx, u, keep)
	} else {
		u.revoke(keep.ID)
	}
	u.Password, u.PasswordAt = password, tx.Now
	u.MustReset, u.Exposed = false, false
	notify(tx, u.Email, passwordNotice)
}

// ChangePassword sets a new password and ends every other session. l's session and
// device get new tokens, because whoever knew the old password may have copied the cookies too.
func (a *Accounts) ChangePassword(ctx context.Context, l *Login, password Hash) (tokens Tokens, err error) {
	err = a.actConfirmed(ctx, l, func(tx *store.Tx, u *User, s *Session) error {
		tokens = s.newToken(u)
		tokens.Device = a.renameOwnDevice(tx, u, s)
		a.setPassword(tx, u, password, u.MustReset || u.Exposed, *s)
		return nil
	})
	return tokens, err
}

// Rehash replaces the hash of an unchanged password with one made at the current cost.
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
	return a.actConfirmed(ctx, l, func(_ *store.Tx, u *User, _ *Session) error {
		u.ChangeDays = days
		return nil
	})
}
