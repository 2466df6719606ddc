package notice

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// batchDelay is the wait before a quiet channel's first notice. Meanwhile the rest
	// of a burst joins it, and the incident's other actions get under way.
	batchDelay = 2 * time.Second
	maxItems   = 200
	// retryFor is how long a mail or notice is retried.
	retryFor = 24 * time.Hour
	// keepFailed is how long a failed entry is kept for an operator's retry.
	keepFailed = 30 * duration.Day
)

// Channel is one way of reaching the operators.
type Channel struct {
	// Name is its key under "notify", and part of its stored keys.
	Name string
	// Title names it on the health page, and Setting turns it on.
	Title, Setting string
	On             bool
	MinSeverity    incident.Severity
	Sender         Sender
	// ForPrograms marks a channel that gets incidents and problems whatever notify.by is.
	// It gets cases only if WithCases is set, and nothing else.
	ForPrograms, WithCases bool
	// Check may be nil.
	Check func(context.Context) []respond.CheckResult
}

// Notices queues items for the operators, and sends each channel's items in batches.
type Notices struct {
	Queue    *respond.Queue
	Cases    *casestore.Store
	Channels []Channel
	// ByIncident is "notify.by: incident". It must be set before the first event.
	ByIncident bool
	// Fold is the least time between two messages on one channel.
	Fold time.Duration
	// Advice returns what to do about an incident of the rule with that id.
	Advice func(rule string) string
}

// Responders returns a responder for each channel.
func (n *Notices) Responders() (all []respond.Responder) {
	for _, c := range n.Channels {
		o := &outbox{c, n}
		r := respond.Responder{Info: respond.Info{Name: o.responder(), Title: c.Title, Setting: c.Setting}, Retry: o.retry}
		if c.On {
			r.Mode = respond.Enforce
			r.Plan, r.Report, r.Handle = o.plan, o.report, o.handle
		}
		if c.On && c.Check != nil {
			r.Checks = []respond.Check{{Key: "notify." + c.Name, Run: c.Check}}
		}
		all = append(all, r)
	}
	return all
}

// forCases returns the outboxes that get cases.
func (n *Notices) forCases() (all []*outbox) {
	for _, c := range n.Channels {
		if c.On && (c.WithCases || !c.ForPrograms) {
			all = append(all, &outbox{c, n})
		}
	}
	return all
}

// forPeople returns the outboxes that get digests and reports of silent sources.
func (n *Notices) forPeople() []*outbox {
	return slices.DeleteFunc(n.forCases(), func(o *outbox) bool { return o.ForPrograms })
}

// halfDelay is what a case waits in each of its two queues, so that it goes out with its incidents.
func (n *Notices) halfDelay() time.Duration { return min(batchDelay, n.Fold) / 2 }

// broadcast queues a message for people, whatever the channels' min_severity.
func (n *Notices) broadcast(tx *store.Tx, m *message) {
	for _, o := range n.forPeople() {
		o.enqueue(tx, entry{Message: m})
	}
}

// outbox is the queue of one channel.
type outbox struct {
	Channel
	*Notices
}

func (o *outbox) responder() string { return "notify-" + o.Name }

func (o *outbox) enqueue(tx *store.Tx, e entry) { o.enqueueAfter(tx, e, min(batchDelay, o.Fold)) }

func (o *outbox) enqueueAfter(tx *store.Tx, e entry, delay time.Duration) {
	e.At = tx.Now
	respond.AddItem(tx, o.responder(), e.id(), &e, tx.Now.Add(delay))
}

// plan queues a new incident, if its rule notifies and it is severe enough.
// A channel that sends cases gets only the incidents that the operator has asked for.
func (o *outbox) plan(tx *store.Tx, t respond.Trigger) {
	rule := t.Finding.Rule
	wanted := rule.Notify && (o.ForPrograms || o.ByIncident || rule.NotifyExplicit)
	if !t.Raised || !wanted || t.Incident.Severity.Rank() < o.MinSeverity.Rank() {
		return
	}
	a := incident.Action{Kind: incident.Notify, Target: o.Name, Detail: "notify by " + o.Name}
	if reason := o.Queue.Stale(tx, t.Finding); reason != "" {
		respond.Skip(tx, t.Incident, a, reason)
		return
	}
	o.enqueue(tx, entry{ActionRef: respond.AddAction(tx, t.Incident, a)})
}

func (o *outbox) problemDetail() string { return "report a problem by " + o.Name }

// report queues a problem, whatever the incident's severity.
func (o *outbox) report(tx *store.Tx, inc *incident.Incident, problem string) {
	a := incident.Action{Kind: incident.Notify, Target: o.Name, Detail: o.problemDetail()}
	o.enqueue(tx, entry{ActionRef: respond.AddAction(tx, inc, a), Problem: problem})
}

