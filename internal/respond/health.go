package respond

import (
	"cmp"
	"context"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

// lastResult is how a responder's last try went, in whichever process.
type lastResult struct {
	LastOK time.Time `json:"last_ok,omitzero"`
	// Problem is why the last try failed. It is empty if the try worked.
	Problem   string    `json:"problem,omitempty"`
	ProblemAt time.Time `json:"problem_at,omitzero"`
}

// Health is a responder's row on the health page.
type Health struct {
	Info
	lastResult
}

func (i *Info) healthKey() string { return "health/" + cmp.Or(i.HealthName, i.Name) }

// RecordHealth stores the result of a try at an action, for [Queue.Health].
func (l *Lease) RecordHealth(tx *store.Tx, ref ActionRef, err error) {
	if _, a := ref.Find(tx); a != nil {
		l.RecordResult(tx, err)
	}
}

// RecordResult is [Lease.RecordHealth] for work that is not an incident's action.
func (l *Lease) RecordResult(tx *store.Tx, err error) {
	if IsSkip(err) {
		return
	}
	last := store.Change[lastResult](tx, l.owner.healthKey(), store.Options{})
	if err == nil {
		*last = lastResult{LastOK: tx.Now}
	} else {
		last.Problem, last.ProblemAt = err.Error(), tx.Now
	}
}

// Health lists the responders that have a title, including those that are not set up.
func (q *Queue) Health(ctx context.Context) (rows []Health, err error) {
	err = q.DB.View(ctx, func(tx *store.Tx) error {
		for _, r := range q.Responders {
			if r.Title != "" {
				rows = append(rows, r.health(tx))
			}
		}
		return nil
	})
	return rows, err
}

func (i *Info) health(tx *store.Tx) Health {
	if i.Mode == Off {
		return Health{Info: *i}
	}
	last, _ := store.Get[lastResult](tx, i.healthKey())
	h := Health{*i, *last}
	// A job can fail with no action to show it, as when it applies a manual block.
	if j, _ := GetJob(tx, i.Name, BatchJob); j.Failures > 0 {
		h.Problem = cmp.Or(h.Problem, "the last tries failed; the server's log says why")
	}
	return h
}
