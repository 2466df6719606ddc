// Package respond is the queue that responses to incidents go through. A [Queue]
// lets each [Responder] plan its actions in the incident's own transaction. A
// [Worker] carries them out afterwards, with retries and across restarts.
//
// The queue knows no responder by name. The block list, locks and notices are
// in the packages block, lock and notice, and package app lists them.
package respond

import (
	"context"
	"errors"
	"fmt"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Mode says whether a responder acts.
type Mode string

// The modes of a responder.
const (
	Off     Mode = ""        // it is not set up, so this process leaves its jobs to others
	Observe Mode = "observe" // it records what it would do, and still undoes what it did earlier
	Enforce Mode = "enforce"
)

// Info describes a responder.
type Info struct {
	// Name is part of the stored keys of its jobs, so it must never change.
	Name string
	Mode Mode
	// Title names its row on the health page. Without a title it has no row.
	Title string
	// Setting is the setting that turns it on.
	Setting string
	// HealthName is where its last result is stored, if not under Name. Two
	// responders that share a row on the health page have the same one.
	HealthName string
	// Checks test those of its settings that are set.
	Checks []Check
}

// Responder is one way of responding to incidents. Any of its functions may be nil.
type Responder struct {
	Info

	// Plan stores the actions and jobs that a finding calls for. It is called for
	// every finding, in every mode, and must touch nothing but the transaction.
	Plan func(*store.Tx, Trigger)
	// Retry queues a failed action again, under the limits that held the first
	// time. It returns false if the action belongs to another responder.
	Retry func(*store.Tx, ActionRef) (mine bool, err error)
	// Report queues a message to the operators about a problem with a response.
	Report func(tx *store.Tx, inc *incident.Incident, problem string)

	// Start is called when a worker starts.
	Start func(*store.Tx)
	// Accepts reports whether this process can carry out the job. Nil accepts all.
	Accepts func(tx *store.Tx, job string) bool
	// Handle runs a job. After an error the job runs again, with backoff.
	Handle func(context.Context, *Lease) (Next, error)
	// Parallel is how many of its jobs can run at once. Zero means one.
	Parallel int
	// Urgent lets [Schedule] cut a job's backoff short.
	Urgent bool
}

// Trigger is a finding to respond to.
type Trigger struct {
	Incident *incident.Incident
	Finding  detect.Finding
	Event    *login.Event
	// Raised is true if the incident is new, and false for a later event of its episode.
	Raised bool
}

// Check tests a group of settings without changing anything.
type Check struct {
	Key string // such as "respond.waf"
	Run func(context.Context) []CheckResult
}

// CheckResult is one line of "config check --connect".
type CheckResult struct {
	What string // such as "IP set blocked-v4 can be read"
	Err  error  // says what is missing and how to fix it; nil if the check passed
}

// PermanentError is a failure that retrying will not fix. Every error of a
// responder is retried unless it is this or a [SkipError]. Errors are logged,
// stored and shown, so they must not contain secrets.
type PermanentError struct{ Err error }

func (e *PermanentError) Error() string { return e.Err.Error() }
func (e *PermanentError) Unwrap() error { return e.Err }

// Permanent is [fmt.Errorf] for a [PermanentError].
func Permanent(format string, args ...any) error {
	return &PermanentError{fmt.Errorf(format, args...)}
}

// IsPermanent reports whether err is a [PermanentError].
func IsPermanent(err error) bool {
	_, ok := errors.AsType[*PermanentError](err)
	return ok
}

// SkipError tells an operator why an action was deliberately not carried out.
type SkipError struct{ Reason string }

func (e *SkipError) Error() string { return e.Reason }

// IsSkip reports whether err is a [SkipError].
func IsSkip(err error) bool {
	_, ok := errors.AsType[*SkipError](err)
	return ok
}

// RefusedError rejects an operator's request that is unsafe or makes no sense.
type RefusedError struct{ Reason string }

func (e *RefusedError) Error() string { return e.Reason }

// Refuse is [fmt.Errorf] for a [RefusedError].
func Refuse(format string, args ...any) error { return &RefusedError{fmt.Sprintf(format, args...)} }
