package stats

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

// The spans of time that have records, in seconds.
const (
	bucket = int64(store.Bucket / time.Second)
	hour   = 3600
	day    = 24 * hour
)

const (
	dayList = "stats/days"
	// A round takes up to these many records and buckets for each event that a
	// transaction holds. Then it stays within DynamoDB's hundred items: two for
	// a record, up to six for a bucket, and four more.
	roundRecords = 25
	roundBuckets = 7
	// On other stores, these keep a round short, since writers wait for it.
	maxRoundArrivals = 5000
	maxRoundBuckets  = 200
)

// span is a bucket, an hour or a day.
type span struct{ size, start int64 }

func floor(second, size int64) int64 { return second - ((second%size)+size)%size }
func ceil(second, size int64) int64  { return floor(second+size-1, size) }

func (s span) key(kind string) string {
	return "stats/" + kind + "/" + strconv.FormatInt(s.size, 10) + "/" + strconv.FormatInt(s.start, 10)
}

// parts are the totals of a bucket by second, or of a day by hour.
type parts struct {
	Start int64 `json:"start"`
	// Totals is by the seconds from Start to the beginning of the part.
	Totals map[int64]totals `json:"totals"`
}

func (p *parts) at(second int64) totals {
	if p.Totals[second-p.Start] == nil {
		p.Totals[second-p.Start] = totals{}
	}
	return p.Totals[second-p.Start]
}

func daySort(second int64) string { return store.SortTime(time.Unix(second, 0)) }

// batch is a record of arrivals. It never changes, so it can be decoded ahead
// of the transaction that uses it.
type batch struct {
	key      string
	arrivals []arrival
}

// RollUp processes all the arrivals that are waiting.
func (k Keeper) RollUp(ctx context.Context) error {
	for {
		if done, err := k.round(ctx); done || err != nil {
			return err
		}
	}
}

// round processes the oldest arrivals, and reports whether those were all.
func (k Keeper) round(ctx context.Context) (done bool, err error) {
	batches, done, err := k.waiting(ctx)
	if err != nil || len(batches) == 0 {
		return done, err
	}
	keys := make([]string, len(batches))
	for i, b := range batches {
		keys[i] = b.key
	}
	return done, k.DB.Update(ctx, func(tx *store.Tx) error {
		var arrivals []arrival
		tx.Fetch(keys...)
		for _, b := range batches {
			if _, unclaimed := store.Get[presence](tx, b.key); unclaimed {
				tx.Delete(b.key)
				arrivals = append(arrivals, b.arrivals...)
			}
		}
		if len(arrivals) > 0 {
			k.tally(tx, arrivals)
			appendToLog(tx, arrivals)
			updateSources(tx, arrivals)
		}
		return nil
	})
}

// presence stands for a record of which only the presence matters.
type presence struct{}

func (*presence) UnmarshalJSON([]byte) error { return nil }

func (k Keeper) waiting(ctx context.Context) (batches []batch, all bool, err error) {
	q := store.ListQuery{List: arrivalList, Limit: roundRecords}
	size, arrivals, buckets := k.DB.BatchSize(), 0, map[int64]bool{}
	for len(batches) < roundRecords*size {
		records, err := k.DB.List(ctx, q)
		if err != nil {
			return nil, false, err
		}
		for _, record := range records {
			b := batch{key: record.Key}
			if err := store.Decode(record.Value, &b.arrivals); err != nil {
				return nil, false, fmt.Errorf("decode record %s: %w", record.Key, err)
			}
			for _, a := range b.arrivals {
				buckets[floor(a.Second, bucket)] = true
			}
			if len(batches) > 0 && len(buckets) > min(roundBuckets*size, maxRoundBuckets) {
				return batches, false, nil
			}
			batches, q.After = append(batches, b), record.Sort
			arrivals += len(b.arrivals)
			if arrivals >= maxRoundArrivals {
				return batches, false, nil
			}
		}
		if len(records) < q.Limit {
			return batches, true, nil
		}
	}
	return batches, false, nil
}

func (k Keeper) tally(tx *store.Tx, arrivals []arrival) {
	kept := store.Options{Expires: tx.Now.Add(k.Retention)}
	ranked, divided := map[span]*tops{}, map[span]*parts{}
	partsOf := func(size, second int64) *parts {
		s := span{size, floor(second, size)}
		if divided[s] == nil {
			p, found := store.Get[parts](tx, s.key("parts"))
			if !found {
				*p = parts{s.start, map[int64]totals{}}
			}
			options := kept
			if size == day { // small, and names nobody
				options = store.Options{List: dayList, Sort: daySort(s.start) + strconv.FormatInt(s.start, 10)}
			}
			store.Put(tx, s.key("parts"), p, options)
			divided[s] = p
		}
		return divided[s]
	}
	for i := range arrivals {
		a := &arrivals[i]
		partsOf(bucket, a.Second).at(a.Second).count(a)
		partsOf(day, a.Second).at(floor(a.Second, hour)).count(a)
		if a.Names == [lists]string{} {
			continue
		}
		for _, size := range []int64{bucket, hour, day} {
			s := span{size, floor(a.Second, size)}
			if ranked[s] == nil {
				ranked[s], _ = store.Get[tops](tx, s.key("top"))
			}
			ranked[s].count(a)
		}
	}
	for s, t := range ranked {
		for i := range t {
			t[i].trim()
		}
		store.Put(tx, s.key("top"), t, kept)
	}
}
