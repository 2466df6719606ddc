package engine

import (
	"slices"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// dedupeRecord says that an event has been stored.
type dedupeRecord struct {
	Partial *partialCopy `json:"partial,omitempty"`
}

// partialCopy is what may have to be undone when the full copy of an event arrives.
type partialCopy struct {
	ID        string   `json:"id"`
	Incidents []string `json:"incidents,omitempty"`
}

func dedupeKeys(e *login.Event) []string {
	if e.AltID == "" {
		return []string{"seen/" + e.ID}
	}
	return []string{"seen/" + e.ID, "seen/" + e.AltID}
}

// dedupe reports whether e has been stored before, and otherwise records that it now is.
func (b *batch) dedupe(e *login.Event) (record *dedupeRecord, duplicate bool) {
	if b.replay && copiesShareTime(e) {
		return nil, false // the preparer has dropped its duplicates
	}
	if record, found := b.getDedupeRecord(e); found {
		return record, true
	}
	return b.putDedupeRecord(e), false
}

func (b *batch) getDedupeRecord(e *login.Event) (*dedupeRecord, bool) {
	for _, key := range dedupeKeys(e) {
		if record, found := store.Get[dedupeRecord](b.tx, key); found {
			if e.AltID != "" && record.Partial == nil {
				b.putDedupeRecord(e) // a third copy may carry only the other id
			}
			return record, true
		}
	}
	return nil, false
}

func (b *batch) putDedupeRecord(e *login.Event) *dedupeRecord {
	var options store.Options
	if !b.replay {
		options.Expires = b.tx.Now.Add(b.Retention)
	}
	record := &dedupeRecord{}
	for _, key := range dedupeKeys(e) {
		store.Put(b.tx, key, record, options)
	}
	return record
}

// replacePartial judges the full copy of an event in place of a partial one. It uses
// the same event id, so it finds the same incidents again. Any that it does not find
// were raised only because the partial copy lacked details, and are withdrawn.
func (b *batch) replacePartial(old *partialCopy, e *login.Event) {
	b.putDedupeRecord(e)
	e.ID, e.AltID = old.ID, ""
	b.putDedupeRecord(e)
	if stored := b.tx.Attempt(old.ID); stored != nil {
		b.count(stored, -1)
	}
	found := incidentsShowing(e, b.judge(e, nil))
	for _, id := range old.Incidents {
		if !slices.Contains(found, id) {
			b.withdraw(id, "a fuller record of the same sign-in showed who was behind it", e)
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
