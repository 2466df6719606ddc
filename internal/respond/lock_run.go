package respond

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
)

// lockRun moves one user's lock along. Every step is stored before the call
// that it stands for, so whichever run comes after a crash knows what to undo.
type lockRun struct {
	*Worker
	run  *run
	lock lock // as of the last change
}

func (w *Worker) runLock(ctx context.Context, r *run) (outcome, error) {
	lr := &lockRun{Worker: w, run: r}
	err := lr.change(ctx, lr.review)
	if err == nil && lr.lock.State == Pending {
		err = lr.impose(ctx)
	}
	if err == nil && lr.lock.State == Locked && lr.lock.KeysAction != (actionRef{}) {
		err = lr.disableKeys(ctx)
	}
	switch lr.lock.State {
	case Lifting:
		return outcome{}, lr.lift(ctx)
	case Locked:
		return outcome{next: lr.lock.Until}, err
	default:
		return outcome{}, err
	}
}

// change reads the lock afresh, since an operator may have lifted it meanwhile.
func (lr *lockRun) change(ctx context.Context, fn func(*store.Tx, *lock)) error {
	var changed lock
	err := lr.run.update(ctx, func(tx *store.Tx) {
		l, found := store.Get[lock](tx, "lock/"+lr.run.Name)
		if found {
			fn(tx, l)
			l.put(tx, "")
		}
		changed = *l
	})
	if err == nil {
		lr.lock = changed
	}
	return err
}

// review turns to lifting a lock that has run out, or should no longer be made.
func (lr *lockRun) review(tx *store.Tx, l *lock) {
	ranOut := !l.Until.IsZero() && !l.Until.After(tx.Now)
	_, a := l.LockAction.find(tx)
	switch {
	case l.State == Locked && ranOut:
	case l.State != Pending:
		return
	case lr.Planner.IAM.Mode != Enforce:
		l.LockAction.set(tx, incident.Skipped, observing)
	case ranOut || tx.Now.Sub(l.CreatedAt) > lr.MaxAge:
		reason := "Knockwatch was not running"
		if a != nil && a.Reason != "" {
			reason = a.Reason
		}
		lr.fail(tx, l.LockAction, reason+"; now it is too late")
	default:
		l.LockAction.start(tx)
		return
	}
	l.State = Lifting
}

func (lr *lockRun) impose(ctx context.Context) error {
	iam, touched := lr.IAM(lr.lock.Policy), lr.lock.Touched
	spared, failure := 0, iam.Vet(ctx, lr.lock.IAMUser)
	if failure == nil {
		if err := lr.change(ctx, func(tx *store.Tx, l *lock) {
			if l.State == Pending {
				// A run that finds Until set follows a crash, and does not prolong the lock.
				l.Touched, l.Until = true, cmp.Or(l.Until, tx.Now.Add(l.Duration))
			}
		}); err != nil || lr.lock.State != Pending {
			return err
		}
		spared, failure = iam.Deny(ctx, lr.lock.IAMUser, Denial{lr.lock.Until, lr.lock.Profile, lr.lock.Spare})
	}
	_, skipped := errors.AsType[*SkipError](failure)
	over := true
	err := lr.change(ctx, func(tx *store.Tx, l *lock) {
		if failure == nil {
			lr.made(tx, l, spared)
			return
		}
		if over = lr.settle(tx, l.LockAction, failure, l.CreatedAt.Add(lr.MaxAge)); over {
			l.State = Lifting
		}
		if l.State == Pending {
			l.Until = time.Time{}
		}
		if inc, a := l.LockAction.find(tx); a != nil && !over && lr.run.Tries == triesBeforeAlarm {
			lr.alert(tx, inc, "Cannot "+a.Detail+" so far: "+failure.Error()+"; Knockwatch keeps trying")
		}
		if skipped || permanent(failure) {
			l.Touched = touched // a refusal attaches nothing
		}
		if l.Refused = skipped; skipped && len(l.Made) > 0 {
			l.Made = l.Made[:len(l.Made)-1]
		}
	})
	if err == nil && !over {
		return failure
	}
	return err
}

