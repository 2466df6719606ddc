package stats

import (
	"context"
	"errors"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// catchUpRounds is how much of a backlog a reader rolls up before it settles for approximate figures.
	catchUpRounds = 3
	// maxEdgeAttempts is how many attempts are read to rank the part of a bucket at an end of a range.
	maxEdgeAttempts = 1000
	topLines        = 10
	// lastSecond, in 2200, keeps the arithmetic of a range from overflowing.
	lastSecond = 7258118400
)

// ErrRange is returned for a range with nothing in it.
var ErrRange = errors.New("since must be before until")

// builder builds a [Report].
type builder struct {
	Keeper
	*Report
	ranked tops
	// current is set when the roll-ups hold all that was stored before the reading began.
	current bool
}

// Read reports on the attempts with since <= time < until. A zero until is the
// present, with a few minutes more for sources whose clocks run ahead.
func (k Keeper) Read(ctx context.Context, since, until time.Time) (*Report, error) {
	if until.IsZero() {
		until = time.Unix(ceil(k.DB.Now().Unix()+60, bucket), 0)
	}
	since, until = clamp(since), clamp(until)
	if !since.Before(until) {
		return nil, ErrRange
	}
	r := &builder{Keeper: k, Report: newReport(since, until)}
	for range catchUpRounds {
		// A store that cannot be written, as when its disk is full, still has its counters.
		done, err := k.round(ctx)
		r.current = done && err == nil
		if done || err != nil {
			break
		}
	}
	from, to := ceil(nextSecond(since), bucket), floor(until.Unix(), bucket)
	var err error
	if from > to {
		err = r.partialBucket(ctx, since, until)
	} else {
		err = errors.Join(r.partialBucket(ctx, since, time.Unix(from, 0)), r.buckets(ctx, from, to), r.partialBucket(ctx, time.Unix(to, 0), until))
	}
	r.splitSuccesses()
	t := &r.ranked
	r.Top = Top{
		t[accounts].first(topLines), t[addresses].first(topLines), t[networks].first(topLines), t[countries].first(topLines),
		r.Top.Approximate || !r.current || t[accounts].Floor+t[addresses].Floor+t[networks].Floor+t[countries].Floor > 0,
	}
	return r.Report, err
}

func clamp(t time.Time) time.Time {
	if second := min(max(t.Unix(), 0), lastSecond); second != t.Unix() {
		t = time.Unix(second, 0)
	}
	return t.UTC()
}

func nextSecond(t time.Time) int64 { return t.Add(time.Second - 1).Unix() }

// buckets adds whole buckets: from the counters, except for the whole days of a
// long range, which have too many.
func (r *builder) buckets(ctx context.Context, from, to int64) error {
	var spans []span
	cover := func(from, to int64) {
		for from < to {
			s := span{bucket, from}
			if from%hour == 0 && from+hour <= to {
				s.size = hour
			}
			spans, from = append(spans, s), from+s.size
		}
	}
	firstDay, endDay := ceil(from, day), floor(to, day)
	if firstDay >= endDay {
		cover(from, to)
		return errors.Join(r.counters(ctx, from, to), r.rank(ctx, spans...))
	}
	days, err := store.List[parts](ctx, r.DB, store.ListQuery{List: dayList, After: daySort(firstDay), Before: daySort(endDay)})
	if err != nil {
		return err
	}
	cover(from, firstDay)
	cover(endDay, to)
	byHour := r.current && r.Step >= hour
	for i := range days {
		spans = append(spans, span{day, days[i].Start})
		if byHour {
			r.addParts(&days[i], firstDay, endDay)
		}
	}
	if !byHour {
		return errors.Join(r.counters(ctx, from, to), r.rank(ctx, spans...))
	}
	return errors.Join(r.counters(ctx, from, firstDay), r.counters(ctx, endDay, to), r.rank(ctx, spans...))
}

func (r *builder) counters(ctx context.Context, from, to int64) error {
	if from == to {
		return nil
	}
	if r.current && r.DB.Now().Sub(time.Unix(from, 0)) > store.KeepCounters-time.Hour {
		return r.seconds(ctx, from, to) // an old log was read, and its counters have been pruned
	}
	counts, err := r.DB.Counts(ctx, time.Unix(from, 0), time.Unix(to, 0))
	for counter, n := range counts {
		r.add(counter.Start, counter.Name, n)
	}
	return err
}

// seconds adds whole seconds, from the roll-ups of their buckets.
func (r *builder) seconds(ctx context.Context, from, to int64) error {
	var keys []string
	for start := floor(from, bucket); start < to; start += bucket {
		keys = append(keys, span{bucket, start}.key("parts"))
	}
	return each(ctx, r.DB, keys, func(p *parts) { r.addParts(p, from, to) })
}

// each calls fn with the record under each key, or a zero value where there is none.
func each[T any](ctx context.Context, db *store.DB, keys []string, fn func(*T)) error {
	return db.View(ctx, func(tx *store.Tx) error {
		tx.Fetch(keys...)
		for _, key := range keys {
			value, _ := store.Get[T](tx, key)
			fn(value)
		}
		return nil
	})
}

func (r *builder) rank(ctx context.Context, spans ...span) error {
	keys := make([]string, len(spans))
	for i, s := range spans {
		keys[i] = s.key("top")
	}
	return each(ctx, r.DB, keys, r.ranked.merge)
}

// partialBucket adds a part of one bucket. Its totals are exact however busy it was; its
// top lists are those of the whole bucket when it has too many attempts to read.
func (r *builder) partialBucket(ctx context.Context, since, until time.Time) error {
	if !since.Before(until) {
		return nil
	}
	whole := span{bucket, floor(since.Unix(), bucket)}
	attempts, err := r.DB.Attempts(ctx, store.AttemptQuery{Page: store.Page{Since: since, Until: until, Limit: maxEdgeAttempts}})
	if err == nil && len(attempts) == maxEdgeAttempts {
		attempts, r.Top.Approximate = nil, true
		err = r.rank(ctx, whole)
	}
	if err != nil {
		return err
	}
	for i := range attempts {
		r.ranked.count(new(describe(&attempts[i], 1)))
	}
	from, to := nextSecond(since), until.Unix()
	if !r.current || from > to {
		return r.attempts(ctx, since, until)
	}
	return errors.Join(r.seconds(ctx, from, to), r.attempts(ctx, since, time.Unix(from, 0)), r.attempts(ctx, time.Unix(to, 0), until))
}

// attempts adds a part of one bucket to the totals by reading each attempt.
func (r *builder) attempts(ctx context.Context, since, until time.Time) error {
	for q := (store.AttemptQuery{Page: store.Page{Since: since, Until: until, Limit: maxEdgeAttempts}}); since.Before(until); {
		attempts, err := r.DB.Attempts(ctx, q)
		for i := range attempts {
			a := describe(&attempts[i], 1)
			for _, name := range a.Counters {
				r.add(since.Unix(), name, 1) // all of one bucket is in one step
			}
		}
		if err != nil || len(attempts) < q.Limit {
			return err
		}
		q.Cursor = store.AttemptCursor(&attempts[len(attempts)-1])
	}
	return nil
}
