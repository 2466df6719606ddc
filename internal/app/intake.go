package app

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/source/s3"
)

// Intake ingests the sign-ins in SQS messages and Lambda events.
// It is safe for concurrent use.
type Intake struct {
	// Hints, if set before the first use, returns hints to store ahead of some events.
	Hints func(context.Context, []login.Event) []login.Event

	app     *App
	reader  *source.Reader
	buckets func() *s3.Client
}

// Intake returns an [Intake] that reads with reader.
func (a *App) Intake(reader *source.Reader) *Intake {
	return &Intake{app: a, reader: reader, buckets: sync.OnceValue(func() *s3.Client { return s3.New(a.AWS(), reader) })}
}

// Tally counts the records and events of some messages.
type Tally struct {
	Records    int `json:"records"`
	Unreadable int `json:"unreadable"`
	engine.Counts
}

// Ingest stores the events in a message, or in the S3 objects that it names, and adds them to tally. They get
// incidentID as their [login.Event.Incident].
//
// If it returns nil, the message can be deleted. A bad record among good ones is skipped; a message with only
// bad records is an error.
func (in *Intake) Ingest(ctx context.Context, message []byte, incidentID string, tally *Tally) error {
	var last error
	sink := source.Sink{
		Events: func(events []login.Event) error {
			for i := range events {
				events[i].Incident = incidentID
			}
			if in.Hints != nil {
				events = append(in.Hints(ctx, events), events...)
			}
			counts, err := in.app.Engine.Ingest(ctx, events, nil)
			tally.Add(counts)
			return err
		},
		Problem: func(p source.Problem) {
			last = p.Err
			in.reader.Note(p.Error())
		},
	}
	count := func(stats source.Stats) {
		tally.Records += stats.Records
		tally.Unreadable += stats.Unreadable
	}
	objects, isNotification := s3.ParseNotification(message)
	if !isNotification {
		stats, err := in.reader.Read(ctx, source.Input{Name: "a message", Transient: true, Reader: bytes.NewReader(message)}, sink)
		count(stats)
		if errors.Is(err, source.ErrUnknownFormat) {
			return fmt.Errorf("it is not a CloudTrail event, an S3 notification or a log: %w", err)
		}
		if err == nil && stats.Unreadable >= stats.Records {
			return last
		}
		return err
	}
	var failures error
	for _, o := range objects {
		stats, err := in.buckets().Read(ctx, o, sink)
		count(stats)
		if s3.IsPermanent(err) {
			in.app.Log.Warn("skipping an object", "path", o.String(), "error", err)
		} else if err != nil {
			failures = errors.Join(failures, fmt.Errorf("read %s: %w", o, err))
		}
	}
	return failures
}
