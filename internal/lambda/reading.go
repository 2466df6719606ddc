package lambda

import (
	"cmp"
	"context"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/source/applog"
	"github.com/knockwatch/knockwatch/internal/source/cloudwatch"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

const (
	// maxEvents limits the memory of one pass. The sweep continues from there.
	maxEvents = 20_000
	// flushDelay allows for the buffering of an access log, and maxWait bounds the wait for one.
	flushDelay = 2 * time.Second
	maxWait    = 10 * time.Second
	// joinGrace is the age up to which an error with no access line is left for the sweep.
	joinGrace = 30 * time.Second
	// floodSize is the most events that are stored in order. If there are more, those
	// that can cause a block go first, and the rest get surplusTime.
	floodSize   = 200
	surplusTime = 20 * time.Second
)

// defaultEntry joins lines that hold user_id:123 to JSON lines with user_id and
// ip. The filter pattern says which lines are errors; without one, the word "error" does.
func defaultEntry(filterPattern string) applog.Entry {
	const request = `\brequest_id: ?(?P<request>[\w-]+)`
	pattern := `(?s)(?:` + request + `.*?)?\buser_id: ?(?P<user>[\w@+-]+(?:\.[\w@+-]+)*)(?:.*?` + request + `)?`
	if filterPattern == "" {
		pattern = `(?s)(?i:error).*?` + pattern + `|` + pattern + `.*(?i:error)`
	}
	return applog.Entry{
		Name: "app", Pattern: pattern, Outcome: string(login.Failure),
		Join: &applog.Join{Fields: applog.Fields{User: "user_id", IP: "ip", Request: "request_id"}},
	}
}

// logPass is one pass over a span of the alarm's log group. Its joins are done in memory, so
// that a busy site's access lines cost no writes.
type logPass struct {
	*invocation
	client        *cloudwatch.Client
	reader        *source.Reader
	query         cloudwatch.Query
	accessPattern string
	byDefault     bool // no logs entry applies, so the default one does
	watched       bool // the sweep will continue from next

	events []login.Event
	next   time.Time // where the next pass starts
}

func (in *invocation) newLogPass(from, to time.Time, watched bool) (*logPass, error) {
	cfg, entries := in.Config.AWS.Alarm, in.Config.Logs
	r := &logPass{
		invocation: in, client: cloudwatch.New(in.AWS()), accessPattern: cfg.AccessPattern, watched: watched,
		query: cloudwatch.Query{Group: cfg.LogGroup, Pattern: cfg.FilterPattern, From: from, To: to},
	}
	formats, err := applog.Compile(entries, in.Config.TrustedProxies)
	appliesEverywhere := func(e applog.Entry) bool { return len(e.Files) == 0 }
	if err == nil && !formats.Claims(cfg.LogGroup) && !slices.ContainsFunc(entries, appliesEverywhere) {
		r.byDefault, r.accessPattern = true, cmp.Or(cfg.AccessPattern, "user_id")
		formats, err = applog.Compile([]applog.Entry{defaultEntry(cfg.FilterPattern)}, nil)
	}
	r.reader = source.NewReader(source.Options{Logs: formats, Zone: in.Config.Zone(), Now: in.DB.Now, Note: in.note})
	return r, err
}

func (r *logPass) run(ctx context.Context) error {
	if err := r.fetch(ctx); err != nil {
		return err
	}
	if err := r.join(ctx); err != nil {
		return err
	}
	if err := r.store(ctx); err != nil {
		return err
	}
	return r.report(ctx)
}

// read parses a message into logins and hints.
func (r *logPass) read(group *source.Group, m source.Message) (logins, hints []login.Event) {
	for _, e := range group.Read(m) {
		e.FromAlarm = true
		if r.byDefault && e.Link.Join != nil && m.Timestamp > 0 {
			e.Time = time.UnixMilli(m.Timestamp).UTC() // CloudWatch's timestamp is the only clock that both kinds of line share
		}
		if e.Kind == login.Hint && e.Link.Join != nil {
			hints = append(hints, e)
		} else {
			logins = append(logins, e)
		}
	}
	// An access line holds the client's own text, which can look like another
	// user's error. Whatever it is, it came from that line's address.
	for i := range logins {
		if e := &logins[i]; e.Link.Join != nil && len(hints) > 0 {
			e.IP, e.Link.Join = hints[0].IP, nil
		}
	}
	return logins, hints
}

// fetch finds the errors.
func (r *logPass) fetch(ctx context.Context) error {
	r.next = slices.MinFunc([]time.Time{r.query.To, r.DB.Now()}, time.Time.Compare).Add(-overlap)
	group := r.reader.Group(r.query.Group, func(p source.Problem) { r.reader.Note("a line of " + p.Name + ": " + p.Err.Error()) })
	for m, err := range r.client.Messages(ctx, r.query) {
		if err != nil {
			return err
		}
		logins, _ := r.read(group, m)
		r.events = append(r.events, logins...)
		if len(r.events) >= maxEvents {
			r.next = time.UnixMilli(m.Timestamp)
			r.addNote("stopped after %d errors, at %s", len(r.events), r.next.UTC().Format(time.RFC3339))
			break
		}
	}
	r.Records += group.Stats().Records
	r.Unreadable += group.Stats().Unreadable
	return nil
}

// join fetches the access lines. They supply IP addresses and are never counted.
func (r *logPass) join(ctx context.Context) error {
	var edges []time.Time
	for i := range r.events {
		if e := &r.events[i]; e.Link.Join != nil {
			edges = append(edges, e.Time.Add(-e.Link.Join.Window), e.Time.Add(e.Link.Join.Window))
		}
	}
	if edges == nil {
		return nil
	}
	// Until all lines near an error have arrived, the only address seen may be the owner's.
	select {
	case <-time.After(min(slices.MaxFunc(edges, time.Time.Compare).Add(flushDelay).Sub(r.DB.Now()), maxWait)):
	case <-ctx.Done():
	}
	edges = append(edges, r.query.From, r.query.To)
	access := cloudwatch.Query{
		Group: r.query.Group, Pattern: r.accessPattern,
		From: slices.MinFunc(edges, time.Time.Compare), To: slices.MaxFunc(edges, time.Time.Compare),
	}
	err := engine.Resolve(ctx, store.New(memory.New(), r.DB.Now), r.events, r.hints(ctx, access))
	if r.watched {
		now := r.DB.Now()
		r.events = slices.DeleteFunc(r.events, func(e login.Event) bool { return !e.IP.IsValid() && now.Sub(e.Time) < joinGrace })
	}
	return err
}

func (r *logPass) hints(ctx context.Context, access cloudwatch.Query) iter.Seq2[*login.Event, error] {
	return func(yield func(*login.Event, error) bool) {
		group := r.reader.Group(access.Group, nil)
		for m, err := range r.client.Messages(ctx, access) {
			if err != nil {
				yield(nil, err)
				return
			}
			_, hints := r.read(group, m)
			for i := range hints {
				if !yield(&hints[i], nil) {
					return
				}
			}
		}
	}
}

// store passes the events to the engine. Each is a transaction, so a flood could take longer
// than an invocation has: then blocks are made on time, and counts come out low.
func (r *logPass) store(ctx context.Context) error {
	urgent, surplus := r.events, []login.Event(nil)
	if len(r.events) > floodSize {
		urgent, surplus = r.triage()
	}
	counts, err := r.Engine.Ingest(ctx, urgent, nil)
	r.Add(counts)
	for end := r.DB.Now().Add(surplusTime); err == nil && len(surplus) > 0; {
		if r.DB.Now().After(end) {
			r.addNote("there was no time to count %d more errors, which would not have caused a block", len(surplus))
			break
		}
		n := min(len(surplus), floodSize/10)
		counts, err = r.Engine.Ingest(ctx, surplus[:n], nil)
		r.Add(counts)
		surplus = surplus[n:]
	}
	return err
}

// triage picks out the latest errors of each address that has enough for a block.
func (r *logPass) triage() (urgent, surplus []login.Event) {
	threshold := r.Config.Rules.Get(detect.IPFailures).Threshold
	all := r.guesses()
	taken := map[netip.Prefix]int{}
	for _, e := range slices.Backward(r.events) {
		if client := login.Client(e.IP); e.Outcome.Guess() && all[client].count >= threshold && taken[client] < threshold {
			taken[client]++
			urgent = append(urgent, e)
		} else {
			surplus = append(surplus, e)
		}
	}
	slices.Reverse(surplus)
	return urgent, surplus
}
