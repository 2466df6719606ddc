package notice

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	caseResponder = "cases"
	// provisionalWait is how long an owner who mistyped a code gets to type the right one.
	provisionalWait = 2 * time.Minute
)

// Dispatcher decides who is notified of a case, and when. It is the [casestore.Watcher].
//
// An event's transaction only counts an alarm and schedules the case's job, which keeps
// that transaction small. The job looks at the case as it is by then, and passes it on to
// the [Owners] and the channels. It sends nothing itself, so no slow server holds it up.
type Dispatcher struct {
	Notices *Notices
	Owners  *Owners
	Rules   detect.Rules
	Log     *slog.Logger
}

// CaseChanged implements [casestore.Watcher].
func (d *Dispatcher) CaseChanged(tx *store.Tx, rev *cases.Revision) {
	if d.Notices.Queue.DryRun {
		return
	}
	r := rev.After
	p, _ := store.Get[progress](tx, progressKey(r.ID))
	switch {
	case rev.Successor != nil:
		other := changeProgress(tx, rev.Successor.ID)
		other.Mailed = slices.Compact(slices.Sorted(slices.Values(slices.Concat(other.Mailed, p.Mailed))))
		// The case that took over the evidence may be one that nobody was notified of.
		if p.pending() && p.Stale == "" && other.Stale != "" {
			d.alarm(tx, rev.Successor, "", false)
		}
	case !waiting(r):
	case rev.Alarming():
		stale := ""
		if !newlyDisowned(rev) && (!p.pending() || p.Stale != "") {
			stale = d.stale(tx, r)
		}
		d.alarm(tx, r, stale, p.pending() && rev.Before.Provisional())
	case p.Stale != "" && d.stale(tx, r) == "": // it began with old events, and goes on with new ones
		d.alarm(tx, r, "", false)
	case p.Muted && len(r.Evidence) > len(rev.Before.Evidence): // the new evidence may not be muted
		d.alarm(tx, r, d.stale(tx, r), false)
	case p.pending() && rev.Before.Provisional() && !r.Provisional():
		respond.Schedule(tx, caseResponder, r.ID, tx.Now)
	case p.Ask && len(r.Evidence) > len(rev.Before.Evidence):
		respond.Schedule(tx, caseOwnerResponder, r.ID, tx.Now)
	}
}

// alarm notes that people should be notified of the case. With keepTime, a wait that has begun does not start again.
func (d *Dispatcher) alarm(tx *store.Tx, r *cases.Record, stale string, keepTime bool) {
	p := changeProgress(tx, r.ID)
	p.Alarms++
	p.Stale = stale
	if !keepTime {
		p.AlarmAt = tx.Now
	}
	p.need(d.abilities())
	respond.Schedule(tx, caseResponder, r.ID, tx.Now.Add(d.Notices.halfDelay()))
}

// waiting reports whether a case still waits for a decision.
func waiting(r *cases.Record) bool { return r != nil && r.Withdrawn == "" && r.Open() }

func countDisowned(r *cases.Record) (n int) {
	for i := range r.Evidence {
		if r.Evidence[i].Disowned {
			n++
		}
	}
	return n
}

func newlyDisowned(rev *cases.Revision) bool {
	return countDisowned(rev.After) > countDisowned(&rev.Before)
}

// stale returns why a case is too old for a notice, or "". A sign-in can be
// shown to be an attacker's by failures that come a day later, so those count too.
func (d *Dispatcher) stale(tx *store.Tx, r *cases.Record) string {
	var last time.Time
	for _, e := range r.Evidence {
		last = respond.Later(last, e.Last())
		if s := e.SignIn; s != nil {
			last = respond.Later(last, respond.Later(s.Spray.Last, s.Others.Last))
		}
	}
	return d.Notices.Queue.Stale(tx, detect.Finding{Last: last})
}

// abilities names the ways in which this process can send cases.
func (d *Dispatcher) abilities() []string {
	var names []string
	for _, o := range d.Notices.forCases() {
		names = append(names, o.Name)
	}
	if d.Owners.Mailer != nil {
		names = append(names, smtpAbility)
	}
	return names
}

// Responders returns the responder that dispatches cases, and the one that mails their owners.
func (d *Dispatcher) Responders() []respond.Responder {
	accepts := func(responder string) func(*store.Tx, string) bool {
		return func(tx *store.Tx, caseID string) bool { return mayTake(tx, responder, caseID, d.abilities()) }
	}
	return []respond.Responder{{
		Info:    respond.Info{Name: caseResponder, Mode: respond.Enforce},
		Accepts: accepts(caseResponder), Handle: d.handle, Parallel: 4, Urgent: true,
	}, {
		Info:    respond.Info{Name: caseOwnerResponder, Mode: respond.Enforce, HealthName: ownerResponder},
		Accepts: accepts(caseOwnerResponder), Handle: d.Owners.handle, Parallel: 4, Urgent: true,
	}}
}

