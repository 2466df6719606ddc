package app

import (
	"context"
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/source/cloudwatch"
	"github.com/knockwatch/knockwatch/internal/source/file"
	"github.com/knockwatch/knockwatch/internal/source/s3"
	"github.com/knockwatch/knockwatch/internal/spool"
	"github.com/knockwatch/knockwatch/internal/store"
)

// spoolMemory holds about 25,000 sign-ins. More than that are sorted on disk.
const spoolMemory = 4 << 20

// ScanOptions says what to scan. The scan sets Sink.Events itself.
type ScanOptions struct {
	file.ScanOptions
	Paths []string
	Year  int
	Note  func(string)
	// Events before Since still teach the rules what is usual; those from Until
	// on are dropped. The zero time means no limit.
	Since, Until time.Time
	// Decided, if set, gets each native event with the gate's decision.
	Decided func(*login.Event)
}

// Scan reads everything, judges it in order of time, and reports the incidents,
// worst first. The app's store must be an empty one in memory.
func (a *App) Scan(ctx context.Context, o ScanOptions) (report.Report, error) {
	a.Queue.DryRun = true
	stats, counts, err := a.readAndJudge(ctx, a.Reader(o.Year, o.Note), o)
	if err != nil {
		return report.Report{}, err
	}
	incidents, err := a.DB.Incidents(ctx, store.IncidentQuery{Page: store.Page{Limit: math.MaxInt}})
	incidents = slices.DeleteFunc(incidents, func(inc incident.Incident) bool { return inc.LastSeen.Before(o.Since) })
	report.WorstFirst(incidents)
	if err != nil {
		return report.Report{}, err
	}
	found, err := a.Cases.List(ctx, casestore.Query{Page: store.Page{Limit: math.MaxInt}})
	found = slices.DeleteFunc(found, func(c cases.Case) bool { return c.LastSeen.Before(o.Since) })
	slices.SortFunc(found, cases.WorstFirst)
	return report.Report{Cases: found, Incidents: incidents, Advice: a.Config.Rules.Advice, Summary: &report.Summary{
		Files: stats.Files, Records: stats.Records, Unreadable: stats.Unreadable,
		Logins: counts.Logins, Successes: counts.Successes, Failures: counts.Failures, Duplicates: counts.Duplicates,
	}}, err
}

// readAndJudge reads everything into a spool, and then judges the events in order.
func (a *App) readAndJudge(ctx context.Context, reader *source.Reader, o ScanOptions) (source.Stats, engine.Counts, error) {
	order := engine.AppendOrder
	if o.Decided != nil {
		// Logins of the same instant ask the gate in the order in which they were read.
		var n atomic.Uint64
		order = func(dst []byte, e *login.Event) []byte {
			return binary.BigEndian.AppendUint64(engine.AppendOrder(dst, e), n.Add(1))
		}
	}
	events := spool.New(order, spoolMemory)
	o.Sink.Events = func(batch []login.Event) error {
		if !o.Until.IsZero() {
			batch = slices.DeleteFunc(batch, func(e login.Event) bool { return e.Kind != login.Hint && !e.Time.Before(o.Until) })
		}
		return events.Add(batch)
	}
	stats, err := a.readAll(ctx, reader, o)
	var counts engine.Counts
	if err == nil {
		counts, err = a.Engine.Replay(ctx, events.Events(), o.Since, o.Decided)
	}
	return stats, counts, errors.Join(err, events.Close())
}

// readAll reads the files, buckets and log groups. From buckets and log groups it
// reads no further back than aws.backfill before Since.
func (a *App) readAll(ctx context.Context, reader *source.Reader, o ScanOptions) (source.Stats, error) {
	paths, err := SplitPaths(o.Paths)
	if err != nil {
		return source.Stats{}, err
	}
	var from time.Time
	if !o.Since.IsZero() {
		from = o.Since.Add(-a.Config.AWS.Backfill)
	}
	total, err := file.Scan(ctx, reader, paths.Files, o.ScanOptions)
	add := func(stats source.Stats, failure error) {
		total.Add(stats)
		err = failure
	}
	for _, prefix := range paths.Buckets {
		if err == nil {
			add(s3.New(a.AWS(), reader).Scan(ctx, prefix, from, o.Sink, o.Skipped))
		}
	}
	for _, group := range paths.LogGroups {
		if err == nil {
			query := cloudwatch.Query{Group: group, Pattern: a.Config.AWS.FilterPattern, From: from}
			add(cloudwatch.New(a.AWS()).Scan(ctx, reader, query, o.Sink))
		}
	}
	return total, err
}
