package respond

import (
	"cmp"
	"context"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

// Job says that a responder has something to look at. What there is to do is in
// other records, so running a job once too often does no harm.
type Job struct {
	Responder string    `json:"lane"`
	Name      string    `json:"name"`
	Due       time.Time `json:"due"` // while the job is leased, when the lease ends
	// NotBefore is the earliest time to which [Schedule] can move the job.
	NotBefore time.Time `json:"rest,omitzero"`
	// LeaseID is set while a worker has the job.
	LeaseID string `json:"lease,omitempty"`
	// Again is the earliest time that it was scheduled for while it was leased.
	Again time.Time `json:"again,omitzero"`
	// Failures counts its failed runs in a row.
	Failures int `json:"tries,omitempty"`
	// SavedAt is what the clock read when the job was last stored. The first release did not set it.
	SavedAt time.Time `json:"saved_at,omitzero"`
	// ClockSetBack is true in the first run after the job's times were found to be from a clock that was ahead.
	ClockSetBack bool `json:"clock_set_back,omitempty"`
}

func jobList(responder string) string      { return "jobs/" + responder }
func jobKey(responder, name string) string { return "job/" + responder + "/" + name }

func (j *Job) key() string    { return jobKey(j.Responder, j.Name) }
func (j *Job) cursor() string { return store.SortTime(j.Due) + j.Name }

func (j *Job) put(tx *store.Tx) {
	j.SavedAt = tx.Now
	store.Put(tx, j.key(), j, store.Options{List: jobList(j.Responder), Sort: j.cursor()})
}

// FromFuture reports whether something that was stored at savedAt shows that the clock
// has been set back since. Servers that share a store may differ by up to [LeaseTime].
func FromFuture(savedAt, now time.Time) bool { return savedAt.After(now.Add(LeaseTime)) }

// fromFuture reports whether the job was stored under a clock that was ahead. A job
// without SavedAt counts as such if it is due later than a lease would end.
func (j *Job) fromFuture(now time.Time) bool {
	return FromFuture(cmp.Or(j.SavedAt, j.Due.Add(-LeaseTime)), now)
}

// GetJob returns a responder's job, or a zero job and false. If the job's times are
// from a clock that was ahead, it makes the job due now or, if leased, after one lease.
func GetJob(tx *store.Tx, responder, name string) (*Job, bool) {
	j, found := store.Get[Job](tx, jobKey(responder, name))
	if found && j.fromFuture(tx.Now) {
		j.ClockSetBack = true
		j.NotBefore = time.Time{}
		j.Due = tx.Now
		if j.LeaseID != "" {
			j.Due, j.Again = tx.Now.Add(LeaseTime), tx.Now
		}
		j.put(tx)
	}
	return j, found
}

// Schedule makes the job run no later than due, or as soon after as its NotBefore allows.
func Schedule(tx *store.Tx, responder, name string, due time.Time) {
	j, _ := GetJob(tx, responder, name)
	j.Responder, j.Name = responder, name
	if j.LeaseID != "" {
		j.Again = Earliest(j.Again, due)
	} else {
		j.Due = Earliest(j.Due, Later(due, j.NotBefore))
	}
	j.put(tx)
	tx.Announce()
}

// BatchJob is the name of the only job of a responder that handles many items in one run.
const BatchJob = "all"

func itemList(responder string) string { return "items/" + responder }

// ItemKey is where [AddItem] stores an item. Delete it when the item is done.
func ItemKey(responder, id string) string { return "item/" + responder + "/" + id }

// AddItem stores an item for the responder's [BatchJob], and schedules that job.
func AddItem[T any](tx *store.Tx, responder, id string, item *T, due time.Time) {
	store.Put(tx, ItemKey(responder, id), item, store.Options{List: itemList(responder), Sort: store.SortTime(tx.Now) + id})
	Schedule(tx, responder, BatchJob, due)
}

// Items lists the oldest items of the lease's responder: all of them if limit is zero.
func Items[T any](ctx context.Context, l *Lease, limit int) ([]T, error) {
	return store.List[T](ctx, l.queue.DB, store.ListQuery{List: itemList(l.Responder), Limit: limit})
}

// Earliest returns the earlier time. The zero time means never.
func Earliest(a, b time.Time) time.Time {
	if a.IsZero() || (!b.IsZero() && b.Before(a)) {
		return b
	}
	return a
}

// Later returns the later time.
func Later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