// made records that the policy is attached, and sets off what was opted in to.
func (lr *lockRun) made(tx *store.Tx, l *lock, spared int) {
	lr.note(tx, l.LockAction, nil)
	note, cfg, target := "", lr.Planner.IAM, l.resource()
	if l.Profile == SpareKnown && len(l.Spare) == 0 {
		note = "no address is spared, since none was known for the user and allow is empty"
	} else if spared < len(l.Spare) {
		note = fmt.Sprintf("the policy had room for %d of the %d addresses to spare", spared, len(l.Spare))
	}
	if _, a := l.LockAction.find(tx); a != nil {
		a.Until = l.Until
	}
	l.LockAction.set(tx, incident.Succeeded, note)
	if l.State != Pending {
		return
	}
	l.State = Locked
	if cfg.DisableKeys {
		l.KeysAction = l.LockAction.follow(tx, incident.Action{Kind: incident.DisableKeys, Target: target, Until: l.Until,
			Detail: "disable the access keys of " + target})
	}
	if cfg.RevokeSessions {
		lr.assignIAM(tx, l.LockAction.follow(tx, revocation(target)), incident.RevokeSessions, l.IAMUser, l.Until)
	}
	if cfg.DeleteLoginProfile {
		ref := l.LockAction.follow(tx, incident.Action{Kind: incident.DeleteLoginProfile, Target: target,
			Detail: "delete the console password of " + target + " (an admin must set a new password)"})
		lr.assignIAM(tx, ref, incident.DeleteLoginProfile, l.IAMUser, l.Until)
	}
}

func (lr *lockRun) disableKeys(ctx context.Context) error {
	iam, keys := lr.IAM(lr.lock.Policy), lr.lock.Keys
	var failure error
	if keys == nil {
		keys, failure = iam.ActiveKeys(ctx, lr.lock.IAMUser)
	}
	if failure == nil {
		if err := lr.change(ctx, func(tx *store.Tx, l *lock) {
			l.Keys = append([]string{}, keys...)
			l.KeysAction.start(tx)
		}); err != nil {
			return err
		}
		failure = iam.DisableKeys(ctx, lr.lock.IAMUser, keys)
	}
	err := lr.change(ctx, func(tx *store.Tx, l *lock) {
		if lr.settle(tx, l.KeysAction, failure, l.Until) {
			l.KeysAction = actionRef{}
		}
	})
	if err == nil && lr.lock.KeysAction != (actionRef{}) {
		return failure
	}
	return err
}

// lift never gives up: whatever stops it, someone may mend.
func (lr *lockRun) lift(ctx context.Context) error {
	if err := lr.change(ctx, func(tx *store.Tx, l *lock) {
		l.Until = earliest(l.Until, tx.Now)
		for _, ref := range []actionRef{l.LockAction, l.KeysAction} {
			if ref.open(tx) {
				ref.set(tx, incident.Skipped, lockEnded)
			}
		}
		if l.Touched && l.UnlockAction == (actionRef{}) {
			l.UnlockAction = l.LockAction.follow(tx, incident.Action{Kind: incident.Unlock, Target: l.resource(), Detail: "unlock " + l.resource()})
			l.UnlockAction.start(tx)
		}
	}); err != nil {
		return err
	}
	var failure error
	if l := lr.lock; l.Touched {
		iam := lr.IAM(l.Policy)
		if failure = iam.Undeny(ctx, l.IAMUser); len(l.Keys) > 0 {
			failure = errors.Join(failure, iam.EnableKeys(ctx, l.IAMUser, l.Keys))
		}
	}
	err := lr.change(ctx, func(tx *store.Tx, l *lock) {
		lr.note(tx, l.UnlockAction, failure)
		switch {
		case failure == nil:
			l.State = Lifted
			l.UnlockAction.set(tx, incident.Succeeded, "")
			delete(changeSlots(tx, ""), l.key())
		case permanent(failure) || lr.run.Tries >= triesBeforeAlarm || !l.UnlockAction.open(tx):
			lr.fail(tx, l.UnlockAction, failure.Error()+"; Knockwatch keeps trying")
		default:
			l.UnlockAction.set(tx, incident.Running, "will try again: "+failure.Error())
		}
	})
	return cmp.Or(err, failure)
}