func (o *outbox) retry(tx *store.Tx, ref respond.ActionRef) (bool, error) {
	inc, a := ref.Find(tx)
	if a.Kind != incident.Notify || a.Target != o.Name {
		return false, nil
	}
	if !o.On {
		return true, respond.Refuse("notify.%s is no longer set up", o.Name)
	}
	e, kept := store.Get[entry](tx, respond.ItemKey(o.responder(), ref.Action))
	if !kept && o.wasProblem(inc, a) {
		e.Problem = "A response to this incident went wrong; its page says how"
	}
	e.ActionRef = ref
	o.enqueue(tx, *e)
	return true, nil
}

// wasProblem infers whether a notice whose entry is gone reported a problem. A channel
// gets an incident once, and only if it is severe enough, so any other notice did.
// A problem that this misses still shows, in the incident's list of responses.
func (o *outbox) wasProblem(inc *incident.Incident, notice *incident.Action) bool {
	first := slices.IndexFunc(inc.Actions, func(a incident.Action) bool { return a.Kind == incident.Notify && a.Target == o.Name })
	return notice.Detail == o.problemDetail() || inc.Actions[first].ID != notice.ID || inc.Severity.Rank() < o.MinSeverity.Rank()
}

// batch is the notice that an outbox is sending. It is stored first, so that a
// retry sends the same message.
type batch struct {
	ID      string  `json:"id"`
	Entries []entry `json:"items"`
}

func (o *outbox) batchKey() string { return "outgoing/" + o.responder() }

// handle sends one notice.
func (o *outbox) handle(ctx context.Context, lease *respond.Lease) (next respond.Next, err error) {
	b, err := o.nextBatch(ctx, lease)
	if err != nil || len(b.Entries) == 0 {
		return next, err
	}
	err = respond.UpdateEach(ctx, lease, b.Entries, func(tx *store.Tx, e entry) {
		if inc, _ := e.Find(tx); inc != nil && inc.Withdrawn != "" && e.Problem == "" {
			e.Set(tx, incident.Skipped, respond.Withdrawn)
		}
		e.Start(tx)
	})
	if err != nil {
		return next, err
	}
	n, err := o.compose(ctx, b)
	if err != nil {
		return next, err
	}
	var failure error
	if len(n.Items) > 0 {
		failure = o.Sender.Notify(ctx, n)
	}
	if done, err := o.record(ctx, lease, b, failure); err != nil || !done {
		return next, cmp.Or(err, failure)
	}
	at := o.Queue.DB.Now().Add(o.Fold)
	return respond.Next{At: at, NotBefore: at}, lease.Update(ctx, func(tx *store.Tx) { tx.Delete(o.batchKey()) })
}

func (o *outbox) nextBatch(ctx context.Context, lease *respond.Lease) (*batch, error) {
	b, found, err := store.Read[batch](ctx, o.Queue.DB, o.batchKey())
	if err != nil || found {
		return b, err
	}
	b.Entries, err = respond.Items[entry](ctx, lease, maxItems)
	if err != nil || len(b.Entries) == 0 {
		return b, err
	}
	b.ID = login.Hash(o.responder(), b.Entries[0].id())
	return b, lease.Update(ctx, func(tx *store.Tx) { store.Put(tx, o.batchKey(), b, store.Options{}) })
}

func (o *outbox) compose(ctx context.Context, b *batch) (Notice, error) {
	n := Notice{ID: b.ID}
	err := o.Queue.DB.View(ctx, func(tx *store.Tx) error {
		shown := map[string]bool{}
		for i := range b.Entries {
			e := &b.Entries[i]
			if e.Case != "" && shown[e.Case] {
				continue
			}
			if item, ok := o.item(tx, e); ok {
				n.Items = append(n.Items, item)
				shown[e.Case], e.included = true, true
			}
		}
		return nil
	})
	slices.SortStableFunc(n.Items, func(a, b Item) int { return b.Severity.Rank() - a.Severity.Rank() })
	return n, err
}

// record stores the result of sending a batch, and reports whether the batch is finished.
func (o *outbox) record(ctx context.Context, lease *respond.Lease, b *batch, failure error) (done bool, err error) {
	done = true
	deadline := b.Entries[len(b.Entries)-1].At.Add(retryFor)
	err = respond.UpdateEach(context.WithoutCancel(ctx), lease, b.Entries, func(tx *store.Tx, e entry) {
		key := respond.ItemKey(o.responder(), e.id())
		switch {
		case e.Action == "" && e.included && !o.recordResult(tx, lease, &e, failure, deadline):
			done = false
		case e.Action == "":
			tx.Delete(key)
		case e.Open(tx) && !lease.Record(tx, e.ActionRef, failure, deadline):
			done = false
		case failure != nil:
			store.Put(tx, key, &e, store.Options{Expires: tx.Now.Add(keepFailed)}) // in no list, so it is out of the queue
		default:
			tx.Delete(key)
		}
	})
	return done, err
}
