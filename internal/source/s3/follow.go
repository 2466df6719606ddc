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
	// maxListingDelay is how much older than its first appearance in a listing an object can be: a multipart
	// upload has the time of its start, and a replica has its original's.
	maxListingDelay = 3 * duration.Day
	// fullListing is how often old days' folders are listed too.
	fullListing = time.Hour
	// maxFailures in one round suggest a problem with the bucket, not with its objects.
	maxFailures = 10
)

// dayFolder is how CloudTrail, load balancers and Firehose name their folders.
var dayFolder = regexp.MustCompile(`^((?:.*?/)?)20\d\d/\d\d/\d\d/`)

// Follower reads each object that appears under a prefix once. Keys do not arrive in order, so it stores a
// state for each object rather than the last key.
type Follower struct {
	Client *Client
	Under  Object
	Store  file.Store
	Log    *slog.Logger
	// Backfill is how old an object may be at the very first start.
	Backfill time.Duration

	cutoff time.Time            // older objects need not be read
	listed time.Time            // when the last full listing began
	read   map[string]time.Time // the modification times of the objects that have been read, by state key
	failed map[string]bool      // the objects that could not be fetched, by state key
}

func (o Object) stateKey() string { return "s3/" + login.Hash(o.Bucket, o.Key, o.ETag) }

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
	fresh, err := f.listUnread(ctx, now, full)
	if err != nil {
		return err
	}
	var first error
	failed := map[string]bool{}
	for _, o := range fresh {
		if err := f.readOnce(ctx, o); err != nil {
			failed[o.stateKey()] = true
			if first == nil {
				first = fmt.Errorf("%s: %w", o, err)
			}
			if len(failed) == maxFailures || ctx.Err() != nil {
				maps.Copy(failed, f.failed)
				break
			}
		}
	}
	f.failed = failed
	if first != nil || !full {
		return first
	}
	f.listed = now
	if cutoff := now.Add(-maxListingDelay); cutoff.After(f.cutoff) {
		f.cutoff = cutoff
		maps.DeleteFunc(f.read, func(_ string, modified time.Time) bool { return modified.Before(cutoff) })
	}
	return f.saveCutoff(ctx)
}

func (f *Follower) cutoffKey() string { return "s3/" + login.Hash(f.Under.String()) }

func (f *Follower) saveCutoff(ctx context.Context) error {
	return f.Store.Commit(ctx, nil, f.cutoffKey(), []byte(f.cutoff.UTC().Format(time.RFC3339)))
}

func (f *Follower) start(ctx context.Context, now time.Time) error {
	stored, err := f.Store.Position(ctx, f.cutoffKey())
	if err != nil {
		return err
	}
	if f.cutoff.UnmarshalText(stored) != nil {
		f.cutoff = now.Add(-f.Backfill)
		if err := f.saveCutoff(ctx); err != nil {
			return err
		}
	}
	f.read = map[string]time.Time{}
	return nil
}

// listUnread lists the objects that may be unread. Unless full is set, it skips the pages of the days before
// yesterday, so that years of logs cost one request for each Region.
func (f *Follower) listUnread(ctx context.Context, now time.Time, full bool) ([]Object, error) {
	skipTo := func(last string) string {
		if m := dayFolder.FindStringSubmatch(last); m != nil && !full {
			return m[1] + now.UTC().Add(-duration.Day).Format("2006/01/02")
		}
		return ""
	}
	var fresh, again []Object
	err := f.Client.list(ctx, f.Under, skipTo, func(o Object) {
		if o.Modified.Before(f.cutoff) {
			return
		}
		stateKey := o.stateKey()
		_, done := f.read[stateKey]
		if f.failed[stateKey] {
			again = append(again, o)
		} else if !done {
			fresh = append(fresh, o)
		}
	})
	slices.SortStableFunc(fresh, func(a, b Object) int { return a.Modified.Compare(b.Modified) })
	return append(fresh, again...), err
}

// readOnce reads an object unless its stored state is "read". That state is committed with its last events.
func (f *Follower) readOnce(ctx context.Context, o Object) error {
	state, err := f.Store.Position(ctx, o.stateKey())
	if err != nil {
		return err
	}
	if string(state) != "read" {
		var held []login.Event
		stats, err := f.Client.Read(ctx, o, source.Sink{
			Events: func(events []login.Event) (err error) {
				if len(held) > 0 {
					err = f.Store.Commit(ctx, held, o.stateKey(), []byte("begun"))
				}
				held = slices.Clone(events)
				return err
			},
			Problem: func(p source.Problem) { f.Client.reader.Note(p.Error()) },
		})
		if IsPermanent(err) {
			f.Log.Warn("skipping an object", "path", o.String(), "error", err)
		} else if err != nil {
			return err
		}
		if err := f.Store.Commit(ctx, held, o.stateKey(), []byte("read")); err != nil {
			return err
		}
		f.Log.Debug("read an object", "path", o.String(), "records", stats.Records, "unreadable", stats.Unreadable)
	}
	f.read[o.stateKey()] = o.Modified
	return nil
}

// IsPermanent reports whether an error of [Client.Read] means that the object holds
// no logs or is in an archive, so that trying again is of no use.
func IsPermanent(err error) bool {
	apiErr, ok := errors.AsType[smithy.APIError](err)
	return errors.Is(err, source.ErrUnknownFormat) || (ok && apiErr.ErrorCode() == "InvalidObjectState")
}
