package cases

import (
	"reflect"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
)

// Revision is one case before and after [Regroup]. Before has no evidence for a
// new case, which has no id yet.
type Revision struct {
	Before Record
	After  *Record
	// Changed is false for a neighbour whose evidence stayed as it was.
	Changed bool
	// Successor is the case that took over the evidence of a withdrawn one.
	Successor *Record
}

// Alarming reports whether people should be told: the case is new, has got worse,
// or has been reopened.
func (r *Revision) Alarming() bool {
	return r.After.Withdrawn == "" && r.After.Open() && (r.After.WorseThan(&r.Before) || !r.Before.Open())
}

// Regroup applies changed evidence to neighbouring cases, which may merge, split,
// appear or be withdrawn. Changed evidence with no verdict is taken out. A closed
// case keeps its evidence and takes no more, and it reopens if it gets worse.
func Regroup(records []*Record, changes []Evidence, now time.Time) []*Revision {
	revisions := make([]*Revision, len(records))
	for i, r := range records {
		revisions[i] = &Revision{Before: *r, After: r}
		r.Evidence = slices.Clone(r.Evidence)
	}
	var pool []Evidence
	for _, e := range changes {
		held := slices.ContainsFunc(records, func(r *Record) bool { return r.update(e) })
		pool = slices.DeleteFunc(pool, func(old Evidence) bool { return old.ID == e.ID })
		if !held && e.Verdict() != "" {
			pool = append(pool, e)
		}
	}
	var open []*Revision
	for _, rev := range revisions {
		rev.reopenIfWorse(now)
		if rev.After.Open() {
			open = append(open, rev)
			pool = append(pool, rev.After.Evidence...)
			rev.After.Evidence = nil
		}
	}

	var unclaimed [][]Evidence
	for _, part := range Partition(pool) {
		if !claim(open, part, func(old, e *Evidence) bool { return old.ID == e.ID }) {
			unclaimed = append(unclaimed, part)
		}
	}
	for _, part := range unclaimed {
		// A stopped sign-in that then gets in is new evidence, but the same case.
		if !claim(open, part, func(old, e *Evidence) bool { return SameAccount(&old.Who, &e.Who) && within(old, e, AccountGap) }) {
			revisions = append(revisions, &Revision{After: &Record{CreatedAt: part[0].Time, Status: incident.New, Evidence: part}})
		}
	}
	for _, rev := range open {
		if rev.After.Evidence == nil {
			rev.withdraw(revisions)
		}
	}
	for _, rev := range revisions {
		if len(rev.After.Evidence) != len(rev.Before.Evidence) { // a split can leave only confirmed evidence
			rev.After.CloseIfConfirmed(now)
		}
		rev.Changed = rev.After.Status != rev.Before.Status || !reflect.DeepEqual(rev.After.Evidence, rev.Before.Evidence)
	}
	return revisions
}

// update replaces or removes the evidence if the case holds it, and reports whether it does.
func (r *Record) update(e Evidence) bool {
	i := slices.IndexFunc(r.Evidence, func(old Evidence) bool { return old.ID == e.ID })
	if i < 0 {
		return false
	}
	old := r.Evidence[i]
	switch {
	case e.Verdict() != "":
		e.Disowned, e.Confirmed = e.Disowned || old.Disowned, e.Confirmed || old.Confirmed
		r.Evidence[i] = e
	case r.Open() && !old.Disowned:
		r.Evidence = slices.Delete(r.Evidence, i, i+1)
	}
	return true
}

func (r *Revision) reopenIfWorse(now time.Time) {
	switch c := r.After; {
	case c.Open():
	case c.WorseThan(&r.Before):
		c.Status = incident.New
		c.Log(now, "The case was reopened, because new evidence made it worse.")
	case c.IntruderReturned():
		c.Status, c.Reopened = incident.New, true
		c.Log(now, "The case was reopened, because the same IP address signed in again.")
	}
}

// claim gives a part to the worst, and then the oldest, of the unclaimed cases
// that held matching evidence. It reports whether there was one.
func claim(open []*Revision, part []Evidence, match func(old, e *Evidence) bool) bool {
	var best *Revision
	for _, rev := range open {
		if rev.After.Evidence != nil || !anyPair(rev.Before.Evidence, part, match) {
			continue
		}
		if best == nil || rev.Before.Verdict().Rank() > best.Before.Verdict().Rank() {
			best = rev
		}
	}
	if best == nil {
		return false
	}
	best.After.Evidence = part
	if best.After.WorseThan(&best.Before) {
		best.After.Status = incident.New // an acknowledgement was of less
	}
	return true
}

func (r *Revision) withdraw(all []*Revision) {
	c := r.After
	c.Withdrawn = "later events showed that it was the owner"
	for _, other := range all {
		if other.After.Withdrawn == "" && anyPair(r.Before.Evidence, other.After.Evidence, func(old, e *Evidence) bool { return old.ID == e.ID }) {
			c.Withdrawn, r.Successor = "it turned out to be part of another case", other.After
		}
	}
	c.Evidence, c.Status = r.Before.Evidence, incident.FalsePositive
}
