package app

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/source/file"
)

const (
	// jitter is how far out of order the lines of a log may be and still be judged as
	// they are read, and maxHeld how many may wait for that long.
	jitter  = time.Minute
	maxHeld = 4000
)

var errUnordered = errors.New("the input is no log in order of time")

// scanOrdered judges one log file while it reads it, which is a third faster than
// sorting it first. It returns errUnordered as soon as that could give another result.
func (a *App) scanOrdered(ctx context.Context, reader *source.Reader, o ScanOptions) (stats source.Stats, counts engine.Counts, err error) {
	if len(o.Paths) != 1 || o.Decided != nil || !textFile(o.Paths[0]) {
		return stats, counts, errUnordered
	}
	var unread error
	counts, err = a.Engine.Replay(ctx, func(yield func(*login.Event) bool) {
		line := &lineUp{yield: yield, until: o.Until}
		o.Sink.Events = line.add
		if stats, unread = file.Scan(ctx, reader, o.Paths, o.ScanOptions); unread == nil {
			unread = line.pass(nil, 0)
		}
	}, o.Since, nil)
	return stats, counts, errors.Join(err, unread)
}

// textFile reports whether path can be read twice, and begins as a text log does.
// In JSON or gzip it could take gigabytes to meet the first sign-in.
func textFile(path string) bool {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || path == "-" {
		return false
	}
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	var first [1]byte
	_, err = f.Read(first[:])
	return err == nil && '0' <= first[0] && first[0] <= 'Z'
}

// lineUp puts events that are nearly in order into the order of [engine.Compare].
type lineUp struct {
	yield func(*login.Event) bool
	until time.Time

	passed      time.Time // the time of the last event that was yielded
	held, spare []login.Event
	sorted      []*login.Event
}

func (l *lineUp) add(batch []login.Event) error { return l.pass(batch, jitter) }

// pass yields the events that are at least wait older than the newest, and holds the rest.
func (l *lineUp) pass(batch []login.Event, wait time.Duration) error {
	l.sorted = l.sorted[:0]
	for _, events := range [][]login.Event{l.held, batch} {
		for i := range events {
			if e := &events[i]; e.Kind != login.Log || e.Link.Join != nil || !e.Time.After(l.passed) || len(l.held) > maxHeld {
				return errUnordered
			} else if l.until.IsZero() || e.Time.Before(l.until) {
				l.sorted = append(l.sorted, e)
			}
		}
	}
	slices.SortStableFunc(l.sorted, engine.Compare)
	l.held, l.spare = l.spare[:0], l.held
	for _, e := range l.sorted {
		if l.sorted[len(l.sorted)-1].Time.Sub(e.Time) < wait {
			l.held = append(l.held, *e)
		} else if l.passed = e.Time; !l.yield(e) {
			return context.Canceled
		}
	}
	return nil
}
