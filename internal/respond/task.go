package respond

import (
	"context"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Task is the record behind a job that carries out a single action on an account.
type Task struct {
	ActionRef
	Kind incident.ActionKind `json:"kind"`
	Who  login.Principal     `json:"who"`
	// Param is for the responder's own use.
	Param    string    `json:"policy,omitempty"`
	Start    time.Time `json:"start"`
	Deadline time.Time `json:"deadline"`
}

// TaskFunc carries out one kind of task.
type TaskFunc func(ctx context.Context, t *Task, inc *incident.Incident) error

// TaskKey is where the task of the job with that name is stored.
func TaskKey(job string) string { return "task/" + job }

// AddTask stores a task and schedules its job.
func AddTask(tx *store.Tx, responder, job string, t *Task) {
	store.Put(tx, TaskKey(job), t, store.Options{})
	Schedule(tx, responder, job, t.Start)
}

// RunTask carries out the job's task with the function for its kind, and records
// the result on its action. A kind that has no function fails the action.
func (l *Lease) RunTask(ctx context.Context, kinds map[incident.ActionKind]TaskFunc) error {
	key := TaskKey(l.Name)
	var task Task
	var inc incident.Incident
	var open bool
	err := l.Update(ctx, func(tx *store.Tx) {
		stored, _ := store.Get[Task](tx, key)
		task = *stored
		if open = l.startTask(tx, stored); open {
			inc = *tx.Incident(task.Incident)
		} else {
			tx.Delete(key)
		}
	})
	if err != nil || !open {
		return err
	}
	failure := Permanent("unknown kind of task %q; a newer version of Knockwatch may have stored it", task.Kind)
	if run := kinds[task.Kind]; run != nil {
		failure = run(ctx, &task, &inc)
	}
	var done bool
	err = l.Update(ctx, func(tx *store.Tx) {
		if done = l.Record(tx, task.ActionRef, failure, task.Deadline); done {
			tx.Delete(key)
		}
	})
	if err != nil || done {
		return err
	}
	return failure
}

// startTask reports whether a task still has to be done, and if so marks its action as running.
func (l *Lease) startTask(tx *store.Tx, t *Task) bool {
	inc, a := t.Find(tx)
	switch {
	case a == nil || finished(*a):
	case inc.Withdrawn != "":
		t.Set(tx, incident.Skipped, Withdrawn)
	case tx.Now.After(t.Deadline):
		l.FailTooLate(tx, t.ActionRef)
	default:
		t.ActionRef.Start(tx)
		return true
	}
	return false
}
