package respond

import (
	"fmt"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Retry has a failed action tried again on an operator's word, under the limits
// that held the first time. It returns the action, [store.ErrNotFound] or a
// [RefusedError].
func (p *Planner) Retry(tx *store.Tx, incidentID, actionID string) (incident.Action, error) {
	ref := actionRef{incidentID, actionID}
	inc, a := ref.find(tx)
	if a == nil {
		return incident.Action{}, fmt.Errorf("an action with that id: %w", store.ErrNotFound)
	}
	if a.State != incident.Failed {
		return *a, refuse("only a failed action can be tried again")
	}
	var err error
	switch a.Kind {
	case incident.Notify:
		err = p.retryNotice(tx, ref, a)
	case incident.WAF:
		err = p.retryWAF(tx, ref, a)
	case incident.Mail:
		who := subject(tx, inc)
		a.Until = tx.Now.Add(patience)
		laneMail.assign(tx, ref.Action, &task{actionRef: ref, Kind: a.Kind, Who: who, Start: tx.Now, Deadline: a.Until})
	default:
		err = p.retryIAM(tx, ref, inc, a)
	}
	if err == nil {
		ref.set(tx, incident.Triggered, "")
	}
	return *a, err
}

// subject gives the account that an incident is about, also when its evidence has been pruned.
func subject(tx *store.Tx, inc *incident.Incident) login.Principal {
	if inc.Meta.AttemptID != "" {
		if e := tx.Attempt(inc.Meta.AttemptID); e != nil && e.Named() {
			return e.Principal
		}
	}
	kind, _, _ := strings.Cut(inc.Resource, "/")
	return login.Principal{Type: login.PrincipalType(kind), App: "aws", Account: inc.Account, User: inc.Meta.User, ARN: inc.ARN}
}

func (p *Planner) retryNotice(tx *store.Tx, ref actionRef, a *incident.Action) error {
	channels := p.channels()
	i := slices.IndexFunc(channels, func(c channel) bool { return c.name == a.Target })
	if i < 0 {
		return refuse("notify.%s is no longer set up", a.Target)
	}
	it := item{actionRef: ref}
	if strings.Contains(a.Detail, "problem") {
		it.Problem = "A response to this incident went wrong; its page says how"
	}
	channels[i].lane.enqueue(tx, it, 0)
	return nil
}

func (p *Planner) retryWAF(tx *store.Tx, ref actionRef, a *incident.Action) error {
	network, err := login.ParseNetwork(a.Target)
	if err != nil {
		return err
	}
	if b, _ := store.Get[Block](tx, blockKey(network)); !b.Until.After(tx.Now) {
		return refuse("%s is no longer blocked", a.Target)
	}
	laneWAF.enqueue(tx, item{actionRef: ref, Network: network.String()}, 0)
	return nil
}

const keepTarget = 400 * duration.Day

// targetKey names the [IAMUser] that a lock's actions on an incident are about.
// An event can have its lock recorded on any incident, also someone else's.
func targetKey(incidentID, target string) string {
	return "lock-target/" + login.Hash(incidentID, target)
}

func (p *Planner) retryIAM(tx *store.Tx, ref actionRef, inc *incident.Incident, a *incident.Action) error {
	who, kind := subject(tx, inc), a.Kind
	if locked, found := store.Get[IAMUser](tx, targetKey(inc.ID, a.Target)); found {
		who = locked.principal() // its path, which a protected pattern may name, is vetted by the worker
	} else if who.Resource() != a.Target {
		return refuse("that lock is too old to try again")
	}
	user := IAMUser{who.Account, who.User}
	l, _ := store.Get[lock](tx, "lock/"+user.key())
	if kind == incident.Unlock {
		if l.State != Lifting || l.UnlockAction != ref {
			return refuse("that lock is gone already")
		}
		laneLock.schedule(tx, l.key(), tx.Now)
		return nil
	}
	if reason := p.untouchable(&who); reason != "" {
		return refuse("%s", reason)
	}
	switch {
	case p.IAM.Mode != Enforce:
		return refuse("%s; set it to enforce", observing)
	case kind == incident.Lock:
		return p.retryLock(tx, ref, inc, user, l)
	case kind == incident.RevokeSessions:
		p.assignIAM(tx, ref, kind, user, tx.Now.Add(p.MaxAge))
	case l.State != Locked || l.IncidentID != inc.ID:
		return refuse("the lock that this belongs to has ended")
	case kind == incident.DisableKeys:
		l.KeysAction = ref
		l.put(tx, "")
		laneLock.schedule(tx, l.key(), tx.Now)
	default:
		p.assignIAM(tx, ref, kind, user, l.Until)
	}
	return nil
}

func (p *Planner) retryLock(tx *store.Tx, ref actionRef, inc *incident.Incident, user IAMUser, old *lock) error {
	if old.holds(tx.Now) {
		return refuse("the user is locked already")
	}
	if len(changeSlots(tx, "")) >= p.IAM.MaxLocks {
		return refuse("%d users are locked already (respond.iam.max_locks)", p.IAM.MaxLocks)
	}
	// Only what was known before the episode is spared: the guesser may have got in since.
	history, _ := store.Get[detect.History](tx, detect.HistoryKey(new(user.principal())))
	l := p.newLock(tx, inc, user, p.IAM.Duration, history.KnownAt(inc.FirstSeen, p.KnownFor))
	if old.LockAction == ref {
		l.Duration = old.Duration
	}
	l.Made = old.Made
	l.submit(tx, ref)
	return nil
}
