package engine

import (
	"slices"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// mark says that an event has been taken.
type mark struct {
	Partial *partial `json:"partial,omitempty"`
}

// partial is what must be undone when the full copy of an event comes.
type partial struct {
	ID        string   `json:"id"`
	Incidents []string `json:"incidents,omitempty"`
}

func markKeys(e *login.Event) []string {
	if e.AltID == "" {
		return []string{"seen/" + e.ID}
	}
	return []string{"seen/" + e.ID, "seen/" + e.AltID}
}

func (b *batch) seen(e *login.Event) (*mark, bool) {
	for _, key := range markKeys(e) {
		if m, found := store.Get[mark](b.tx, key); found {
			if e.AltID != "" && m.Partial == nil {
				b.mark(e) // a third copy may carry only the other id
			}
			return m, true
		}
	}
	return nil, false
}

func (b *batch) mark(e *login.Event) *mark {
	filing := store.Options{Expires: b.tx.Now.Add(b.Retention)}
	if b.replay {
		filing = store.Options{}
	}
	m := &mark{}
	for _, key := range markKeys(e) {
		store.Put(b.tx, key, m, filing)
	}
	return m
}

// replace judges the full copy of an event in place of a partial one. With the
// same id it finds the same incidents again, and those it does not find were
// owed to what the partial copy lacked.
func (b *batch) replace(seen *mark, e *login.Event) {
	old := seen.Partial
	b.mark(e)
	e.ID, e.AltID = old.ID, ""
	b.mark(e)
	if stored := b.tx.Attempt(old.ID); stored != nil {
		b.count(stored, -1)
	}
	found := incidentsShowing(e, b.judge(e, nil))
	for _, id := range old.Incidents {
		if !slices.Contains(found, id) {
			b.withdraw(id, "a fuller record of the same sign-in told who was behind it")
		}
	}
}

// incidentsShowing returns the ids of the incidents whose evidence is e.
func incidentsShowing(e *login.Event, findings []detect.Finding) []string {
	var ids []string
	for _, f := range findings {
		if f.AttemptID == e.ID {
			ids = append(ids, f.IncidentID)
		}
	}
	return ids
}
