package server

import (
	"context"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source/cloudwatch"
	"github.com/knockwatch/knockwatch/internal/source/file"
	"github.com/knockwatch/knockwatch/internal/source/s3"
	"github.com/knockwatch/knockwatch/internal/source/sqs"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	followInterval = 250 * time.Millisecond
	// keepPosition is how long a file that has vanished is remembered.
	keepPosition = 90 * duration.Day
	// maxLag is how long joins wait for a bucket or log group that cannot be read.
	maxLag = 10 * time.Minute
	// queueBackoff is the pause after a failure of the queue or of one of its messages.
	queueBackoff = time.Second
)

// sources starts following the configured paths and the queue.
func (s *server) sources(ctx context.Context) error {
	paths, err := app.SplitPaths(s.Config.Paths)
	if err != nil {
		return err
	}
	if err := s.Engine.ImportOwners(ctx); err != nil {
		return err
	}
	polled := s.pollAWS(ctx, paths)
	if s.Config.AWS.QueueURL != "" {
		s.receive(ctx)
	}
	s.follower = file.NewFollower(s.reader, paths.Files, sourceStore{s.App}, s.Log)
	s.follower.Ignore = within(s.ownFiles())
	context.AfterFunc(ctx, func() { s.follower.Close() })
	s.every(ctx, followInterval, "follow the logs", func() error {
		began := s.DB.Now()
		if err := s.follower.Poll(ctx); err != nil {
			return err
		}
		caughtUp := began.UnixNano()
		for _, at := range polled {
			caughtUp = min(caughtUp, max(at.Load(), began.Add(-maxLag).UnixNano()))
		}
		return s.Engine.Settle(ctx, time.Unix(0, caughtUp))
	})
	return nil
}

// pollAWS follows the buckets and log groups. For each, it returns the time up to which
// it has been read, in Unix nanoseconds.
func (s *server) pollAWS(ctx context.Context, paths app.Paths) (polled []*atomic.Int64) {
	cfg := s.Config.AWS
	follow := func(path string, poll func(context.Context) error) {
		at := new(atomic.Int64)
		polled = append(polled, at)
		s.every(ctx, cfg.Poll, "read "+path, func() error {
			began := s.DB.Now()
			err := poll(ctx)
			if err == nil {
				at.Store(began.UnixNano())
			}
			return err
		})
	}
	for _, prefix := range paths.Buckets {
		f := &s3.Follower{Client: s3.New(s.AWS(), s.reader), Under: prefix, Store: sourceStore{s.App}, Log: s.Log, Backfill: cfg.Backfill}
		follow(prefix.String(), f.Poll)
	}
	for _, group := range paths.LogGroups {
		f := &cloudwatch.Follower{
			Client: cloudwatch.New(s.AWS()), Reader: s.reader, Group: group, Pattern: cfg.FilterPattern, Store: sourceStore{s.App}, Backfill: cfg.Backfill,
		}
		follow(cloudwatch.Scheme+group, f.Poll)
	}
	return polled
}

// receive polls the SQS queue. SQS holds each request until there are
// some, so the interval between requests can be short.
func (s *server) receive(ctx context.Context) {
	queue, intake := sqs.New(s.AWS(), s.Config.AWS.QueueURL), s.Intake(s.reader)
	s.every(ctx, 10*time.Millisecond, "read the queue", func() error {
		err := queue.Poll(ctx, func(ctx context.Context, body []byte) error {
			return intake.Ingest(ctx, sqs.Unwrap(body), "", &app.Tally{})
		})
		if err != nil {
			select {
			case <-time.After(queueBackoff):
			case <-ctx.Done():
			}
		}
		return err
	})
}

// ownFiles are what the server itself writes, and so must not be followed. Merely closing the
// database's file would also drop SQLite's locks on it.
func (s *server) ownFiles() []string {
	db := s.Config.Store
	return []string{db, db + "-wal", db + "-shm", db + "-journal", besideStore(s.Config, ".key"), besideStore(s.Config, ".mail")}
}

// within returns a test for whether an absolute path is one of paths, or inside one.
func within(paths []string) func(string) bool {
	var roots []string
	for _, path := range paths {
		if full, err := filepath.Abs(path); err == nil && path != "" {
			roots = append(roots, full)
			// The file may not be there yet, but its folder is.
			if folder, err := filepath.EvalSymlinks(filepath.Dir(full)); err == nil {
				roots = append(roots, filepath.Join(folder, filepath.Base(full)))
			}
			if target, err := filepath.EvalSymlinks(full); err == nil {
				roots = append(roots, target)
			}
		}
	}
	return func(path string) bool {
		return slices.ContainsFunc(roots, func(root string) bool {
			return path == root || strings.HasPrefix(path, root+string(filepath.Separator))
		})
	}
}

// sourceStore implements [file.Store]. It is where followed files, buckets and log groups meet the engine:
// Commit ingests their events, and stores the position in the transaction of the last of them.
type sourceStore struct{ *app.App }

func (p sourceStore) Position(ctx context.Context, key string) ([]byte, error) {
	position, _, err := store.Read[[]byte](ctx, p.DB, "position/"+key)
	return *position, err
}

func (p sourceStore) Commit(ctx context.Context, events []login.Event, key string, position []byte) error {
	_, err := p.Engine.Ingest(ctx, events, func(tx *store.Tx) {
		store.Put(tx, "position/"+key, &position, store.Options{Expires: tx.Now.Add(keepPosition)})
	})
	return err
}
