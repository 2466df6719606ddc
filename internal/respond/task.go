package respond

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// longestSession is the most that GetSessionToken grants an IAM user.
	longestSession = 36 * time.Hour
	// spread is how far ahead AWS's console dates a revocation, for the time a policy takes to spread.
	spread = 30 * time.Second
	// clearRevocation is the task that removes the policy of [incident.RevokeSessions].
	clearRevocation incident.ActionKind = "clear_revocation"
)

// task is an action that is done in one call.
type task struct {
	actionRef
	Kind     incident.ActionKind `json:"kind"`
	Who      login.Principal     `json:"who"`
	Policy   string              `json:"policy,omitempty"`
	Start    time.Time           `json:"start"`
	Deadline time.Time           `json:"deadline"`
}

func (t *task) user() IAMUser { return IAMUser{t.Who.Account, t.Who.User} }

func (l lane) assign(tx *store.Tx, name string, t *task) {
	store.Put(tx, "task/"+name, t, store.Options{})
	l.schedule(tx, name, t.Start)
}

func (p *Planner) planMail(tx *store.Tx, inc *incident.Incident, f detect.Finding, e *login.Event) {
	if slices.ContainsFunc(inc.Actions, func(a incident.Action) bool { return a.Kind == incident.Mail && !a.Until.IsZero() }) {
		return // one a streak, whatever came of it
	}
	a := incident.Action{Kind: incident.Mail, Target: inc.Resource, Detail: "mail " + cmp.Or(e.User, e.UserID)}
	if reason := p.stale(tx, f); reason != "" {
		skip(tx, inc, a, reason)
	} else if f.Told {
		skip(tx, inc, a, "the user has been told of this streak already")
	} else if !p.CanMail {
		skip(tx, inc, a, noSMTP)
	} else {
		a.Until = tx.Now.Add(patience)
		ref := add(tx, inc, a)
		laneMail.assign(tx, ref.Action, &task{actionRef: ref, Kind: a.Kind, Who: e.Principal, Start: tx.Now, Deadline: a.Until})
	}
}

const noSMTP = "smtp.host is not set"

func (p *Planner) planRevoke(tx *store.Tx, inc *incident.Incident, f detect.Finding, e *login.Event) {
	if !e.Kind.AWS() || !*cmp.Or(f.Rule.RevokeSessions, &p.IAM.RevokeSessions) {
		return
	}
	a := revocation(inc.Resource)
	if reason := cmp.Or(p.untouchable(&e.Principal), p.stale(tx, f)); reason != "" {
		skip(tx, inc, a, reason)
	} else if p.IAM.Mode != Enforce {
		skip(tx, inc, a, observing)
	} else {
		p.assignIAM(tx, add(tx, inc, a), a.Kind, IAMUser{e.Account, e.User}, tx.Now.Add(p.MaxAge))
	}
}

func revocation(target string) incident.Action {
	return incident.Action{Kind: incident.RevokeSessions, Target: target, Detail: "revoke the sessions of " + target}
}

func (p *Planner) assignIAM(tx *store.Tx, ref actionRef, kind incident.ActionKind, user IAMUser, deadline time.Time) {
	laneIAM.assign(tx, ref.Action, &task{ref, kind, user.principal(), p.IAM.PolicyName, tx.Now, deadline})
}

func (w *Worker) runTask(ctx context.Context, r *run) (outcome, error) {
	key := "task/" + r.Name
	var t *task
	var inc incident.Incident
	var open bool
	if err := r.update(ctx, func(tx *store.Tx) {
		if t, _ = store.Get[task](tx, key); t.Kind == clearRevocation {
			return
		}
		if open = w.begin(tx, t); open {
			inc = *tx.Incident(t.Incident)
		} else {
			tx.Delete(key)
		}
	}); err != nil {
		return outcome{}, err
	}
	if t.Kind == clearRevocation {
		return w.clearRevocation(ctx, r, t)
	}
	if !open {
		return outcome{}, nil
	}
	failure := w.perform(ctx, r, t, inc)
	var over bool
	err := r.update(ctx, func(tx *store.Tx) {
		if over = w.settle(tx, t.actionRef, failure, t.Deadline); over {
			tx.Delete(key)
		}
	})
	if err == nil && !over {
		err = failure
	}
	return outcome{}, err
}

// begin reports whether a task is still to be done, and marks it running if so.
func (w *Worker) begin(tx *store.Tx, t *task) bool {
	inc, a := t.find(tx)
	switch {
	case a == nil || finished(*a):
	case inc.Withdrawn != "":
		t.set(tx, incident.Skipped, "the incident was withdrawn")
	case tx.Now.After(t.Deadline):
		w.fail(tx, t.actionRef, cmp.Or(a.Reason, "Knockwatch was not running")+"; now it is too late")
	case t.Kind != incident.Mail && w.Planner.IAM.Mode != Enforce:
		t.set(tx, incident.Skipped, observing)
	case t.Kind == incident.DeleteLoginProfile && !t.user().locked(tx):
		t.set(tx, incident.Skipped, lockEnded)
	default:
		t.start(tx)
		return true
	}
	return false
}

func (w *Worker) perform(ctx context.Context, r *run, t *task, inc incident.Incident) error {
	if t.Kind == incident.Mail {
		return w.warnOwner(ctx, t, inc)
	}
	iam := w.IAM(t.Policy)
	if err := iam.Vet(ctx, t.user()); err != nil {
		return err
	}
	if t.Kind == incident.DeleteLoginProfile {
		return iam.DeleteLoginProfile(ctx, t.user())
	}
	// As with a lock, the removal is stored before the policy is made.
	now := w.DB.Now()
	removal := &task{Kind: clearRevocation, Who: t.Who, Policy: t.Policy, Start: now.Add(spread + longestSession)}
	removal.Deadline = removal.Start.Add(patience)
	if err := r.update(ctx, func(tx *store.Tx) { laneIAM.assign(tx, t.Who.Key(), removal) }); err != nil {
		return err
	}
	return iam.RevokeSessions(ctx, t.user(), now.Add(spread), removal.Start)
}

// clearRevocation tidies away a policy that has already stopped denying anything.
func (w *Worker) clearRevocation(ctx context.Context, r *run, t *task) (outcome, error) {
	if w.DB.Now().Before(t.Start) {
		return outcome{next: t.Start}, nil
	}
	if err := w.IAM(t.Policy).ClearRevocation(ctx, t.user()); err != nil && w.DB.Now().Before(t.Deadline) {
		return outcome{}, err
	}
	return outcome{}, r.update(ctx, func(tx *store.Tx) {
		if now, _ := store.Get[task](tx, "task/"+r.Name); now.Start.Equal(t.Start) {
			tx.Delete("task/" + r.Name)
		}
	})
}

func (w *Worker) warnOwner(ctx context.Context, t *task, inc incident.Incident) error {
	if w.Mailer == nil {
		return &SkipError{noSMTP}
	}
	if w.Directory == nil {
		return &SkipError{"identity_center.store_id is not set, so the user's address cannot be found"}
	}
	to, err := w.Directory.Email(ctx, t.Who)
	if err != nil {
		return err
	}
	return w.Mailer.Warn(ctx, t.Action, to, inc)
}
