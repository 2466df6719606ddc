package notice

import (
	"context"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// keepProgress outlasts [MaxOwnerWait], and the week in which a case can grow.
	keepProgress = 90 * duration.Day
	// MaxOwnerWait is the most that notify.owner_wait can be.
	MaxOwnerWait = 7 * duration.Day
	// handOver is how long a case waits for a process that has all that it needs.
	handOver    = 10 * time.Minute
	smtpAbility = "smtp"
)

// progress is how far the telling of one case has got. An alarm is a change that people
// should be notified of: the case is new, has got worse, or has been reopened.
type progress struct {
	// Alarms counts them. Started is the last that was logged and passed on to the
	// owners, and Finished the last that needs nothing more from the [Dispatcher].
	Alarms   int       `json:"alarms"`
	Started  int       `json:"started,omitempty"`
	Finished int       `json:"finished,omitempty"`
	AlarmAt  time.Time `json:"alarm_at"`
	// Stale says why the last alarm is only logged.
	Stale string `json:"stale,omitempty"`
	// Muted is set if the rules' notify settings held the last alarm back.
	Muted bool `json:"muted,omitempty"`
	// Needs lists what the processes that raised the alarms could send by.
	Needs []string `json:"needs,omitempty"`
	// Sent has, for each channel, the last alarm that a notice covered.
	Sent map[string]int `json:"sent,omitempty"`
	// Announcers are the incidents whose notices took the place of an alarm's.
	Announcers []string `json:"announcers,omitempty"`

	// Ask is set if the owners are asked. The operators are then told at WaitUntil.
	Ask       bool      `json:"ask,omitempty"`
	WaitUntil time.Time `json:"wait_until,omitzero"`
	// Requests counts how often an operator has had the owners asked.
	Requests int `json:"requests,omitempty"`
	// Mailed lists the topics of the mails to owners that were sent or given up on.
	Mailed []string `json:"mailed,omitempty"`
	// FailingSince is set while mail to the owners is being retried.
	FailingSince time.Time `json:"failing_since,omitzero"`
}

func progressKey(caseID string) string { return "case-progress/" + caseID }

func changeProgress(tx *store.Tx, caseID string) *progress {
	return store.Change[progress](tx, progressKey(caseID), store.Options{Expires: tx.Now.Add(keepProgress)})
}

// LastAlarm returns when a case was opened, got worse or was reopened, by the server's
// clock. That can be long after the times of its events.
func LastAlarm(ctx context.Context, db *store.DB, caseID string) (time.Time, error) {
	p, _, err := store.Read[progress](ctx, db, progressKey(caseID))
	if err != nil {
		return time.Time{}, err
	}
	return p.AlarmAt, nil
}

func (p *progress) pending() bool { return p.Finished < p.Alarms }

func (p *progress) need(abilities []string) {
	p.Needs = slices.Compact(slices.Sorted(slices.Values(slices.Concat(p.Needs, abilities))))
}

// mayTake keeps a process with fewer channels, such as a dashboard beside the Lambda, from
// taking a case's job. If no other takes it for a while, the settings have changed.
func mayTake(tx *store.Tx, responder, caseID string, abilities []string) bool {
	p, _ := store.Get[progress](tx, progressKey(caseID))
	lacks := slices.ContainsFunc(p.Needs, func(name string) bool { return !slices.Contains(abilities, name) })
	job, _ := respond.GetJob(tx, responder, caseID)
	return !lacks || tx.Now.Sub(job.Due) >= handOver
}
