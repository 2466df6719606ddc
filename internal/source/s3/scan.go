package s3

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
)

// fetchers is how many objects a scan reads at once. Most of the time is spent waiting for S3.
const fetchers = 16

var errNoObjects = errors.New("no object's key begins with that")

// Scan reads the objects under a prefix that were written from since on, several
// at a time, so events come in no order. It calls one function at a time: the
// sink's, or skipped for an object in no known format. What cannot be read is a
// problem; the error is that of the context or the sink.
func (c *Client) Scan(ctx context.Context, under Object, since time.Time, sink source.Sink, skipped func(name string)) (source.Stats, error) {
	var (
		mu    sync.Mutex
		total source.Stats
	)
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	serialized := source.Sink{
		Events: func(events []login.Event) error {
			mu.Lock()
			defer mu.Unlock()
			if err := sink.Events(events); err != nil {
				stop(err)
			}
			return ctx.Err()
		},
		Problem: func(p source.Problem) {
			mu.Lock()
			defer mu.Unlock()
			sink.Problem(p)
		},
	}
	done := func(o Object, stats source.Stats, err error) {
		mu.Lock()
		defer mu.Unlock()
		total.Add(stats)
		switch {
		case err == nil || ctx.Err() != nil:
		case errors.Is(err, source.ErrUnknownFormat) && o.Key != under.Key:
			skipped(o.String())
		default:
			total.Unreadable++
			sink.Problem(source.Problem{Name: o.String(), Err: err})
		}
	}
	var readers errgroup.Group
	readers.SetLimit(fetchers)
	empty := true
	err := c.list(ctx, under, nil, func(o Object) {
		empty = false
		if !o.Modified.Before(since) && ctx.Err() == nil {
			readers.Go(func() error {
				stats, err := c.Read(ctx, o, serialized)
				done(o, stats, err)
				return nil
			})
		}
	})
	_ = readers.Wait() // they report through done
	if err == nil && empty {
		err = errNoObjects
	}
	done(under, source.Stats{}, err)
	return total, context.Cause(ctx)
}
