package lambda

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/store"
)

var errNewerLock = errors.New("a newer lock has taken its place")

// unlock lifts the lock that a schedule was made for, and no later one. An event
// written by hand needs only the user, and lifts whatever lock that user has.
func (in *invocation) unlock(ctx context.Context, m gjson.Result) error {
	in.due = true
	name, account := cmp.Or(m.Get("user").Str, m.Get("userName").Str), m.Get("account").String()
	if name == "" {
		return errors.New(`an unlock needs a user, like {"mode": "unlock", "user": "alice"}`)
	}
	var until time.Time
	if text := m.Get("until"); text.Exists() && until.UnmarshalText([]byte(text.Str)) != nil {
		return errors.New("the unlock's until field is not a time like 2026-01-05T09:00:00Z")
	}
	locks, err := in.Locks.All(ctx)
	if err != nil {
		return err
	}
	locks = slices.DeleteFunc(locks, func(l lock.Lock) bool {
		return !strings.EqualFold(l.Name, name) || (account != "" && l.Account != account)
	})
	switch {
	case len(locks) == 0:
		in.addNote("%s is not locked", name)
		return nil
	case len(locks) > 1:
		return fmt.Errorf(`%s is locked in %d accounts; name one as "account"`, name, len(locks))
	}
	target := locks[0]
	err = errNewerLock
	if until.IsZero() || target.Until.Equal(until) || target.State == lock.Lifting {
		err = in.DB.Update(ctx, func(tx *store.Tx) error {
			l, err := in.Locks.Lift(tx, target.Principal())
			if err == nil && !l.CreatedAt.Equal(target.CreatedAt) {
				return errNewerLock
			}
			return err
		})
	}
	if errors.Is(err, errNewerLock) || errors.Is(err, store.ErrNotFound) {
		in.addNote("that lock of %s has ended already", name)
		return nil
	}
	if err == nil {
		in.lifting = append(in.lifting, target)
	}
	return err
}

// confirmUnlocks fails the invocation while a lock that it was to lift is still
// there, so that Lambda tries again and in the end triggers the stack's alarm.
func (in *invocation) confirmUnlocks(ctx context.Context) error {
	if len(in.lifting) == 0 {
		return nil
	}
	locks, err := in.Locks.All(ctx)
	if err != nil {
		return err
	}
	for _, target := range in.lifting {
		same := func(l lock.Lock) bool { return l.Target == target.Target && l.CreatedAt.Equal(target.CreatedAt) }
		if slices.ContainsFunc(locks, same) {
			return fmt.Errorf("%s is not unlocked yet; the incident %s says why, and the sweep keeps trying", target.Name, target.IncidentID)
		}
		in.addNote("unlocked %s", target.Name)
	}
	return nil
}
