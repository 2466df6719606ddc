// Package lock locks accounts for a while, within limits, and makes sure that
// every lock ends. A [Provider] does the locking in the account's own system.
// Start at [Locks].
package lock

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const maxLocksPerDay = 3

// Ended is why an action that belongs to a lock is skipped once the lock is over.
const Ended = "the lock ended before this was done"

// Locks plans and lists the locks of all providers.
type Locks struct {
	Queue *respond.Queue
	// Providers are asked in order who owns a principal.
	Providers []Provider
	// KnownFor is how long an address stays known to an account.
	KnownFor time.Duration
	// IncidentURL returns the address of an incident's page.
	IncidentURL func(id string) string
}

// locker manages the locks of one provider.
type locker struct {
	ProviderSettings
	provider Provider
	locks    *Locks
}

// Responders returns the responder that plans locks, and one for each provider.
func (l *Locks) Responders() []respond.Responder {
	all := []respond.Responder{{Info: respond.Info{Name: "plan-lock", Mode: respond.Enforce}, Plan: l.plan, Retry: l.retry}}
	for _, p := range l.Providers {
		k := &locker{p.Settings(), p, l}
		// Urgent, because an operator's unlock must not wait for a retry.
		all = append(all, respond.Responder{Info: k.Info, Accepts: k.accepts, Handle: k.handle, Parallel: 32, Urgent: true})
	}
	return all
}

// owner returns the locker for the principal's provider, or nil.
func (l *Locks) owner(who login.Principal) *locker {
	for _, p := range l.Providers {
		if s := p.Settings(); s.Mode != respond.Off && p.Owns(who) {
			return &locker{s, p, l}
		}
	}
	return nil
}

// Settings returns the settings of the principal's provider, and whether it has one.
func (l *Locks) Settings(who login.Principal) (ProviderSettings, bool) {
	if k := l.owner(who); k != nil {
		return k.ProviderSettings, true
	}
	return ProviderSettings{}, false
}

// All lists the locks that have not been lifted.
func (l *Locks) All(ctx context.Context) ([]Lock, error) {
	return store.List[Lock](ctx, l.Queue.DB, store.ListQuery{List: listName})
}

// Count counts the locks that have not been lifted, up to limit.
func (l *Locks) Count(ctx context.Context, limit int) (int, error) {
	locks, err := l.All(ctx)
	return min(len(locks), limit), err
}

const noProvider = "no account provider can lock this account"

func lockAction(target string, d time.Duration) incident.Action {
	return incident.Action{Kind: incident.Lock, Target: target, Detail: "lock " + target + " for " + duration.Format(d)}
}

// plan locks the account of a finding whose rule asks for a lock.
func (l *Locks) plan(tx *store.Tx, t respond.Trigger) {
	if t.Finding.Rule.Response != incident.Lock {
		return
	}
	inc, who := t.Incident, t.Event.Principal
	k := l.owner(who)
	if k == nil {
		respond.Skip(tx, inc, incident.Action{Kind: incident.Lock, Target: inc.Resource, Detail: "lock " + inc.Resource}, noProvider)
		return
	}
	a := lockAction(inc.Resource, k.Duration)
	if reason := cmp.Or(k.provider.Exempt(who), l.Queue.Untimely(tx, t)); reason != "" {
		respond.Skip(tx, inc, a, reason)
		return
	}
	ns := enforced
	if k.Mode != respond.Enforce || l.Queue.DryRun {
		ns = observed
	}
	old, _ := ns.get(tx, targetOf(who).id())
	recent := slices.DeleteFunc(slices.Clone(old.Recent), func(at time.Time) bool { return tx.Now.Sub(at) >= duration.Day })
	switch {
	case old.active(tx.Now):
		respond.SkipIfFirst(tx, inc, a, "the user is locked already")
	case (old.Refused && old.IncidentID == inc.ID) || !ns.failedAgain(tx, old, t.Finding):
		respond.SkipIfFirst(tx, inc, a, "too few of the failures came after the last lock")
	case len(recent) >= maxLocksPerDay:
		k.overLimit(tx, inc, a, fmt.Sprintf("the user has had %d locks in a day", maxLocksPerDay))
	case len(ns.slots(tx, k.Name)) >= k.MaxLocks:
		k.overLimit(tx, inc, a, k.tooMany())
	default:
		r := k.newRecord(tx, inc.ID, who, t.Finding.Spare)
		r.Recent = append(recent, tx.Now)
		if ns == enforced {
			k.submit(tx, r, respond.AddAction(tx, inc, a))
		} else {
			k.observe(tx, r, inc, a)
		}
	}
}

// failedAgain reports whether a full threshold of failures came after the lock.
// Some sources' timestamps are whole seconds, so within the second in which the
// lock ended, the order of arrival decides.
func (ns namespace) failedAgain(tx *store.Tx, r *Record, f detect.Finding) bool {
	if f.Since.After(r.Until) {
		return true
	}
	second := r.Until.Truncate(time.Second)
	if r.CountAtResume == 0 && !f.Last.Before(second) {
		r.CountAtResume = f.Count
		ns.put(tx, r)
	}
	return !f.Since.Before(second) && f.Count-r.CountAtResume+1 >= f.Rule.Threshold
}

func (k *locker) tooMany() string {
	return fmt.Sprintf("%d users are locked already (%s.max_locks)", k.MaxLocks, k.Section)
}

func (k *locker) overLimit(tx *store.Tx, inc *incident.Incident, a incident.Action, reason string) {
	if respond.Skip(tx, inc, a, reason) && k.Mode == respond.Enforce {
		k.locks.Queue.Report(tx, inc, "Did not "+a.Detail+": "+reason)
	}
}

func (k *locker) newRecord(tx *store.Tx, incidentID string, who login.Principal, known []netip.Prefix) *Record {
	terms := k.provider.Terms(who, known)
	return &Record{
		Lock:     Lock{Target: targetOf(who), State: Pending, Profile: terms.Profile, IncidentID: incidentID, CreatedAt: tx.Now},
		Duration: k.Duration, Policy: terms.Policy, Spare: terms.Spare,
	}
}

// submit stores a new lock and queues its job.
func (k *locker) submit(tx *store.Tx, r *Record, action respond.ActionRef) {
	r.LockAction = action
	store.Put(tx, targetKey(action.Incident, r.Resource()), &r.Target, store.Options{Expires: tx.Now.Add(keepTarget)})
	enforced.slots(tx, k.Name)[r.id()] = time.Time{}
	k.saveAndRun(tx, r)
}

func (k *locker) saveAndRun(tx *store.Tx, r *Record) {
	enforced.put(tx, r)
	respond.Schedule(tx, k.Name, r.id(), tx.Now)
}

// observe stores a lock that is never applied.
func (k *locker) observe(tx *store.Tx, r *Record, inc *incident.Incident, a incident.Action) {
	r.State, r.Until = Lifted, tx.Now.Add(r.Duration)
	observed.put(tx, r)
	observed.slots(tx, k.Name)[r.id()] = r.Until
	a.Until = r.Until
	if k.Mode != respond.Enforce {
		a.State, a.Reason = incident.Skipped, k.Observing()
	}
	respond.AddAction(tx, inc, a)
}