func (d *Dispatcher) handle(ctx context.Context, lease *respond.Lease) (next respond.Next, err error) {
	// A case can have more incidents than one transaction may read.
	var incidents caseIncidents
	err = d.Notices.Queue.DB.View(ctx, func(tx *store.Tx) error {
		incidents = loadIncidents(tx, casestore.Load(tx, lease.Name))
		return nil
	})
	if err != nil {
		return next, err
	}
	var started *cases.Record
	err = lease.Update(ctx, func(tx *store.Tx) {
		started, next = nil, respond.Next{}
		r, p := casestore.Load(tx, lease.Name), changeProgress(tx, lease.Name)
		if !waiting(r) || !p.pending() {
			p.Finished = p.Alarms
			return
		}
		if until := p.AlarmAt.Add(provisionalWait); p.Stale == "" && r.Provisional() && stillToCome(tx, until, provisionalWait) {
			next.At = until
			return
		}
		if p.Started < p.Alarms {
			started = new(*r)
			d.start(tx, r, p, incidents)
		}
		if r.Verdict() == cases.Unusual && stillToCome(tx, p.WaitUntil, d.Owners.Wait) {
			next.At = p.WaitUntil
		} else if p.pending() {
			d.tellOperators(tx, r, p, incidents)
		}
	})
	if err == nil && started != nil {
		d.Log.Warn("case: "+login.Printable(started.Title()), "verdict", started.Verdict(), "severity", started.Severity(),
			"resources", strings.Join(started.Resources(), " "), "case", started.ID)
	}
	return next, err
}

// stillToCome reports whether a wait has not ended. One with more time left than its length
// is over too: the clock has been set back, or the setting has been shortened.
func stillToCome(tx *store.Tx, end time.Time, length time.Duration) bool {
	return end.After(tx.Now) && !respond.FromFuture(end.Add(-length), tx.Now)
}

// start passes an alarm on to the owners, or ends it if nobody is to be told.
func (d *Dispatcher) start(tx *store.Tx, r *cases.Record, p *progress, incidents caseIncidents) {
	p.Started, p.WaitUntil = p.Alarms, time.Time{}
	reason, wasMuted := p.Stale, p.Muted
	if reason == "" {
		reason = incidents.muted(r, d.Rules)
		p.Muted = reason != ""
	}
	switch {
	case reason != "":
		p.Finished = p.Alarms
		if len(d.abilities()) > 0 && !wasMuted {
			logToCase(tx, r, "Knockwatch sent no notice: "+reason+".")
		}
	case d.Owners.Ask && d.Owners.CanAsk(r):
		p.Ask, p.WaitUntil = true, tx.Now.Add(d.Owners.Wait)
		respond.Schedule(tx, caseOwnerResponder, r.ID, tx.Now)
	case r.Verdict().Compromised() && slices.ContainsFunc(r.Accounts(), d.Owners.reachable):
		respond.Schedule(tx, caseOwnerResponder, r.ID, tx.Now)
	}
}

func (d *Dispatcher) tellOperators(tx *store.Tx, r *cases.Record, p *progress, incidents caseIncidents) {
	if !p.WaitUntil.IsZero() && r.Verdict() == cases.Unusual {
		logToCase(tx, r, "No answer settled the case within "+duration.Format(d.Owners.Wait)+".")
	}
	p.Finished, p.WaitUntil = p.Alarms, time.Time{}
	disowned, used := countDisowned(r) > 0, slices.Clone(p.Announcers)
	for _, o := range d.Notices.forCases() {
		if !disowned && r.Severity().Rank() < o.MinSeverity.Rank() {
			continue
		}
		if !disowned && d.Notices.ByIncident && !o.ForPrograms {
			if ids := incidents.announcers(r, o.Name, used); len(ids) > 0 {
				p.Announcers = append(p.Announcers, ids...)
				continue
			}
		}
		o.enqueueAfter(tx, entry{Case: r.ID, Alarm: p.Alarms}, d.Notices.halfDelay())
	}
}

func logToCase(tx *store.Tx, r *cases.Record, text string) {
	r.Log(tx.Now, text)
	casestore.Put(tx, r)
}
