package lock

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/feed"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// unlockTimeout outlasts the lease of a worker that has died.
	unlockTimeout = 2*respond.LeaseTime + 3*time.Second
	// headStart lets a running server unlock first, because an operator's shell may lack its credentials.
	headStart = 3 * respond.PollInterval
	// keepTarget is how long a lock's actions can be retried.
	keepTarget = 400 * duration.Day
)

// Permit returns a [respond.RefusedError] if an operator may not have the principal acted on.
func (l *Locks) Permit(who login.Principal) error {
	k := l.owner(who)
	if k == nil {
		return respond.Refuse(noProvider)
	}
	if reason := k.provider.Exempt(who); reason != "" {
		return respond.Refuse("%s", reason)
	}
	if k.Mode != respond.Enforce {
		return respond.Refuse("%s; set it to enforce", k.Observing())
	}
	return nil
}

// manualRecord checks the limits for a lock that an operator asked for, and returns
// its record. The lock spares the addresses that were known at knownAt.
func (l *Locks) manualRecord(tx *store.Tx, incidentID string, who login.Principal, knownAt time.Time) (*Record, error) {
	if err := l.Permit(who); err != nil {
		return nil, err
	}
	k, old := l.owner(who), Get(tx, who)
	if old.active(tx.Now) {
		return nil, respond.Refuse("the user is locked already")
	}
	if len(enforced.slots(tx, k.Name)) >= k.MaxLocks {
		return nil, respond.Refuse("%s", k.tooMany())
	}
	history, _ := store.Get[detect.History](tx, detect.HistoryKey(new(targetOf(who).Principal())))
	r := k.newRecord(tx, incidentID, who, history.KnownAt(knownAt, l.KnownFor))
	r.Recent = old.Recent
	return r, nil
}

// Add locks an account at an operator's request, for d or, if d is zero, the
// configured time. The lock gets an incident of its own.
func (l *Locks) Add(tx *store.Tx, who login.Principal, d time.Duration) (Lock, error) {
	id := incident.NewID("manual_lock", who.Key()+tx.Now.String(), tx.Now)
	r, err := l.manualRecord(tx, id, who, tx.Now)
	if err != nil {
		return Lock{}, err
	}
	r.Duration = cmp.Or(d, r.Duration)
	inc := &incident.Incident{
		ID: id, Rule: "manual_lock", EventType: "Lock by an operator", Summary: "An operator asked for this lock.",
		Resource: who.Resource(), Account: who.Account, Source: "Knockwatch", Severity: incident.Low,
		Status: incident.Acknowledged, URL: l.IncidentURL(id), Meta: incident.Meta{User: who.User},
		FirstSeen: tx.Now, LastSeen: tx.Now, CreatedAt: tx.Now, UpdatedAt: tx.Now,
	}
	feed.Publish(tx, inc.Update(nil))
	l.owner(who).submit(tx, r, respond.AddAction(tx, inc, lockAction(inc.Resource, r.Duration)))
	return r.Lock, nil
}

// Lift queues the end of an account's lock. It returns [store.ErrNotFound] if there is none.
func (l *Locks) Lift(tx *store.Tx, who login.Principal) (Lock, error) {
	r := Get(tx, who)
	if r.State == "" || r.State == Lifted {
		return Lock{}, fmt.Errorf("%s of account %s has no lock: %w", who.Resource(), who.Account, store.ErrNotFound)
	}
	k := l.owner(who)
	if k == nil {
		return Lock{}, respond.Refuse("the provider that locked %s is not set up here", who.Resource())
	}
	r.State, r.Until = Lifting, respond.Earliest(r.Until, tx.Now)
	k.saveAndRun(tx, r)
	return r.Lock, nil
}

// LiftAndWait lifts a lock and waits until it is gone. It does the work itself
// unless a worker gets there first, so it also works with no server running. If
// it fails, the unlock stays queued and workers keep trying.
func (l *Locks) LiftAndWait(ctx context.Context, who login.Principal) error {
	lifted, err := store.Do(ctx, l.Queue.DB, func(tx *store.Tx) (Lock, error) { return l.Lift(tx, who) })
	if err != nil {
		return err
	}
	var failure error
	for began := time.Now(); ; time.Sleep(respond.PollInterval / 5) {
		if time.Since(began) > headStart {
			ran, err := l.Queue.RunJob(ctx, l.owner(who).Name, lifted.id())
			if ran {
				failure = err
			} else if err != nil {
				return err
			}
		}
		obstacle, err := l.obstacle(ctx, who)
		if err != nil || obstacle == "" {
			return err
		}
		if respond.IsPermanent(failure) || time.Since(began) > unlockTimeout {
			return fmt.Errorf("the lock is not lifted yet, and serve will keep trying: %w", cmp.Or(failure, errors.New(obstacle)))
		}
	}
}

// obstacle returns why a lock is still being lifted, or "" if it no longer is.
func (l *Locks) obstacle(ctx context.Context, who login.Principal) (reason string, err error) {
	err = l.Queue.DB.View(ctx, func(tx *store.Tx) error {
		if r := Get(tx, who); r.State == Lifting {
			reason = "the account provider has not answered"
			if _, a := r.UnlockAction.Find(tx); a != nil {
				reason = cmp.Or(a.Reason, reason)
			}
		}
		return nil
	})
	return reason, err
}

// targetKey is where the [Target] of a lock's actions on an incident is stored. An
// event can ask for its lock to be recorded on any incident, even someone else's.
func targetKey(incidentID, resource string) string {
	return "lock-target/" + login.Hash(incidentID, resource)
}

// ActionTarget returns the account that an action was meant for.
func ActionTarget(tx *store.Tx, inc *incident.Incident, a *incident.Action) (login.Principal, error) {
	if target, found := store.Get[Target](tx, targetKey(inc.ID, a.Target)); found {
		return target.Principal(), nil
	}
	who := respond.Subject(tx, inc)
	if who.Resource() != a.Target {
		return who, respond.Refuse("that lock is too old to try again")
	}
	return who, nil
}

// RetryFollowUp makes the job of an account's lock run a follow-up action again.
func (l *Locks) RetryFollowUp(tx *store.Tx, r *Record, action respond.ActionRef) {
	r.FollowUpAction = action
	l.owner(r.Principal()).saveAndRun(tx, r)
}

func (l *Locks) retry(tx *store.Tx, ref respond.ActionRef) (bool, error) {
	inc, a := ref.Find(tx)
	if a.Kind != incident.Lock && a.Kind != incident.Unlock {
		return false, nil
	}
	who, err := ActionTarget(tx, inc, a)
	if err != nil {
		return true, err
	}
	old := Get(tx, who)
	if a.Kind == incident.Unlock {
		if old.State != Lifting || old.UnlockAction != ref {
			return true, respond.Refuse("that lock is gone already")
		}
		_, err := l.Lift(tx, who)
		return true, err
	}
	// Spare only what was known before the episode: the guesser may have got in since.
	r, err := l.manualRecord(tx, inc.ID, who, inc.FirstSeen)
	if err != nil {
		return true, err
	}
	if old.LockAction == ref {
		r.Duration = old.Duration
	}
	l.owner(who).submit(tx, r, ref)
	return true, nil
}
