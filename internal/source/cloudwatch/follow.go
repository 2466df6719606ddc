package cloudwatch

import (
	"context"
	"maps"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/source/file"
)

// A message is indexed by its own timestamp, and can arrive after later ones. So each
// round looks back by overlap, and one in every wideInterval by wideOverlap.
const (
	overlap      = 2 * time.Minute
	wideOverlap  = time.Hour + wideInterval
	wideInterval = 15 * time.Minute
	// maxSeen bounds memory. A message that is forgotten is a duplicate to the store.
	maxSeen = 200_000
)

// Follower reads a log group as it grows.
type Follower struct {
	Client         *Client
	Reader         *source.Reader
	Group, Pattern string
	Store          file.Store
	// Backfill is how far back the very first round reads.
	Backfill time.Duration

	wide time.Time        // when the last wide round began
	seen map[string]int64 // the times of the stored messages that had events, by id
}

// Poll reads up to the present. The time reached is stored with the events.
func (f *Follower) Poll(ctx context.Context) error {
	now, key := f.Reader.Now(), "cloudwatch/"+login.Hash(f.Group)
	stored, err := f.Store.Position(ctx, key)
	if err != nil {
		return err
	}
	back := overlap
	if now.Sub(f.wide) >= wideInterval {
		back = wideOverlap
	}
	var reached time.Time
	if reached.UnmarshalText(stored) != nil {
		reached, back = now.Add(-f.Backfill), 0
	}
	if f.seen == nil {
		f.seen = map[string]int64{}
	}
	var events []login.Event
	uncommitted := map[string]int64{}
	commit := func(at time.Time) error {
		if at.After(reached) {
			reached = at
		}
		if err := f.Store.Commit(ctx, events, key, []byte(reached.UTC().Format(time.RFC3339Nano))); err != nil {
			return err
		}
		if len(f.seen) > maxSeen {
			clear(f.seen)
		}
		maps.Copy(f.seen, uncommitted)
		events, uncommitted = nil, map[string]int64{}
		return nil
	}
	group := f.Reader.Group(f.Group, func(p source.Problem) { f.Reader.Note("a message of " + f.Group + ": " + p.Err.Error()) })
	from := reached.Add(-back)
	if from.After(now) { // the clock was set back
		from, reached = now.Add(-back), now
	}
	for m, err := range f.Client.Messages(ctx, Query{f.Group, f.Pattern, from, now}) {
		if err != nil {
			return err
		}
		if _, done := f.seen[m.ID]; done {
			continue
		}
		if found := group.Read(m); len(found) > 0 {
			events, uncommitted[m.ID] = append(events, found...), m.Timestamp
		}
		if len(events) >= source.BatchSize {
			if err := commit(time.UnixMilli(m.Timestamp)); err != nil {
				return err
			}
		}
	}
	if back != overlap {
		f.wide = now
		maps.DeleteFunc(f.seen, func(_ string, at int64) bool { return at < now.Add(-wideOverlap).UnixMilli() })
	}
	return commit(now)
}
