package notice

import (
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

// entry is an [Item] that waits in an outbox. It has an incident's action, a case or a message.
// It only points at an incident or a case, so the item is up to date when it is sent.
type entry struct {
	respond.ActionRef
	Problem string `json:"problem,omitempty"`

	Case string `json:"case,omitempty"`
	// Alarm is as in [progress].
	Alarm int `json:"alarm,omitempty"`

	Message *message  `json:"message,omitempty"`
	At      time.Time `json:"at"`

	// included is set if the notice that is being sent has an item for the entry.
	included bool
	// covers is the latest alarm that this item shows.
	covers int
}

// message is an item that is written when it is queued.
type message struct {
	ID       string            `json:"id"`
	Title    string            `json:"title"`
	Text     string            `json:"text,omitempty"`
	Facts    []Fact            `json:"facts,omitempty"`
	Link     Link              `json:"link,omitzero"`
	Severity incident.Severity `json:"severity,omitempty"`
}

func (e *entry) id() string {
	switch {
	case e.Case != "":
		return e.Case + "-" + strconv.Itoa(e.Alarm)
	case e.Message != nil:
		return e.Message.ID
	default:
		return e.Action
	}
}

// item returns what the entry says, or false if it no longer needs sending.
func (o *outbox) item(tx *store.Tx, e *entry) (Item, bool) {
	switch m := e.Message; {
	case m != nil:
		return Item{Title: m.Title, Text: m.Text, Facts: m.Facts, Link: m.Link, Severity: m.Severity}, true
	case e.Case != "":
		return o.caseItem(tx, e)
	case e.Open(tx):
		inc := tx.Incident(e.Incident)
		return IncidentItem(inc, o.Advice(inc.Rule), e.Problem), true
	default:
		return Item{}, false
	}
}

// caseItem shows the case as it is now, so it covers later alarms too. The
// progress is read first: if the case changes in between, it is sent again rather than not at all.
func (o *outbox) caseItem(tx *store.Tx, e *entry) (Item, bool) {
	p, _ := store.Get[progress](tx, progressKey(e.Case))
	r := casestore.Load(tx, e.Case)
	if !waiting(r) || e.Alarm <= p.Sent[o.Name] {
		return Item{}, false
	}
	e.covers = p.Alarms
	return CaseItem(new(o.Cases.Describe(tx, r))), true
}

// recordResult stores the result of a try at sending a case or a message, and reports whether it was the last.
func (o *outbox) recordResult(tx *store.Tx, lease *respond.Lease, e *entry, failure error, deadline time.Time) (done bool) {
	lease.RecordResult(tx, failure)
	done = failure == nil || respond.IsPermanent(failure) || !tx.Now.Before(deadline)
	if e.Case == "" {
		return done
	}
	r := casestore.Load(tx, e.Case)
	switch {
	case failure == nil:
		p := changeProgress(tx, e.Case)
		if p.Sent == nil {
			p.Sent = map[string]int{}
		}
		p.Sent[o.Name] = e.covers
		if lease.Failures > 0 { // some operators may have had the notice at an earlier try, as it was then
			p.Sent[o.Name] = e.Alarm
		}
		logToCase(tx, r, "Knockwatch notified the operators by "+o.Name+".")
	case done:
		logToCase(tx, r, "Knockwatch could not notify the operators by "+o.Name+": "+failure.Error()+".")
	case lease.Failures == 0:
		logToCase(tx, r, "Knockwatch could not notify the operators by "+o.Name+", and will try again: "+failure.Error()+".")
	}
	return done
}
