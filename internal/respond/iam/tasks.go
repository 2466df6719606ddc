package iam

import (
	"cmp"
	"context"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	taskResponder = "iam"
	// clearRevocation is the task that removes the policy of [incident.RevokeSessions]. It has no action.
	clearRevocation incident.ActionKind = "clear_revocation"
	// longestSession is the most that GetSessionToken grants an IAM user.
	longestSession = 36 * time.Hour
	// propagationDelay is how far ahead AWS's console dates a revocation, so that the policy has time to spread.
	propagationDelay = 30 * time.Second
)

// tasks revokes sessions and deletes passwords. Unlike disabled keys, neither is undone by an unlock.
type tasks struct {
	*Provider
	locks *lock.Locks
}

// Tasks returns the responder for what is done to a user apart from the lock.
func (p *Provider) Tasks(locks *lock.Locks) respond.Responder {
	t := tasks{p, locks}
	return respond.Responder{
		Info: respond.Info{Name: taskResponder, Mode: p.Mode},
		Plan: t.planRevoke, Retry: t.retry, Accepts: t.accepts, Handle: t.handle, Parallel: 4,
	}
}

func revokeAction(target string) incident.Action {
	return incident.Action{Kind: incident.RevokeSessions, Target: target, Detail: "revoke the sessions of " + target}
}

func (p *Provider) addTask(tx *store.Tx, ref respond.ActionRef, kind incident.ActionKind, who login.Principal, deadline time.Time) {
	respond.AddTask(tx, taskResponder, ref.Action, &respond.Task{
		ActionRef: ref, Kind: kind, Who: login.IAMPrincipal(who.Account, who.User), Param: p.PolicyName, Start: tx.Now, Deadline: deadline,
	})
}

func (t tasks) planRevoke(tx *store.Tx, trigger respond.Trigger) {
	rule, who := trigger.Finding.Rule, trigger.Event.Principal
	if !trigger.Raised || rule.Response != incident.RevokeSessions {
		return
	}
	if !trigger.Event.Kind.AWS() || !*cmp.Or(rule.RevokeSessions, &t.RevokeSessions) {
		return
	}
	inc, queue := trigger.Incident, t.locks.Queue
	a := revokeAction(inc.Resource)
	switch reason := cmp.Or(t.Exempt(who), queue.Untimely(tx, trigger)); {
	case reason != "":
		respond.Skip(tx, inc, a, reason)
	case t.Mode != respond.Enforce:
		respond.Skip(tx, inc, a, t.Settings().Observing())
	default:
		t.addTask(tx, respond.AddAction(tx, inc, a), a.Kind, who, tx.Now.Add(queue.MaxAge))
	}
}

func (t tasks) retry(tx *store.Tx, ref respond.ActionRef) (bool, error) {
	inc, a := ref.Find(tx)
	if a.Kind != incident.RevokeSessions && a.Kind != incident.DisableKeys && a.Kind != incident.DeleteLoginProfile {
		return false, nil
	}
	who, err := lock.ActionTarget(tx, inc, a)
	if err == nil {
		err = t.locks.Permit(who)
	}
	if err != nil {
		return true, err
	}
	switch r := lock.Get(tx, who); {
	case a.Kind == incident.RevokeSessions:
		t.addTask(tx, ref, a.Kind, who, tx.Now.Add(t.locks.Queue.MaxAge))
	case r.State != lock.Locked || r.IncidentID != inc.ID:
		return true, respond.Refuse("the lock that this belongs to has ended")
	case a.Kind == incident.DisableKeys:
		t.locks.RetryFollowUp(tx, r, ref)
	default:
		t.addTask(tx, ref, a.Kind, who, r.Until)
	}
	return true, nil
}

// accepts leaves a task to a process that enforces, until its deadline. Cleaning up is allowed in either mode.
func (t tasks) accepts(tx *store.Tx, job string) bool {
	if t.Mode == respond.Enforce {
		return true
	}
	task, _ := store.Get[respond.Task](tx, respond.TaskKey(job))
	return task.Kind == clearRevocation || tx.Now.After(task.Deadline)
}

func (t tasks) handle(ctx context.Context, lease *respond.Lease) (respond.Next, error) {
	var task respond.Task
	err := lease.Update(ctx, func(tx *store.Tx) {
		stored, _ := store.Get[respond.Task](tx, respond.TaskKey(lease.Name))
		task = *stored
		switch {
		case !task.Open(tx):
		case t.Mode != respond.Enforce:
			task.Set(tx, incident.Skipped, t.Settings().Observing())
		case task.Kind == incident.DeleteLoginProfile && !tx.Now.After(task.Deadline) && lock.Get(tx, task.Who).State != lock.Locked:
			task.Set(tx, incident.Skipped, lock.Ended)
		}
	})
	if err != nil {
		return respond.Next{}, err
	}
	if task.Kind == clearRevocation {
		return t.clearRevocation(ctx, lease, &task)
	}
	return respond.Next{}, lease.RunTask(ctx, map[incident.ActionKind]respond.TaskFunc{
		incident.DeleteLoginProfile: t.deletePassword,
		incident.RevokeSessions: func(ctx context.Context, task *respond.Task, _ *incident.Incident) error {
			return t.revoke(ctx, lease, task)
		},
	})
}

func taskUser(task *respond.Task) User { return User{task.Who.Account, task.Who.User} }

func (t tasks) deletePassword(ctx context.Context, task *respond.Task, _ *incident.Incident) error {
	api := t.API(task.Param)
	if err := api.Verify(ctx, taskUser(task)); err != nil {
		return err
	}
	return api.DeleteLoginProfile(ctx, taskUser(task))
}

func (t tasks) revoke(ctx context.Context, lease *respond.Lease, task *respond.Task) error {
	api := t.API(task.Param)
	if err := api.Verify(ctx, taskUser(task)); err != nil {
		return err
	}
	// As with a lock, the removal is stored before the policy is attached.
	issuedBefore := t.locks.Queue.DB.Now().Add(propagationDelay)
	end := issuedBefore.Add(longestSession)
	removal := &respond.Task{Kind: clearRevocation, Who: task.Who, Param: task.Param, Start: end, Deadline: end.Add(duration.Day)}
	if err := lease.Update(ctx, func(tx *store.Tx) { respond.AddTask(tx, taskResponder, task.Who.Key(), removal) }); err != nil {
		return err
	}
	return api.RevokeSessions(ctx, taskUser(task), issuedBefore, end)
}

// clearRevocation removes a policy that has already stopped denying anything.
func (t tasks) clearRevocation(ctx context.Context, lease *respond.Lease, task *respond.Task) (respond.Next, error) {
	now := t.locks.Queue.DB.Now()
	if now.Before(task.Start) {
		return respond.Next{At: task.Start}, nil
	}
	if err := t.API(task.Param).ClearRevocation(ctx, taskUser(task)); err != nil && now.Before(task.Deadline) {
		return respond.Next{}, err
	}
	return respond.Next{}, lease.Update(ctx, func(tx *store.Tx) {
		key := respond.TaskKey(lease.Name)
		if latest, _ := store.Get[respond.Task](tx, key); latest.Start.Equal(task.Start) { // no newer revocation has replaced it
			tx.Delete(key)
		}
	})
}
