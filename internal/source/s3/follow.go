package s3

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/aws/smithy-go"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/source/file"
)

const (
	// slack is how long before it shows in a listing an object can be dated: an
	// upload in parts has the time of its start, and a replica its original's.
	slack = 3 * duration.Day
	// fullListing is how often old days' folders are listed too.
	fullListing = time.Hour
	// maxFailures in one round look like a fault of the bucket, not of its objects.
	maxFailures = 10
)

// dayFolder is how CloudTrail, load balancers and Firehose file their objects.
var dayFolder = regexp.MustCompile(`^((?:.*?/)?)20\d\d/\d\d/\d\d/`)

// Follower reads the objects that appear under a prefix, each once. Keys do not
// arrive in order, so it goes by a stored mark for each object and not by the last key.
type Follower struct {
	Client *Client
	Under  Object
	Store  file.Store
	Log    *slog.Logger
	// Backfill is how old an object may be at the very first start.
	Backfill time.Duration

	floor  time.Time            // objects from before it are done with
	listed time.Time            // when the last full listing began
	read   map[string]time.Time // the marks known to be stored, and their objects' times
	failed map[string]bool      // the marks of objects that could not be fetched
}

func (o Object) mark() string { return "s3/" + login.Hash(o.Bucket, o.Key, o.ETag) }

// Poll reads what is new, oldest first. An object that cannot be fetched holds up
// no other, and is tried again in the next round.
func (f *Follower) Poll(ctx context.Context) error {
	now := f.Client.reader.Now()
	if f.read == nil {
		if err := f.start(ctx, now); err != nil {
			return err
		}
	}
	full := now.Sub(f.listed) >= fullListing || len(f.failed) > 0
	fresh, err := f.look(ctx, now, full)
	if err != nil {
		return err
	}
	var first error
	failed := map[string]bool{}
	for _, o := range fresh {
		if err := f.take(ctx, o); err != nil {
			if failed[o.mark()] = true; first == nil {
				first = fmt.Errorf("%s: %w", o, err)
			}
			if len(failed) == maxFailures || ctx.Err() != nil {
				maps.Copy(failed, f.failed)
				break
			}
		}
	}
	if f.failed = failed; first != nil || !full {
		return first
	}
	f.listed = now
	if floor := now.Add(-slack); floor.After(f.floor) {
		f.floor = floor
		maps.DeleteFunc(f.read, func(_ string, modified time.Time) bool { return modified.Before(floor) })
	}
	return f.saveFloor(ctx)
}

func (f *Follower) floorKey() string { return "s3/" + login.Hash(f.Under.String()) }

func (f *Follower) saveFloor(ctx context.Context) error {
	return f.Store.Commit(ctx, nil, f.floorKey(), []byte(f.floor.UTC().Format(time.RFC3339)))
}

func (f *Follower) start(ctx context.Context, now time.Time) error {
	stored, err := f.Store.Position(ctx, f.floorKey())
	if err != nil {
		return err
	}
	if f.floor.UnmarshalText(stored) != nil {
		f.floor = now.Add(-f.Backfill)
		if err := f.saveFloor(ctx); err != nil {
			return err
		}
	}
	f.read = map[string]time.Time{}
	return nil
}

// look lists the objects that may be unread. Unless full, it leaps over the pages
// of days before yesterday, so that years of logs cost a request for each Region.
func (f *Follower) look(ctx context.Context, now time.Time, full bool) ([]Object, error) {
	leap := func(last string) string {
		if m := dayFolder.FindStringSubmatch(last); m != nil && !full {
			return m[1] + now.UTC().Add(-duration.Day).Format("2006/01/02")
		}
		return ""
	}
	var fresh, again []Object
	err := f.Client.list(ctx, f.Under, leap, func(o Object) {
		if o.Modified.Before(f.floor) {
			return
		}
		mark := o.mark()
		if _, done := f.read[mark]; f.failed[mark] {
			again = append(again, o)
		} else if !done {
			fresh = append(fresh, o)
		}
	})
	slices.SortStableFunc(fresh, func(a, b Object) int { return a.Modified.Compare(b.Modified) })
	return append(fresh, again...), err
}

// take reads an object unless it has its mark, which is stored with its last events.
func (f *Follower) take(ctx context.Context, o Object) error {
	mark, err := f.Store.Position(ctx, o.mark())
	if err != nil {
		return err
	}
	if string(mark) != "read" {
		var held []login.Event
		stats, err := f.Client.Read(ctx, o, source.Sink{
			Events: func(events []login.Event) (err error) {
				if len(held) > 0 {
					err = f.Store.Commit(ctx, held, o.mark(), []byte("begun"))
				}
				held = slices.Clone(events)
				return err
			},
			Problem: func(p source.Problem) { f.Client.reader.Note(p.Error()) },
		})
		if Hopeless(err) {
			f.Log.Warn("passed over an object", "path", o.String(), "error", err)
		} else if err != nil {
			return err
		}
		if err := f.Store.Commit(ctx, held, o.mark(), []byte("read")); err != nil {
			return err
		}
		f.Log.Debug("read an object", "path", o.String(), "records", stats.Records, "unreadable", stats.Unreadable)
	}
	f.read[o.mark()] = o.Modified
	return nil
}

// Hopeless reports whether an error of [Client.Read] means that the object holds
// no logs or is in an archive, so that trying again is of no use.
func Hopeless(err error) bool {
	refusal, ok := errors.AsType[smithy.APIError](err)
	return errors.Is(err, source.ErrUnknownFormat) || ok && refusal.ErrorCode() == "InvalidObjectState"
}
