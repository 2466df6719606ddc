// Package follower keeps a host's nftables table in line with the block list, which
// it reads from the store or from a server. It is the work of "knockwatch firewall".
package follower

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"net/netip"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/respond/nftables"
)

const (
	// checkInterval is how soon a flushed ruleset is noticed, and a failure tried again.
	checkInterval = 500 * time.Millisecond
	// fetchPause lets the changes of a flood gather into batches.
	fetchPause = 50 * time.Millisecond
	// refetchInterval is how often the whole list is read, for blocks that an older version stored without logging them.
	refetchInterval = time.Hour
	// readBackShare limits reading the sets back to one part in so many of the time,
	// on a host where other programs change their own tables all day.
	readBackShare = 50
	// Batches with more entries than maxUnverified are read back.
	maxUnverified = 500
	reportTimeout = 3 * time.Second
)

// Follower keeps Table in line with Source.
type Follower struct {
	Source Source
	Table  *nftables.Table
	Log    *slog.Logger
	// Settings holds the name and the options, as they are reported.
	Settings block.Report

	want nftables.Entries
	// inLine is false until the table is first written, and after a write has failed.
	inLine              bool
	nextReadBack        time.Time
	sourceErr, tableErr error
	reportedProblem     string
	nextReport          time.Time
}

// fetched is one answer of the source.
type fetched struct {
	block.Changes
	at  time.Time
	err error
}

// Run works until ctx ends, and leaves the table in place. It fails only at the
// start, if the token is refused or the table cannot be written.
func (f *Follower) Run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	var background sync.WaitGroup
	defer background.Wait()
	defer stop()

	answers := make(chan fetched)
	background.Go(func() { f.fetch(ctx, answers) })
	select {
	case first := <-answers:
		if err := f.start(first); err != nil {
			return err
		}
	case <-ctx.Done():
		return nil
	}

	reports := make(chan block.Report, 1)
	defer close(reports)
	background.Go(func() { f.sendReports(context.WithoutCancel(ctx), reports) })
	ticker := time.NewTicker(checkInterval)
	defer ticker.Stop()
	for {
		f.queueReport(reports, false)
		select {
		case answer := <-answers:
			f.apply(answer)
		case <-ticker.C:
			f.repair()
		case <-ctx.Done():
			f.queueReport(reports, true)
			f.Log.Info("stopping; the blocks stay in force until they run out, and --remove takes them away")
			return nil
		}
	}
}

// start takes over what the kernel has, which is all there is to go by if the source is down.
func (f *Follower) start(first fetched) (err error) {
	if errors.Is(first.err, ErrTokenRefused) {
		return first.err
	}
	if first.err != nil {
		if f.want, err = f.Table.Read(); err != nil {
			return err
		}
		f.replace()
	}
	f.apply(first)
	if f.tableErr == nil {
		f.Log.Info("enforcing the block list", "table", "inet knockwatch", "entries", len(f.want),
			"ports", cmp.Or(f.Settings.Ports.String(), "all"), "include_gate", f.Settings.IncludeGate)
	}
	return f.tableErr
}

// fetch sends each answer of the source, until ctx ends.
func (f *Follower) fetch(ctx context.Context, answers chan<- fetched) {
	var cursor string
	var lastFull time.Time
	for {
		if time.Since(lastFull) > refetchInterval {
			cursor = ""
		}
		changes, err := f.Source.Changes(ctx, cursor, f.Settings.IncludeGate)
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			err = validate(changes, cursor)
		}
		pause := checkInterval
		if err == nil {
			cursor = changes.Cursor
			pause = fetchPause
		}
		if err == nil && changes.Full {
			lastFull = time.Now()
		}
		select {
		case answers <- fetched{changes, time.Now(), err}:
			time.Sleep(pause)
		case <-ctx.Done():
			return
		}
	}
}

// validate refuses what a Knockwatch server never sends, such as an entry that would shut everyone out.
func validate(changes block.Changes, cursor string) error {
	if cursor == "" && !changes.Full {
		return errors.New("the answer is not the whole block list")
	}
	for _, e := range changes.Entries {
		if !e.Prefix.IsValid() || e.Prefix != e.Prefix.Masked() || block.TooWide(e.Prefix) {
			return fmt.Errorf("the block list has the entry %q, which is not a network that can be blocked", e.Prefix)
		}
	}
	return nil
}

func (f *Follower) apply(answer fetched) {
	switch {
	case answer.err != nil && f.sourceErr == nil:
		f.Log.Warn("cannot read the block list; keeping the blocks that this host has, and trying again", "error", answer.err)
	case answer.err == nil && f.sourceErr != nil:
		f.Log.Info("the block list can be read again")
		f.nextReport = time.Time{}
	}
	f.sourceErr = answer.err
	if answer.err != nil {
		return
	}

	changes := make(nftables.Entries, len(answer.Entries))
	for _, e := range answer.Entries {
		millis := min(max(e.Millis, 0), math.MaxInt64/int64(time.Millisecond))
		changes[e.Prefix] = answer.at.Add(time.Duration(millis) * time.Millisecond)
	}
	if answer.Full {
		f.want = changes
	} else {
		maps.Copy(f.want, changes)
	}
	if answer.Full || !f.inLine {
		f.replace()
		return
	}
	if err := f.Table.Update(changes); err != nil || len(changes) > maxUnverified {
		f.replace() // which reports the error if it lasts
	}
}

// repair undoes what other programs did to the table, and retries a failed write.
func (f *Follower) repair() {
	if !f.inLine {
		f.replace()
		return
	}
	changed, damaged := f.Table.Check()
	if !damaged && (!changed || time.Now().Before(f.nextReadBack)) {
		return
	}
	if corrected := f.replace(); f.inLine && (damaged || corrected > 0) {
		f.Log.Warn("another program changed the table inet knockwatch; it is restored", "entries", corrected)
	}
}

func (f *Follower) replace() (corrected int) {
	start := time.Now()
	f.dropEnded()
	corrected, err := f.Table.Replace(f.want)
	switch {
	case err != nil && f.inLine:
		f.Log.Error("cannot write to nftables; trying again", "error", err)
	case err == nil && f.tableErr != nil:
		f.Log.Info("nftables can be written again")
	}
	f.tableErr = err
	f.inLine = err == nil
	f.nextReadBack = time.Now().Add(readBackShare * time.Since(start))
	return corrected
}

func (f *Follower) dropEnded() {
	now := time.Now()
	maps.DeleteFunc(f.want, func(_ netip.Prefix, until time.Time) bool { return !until.After(now) })
}

// queueReport replaces any report that is still waiting, if one is due or the state has changed.
func (f *Follower) queueReport(reports chan block.Report, stopped bool) {
	report := f.Settings
	report.Stopped = stopped
	if err := cmp.Or(f.tableErr, f.sourceErr); err != nil {
		report.Problem = err.Error()
	}
	if !stopped && report.Problem == f.reportedProblem && time.Now().Before(f.nextReport) {
		return
	}
	f.dropEnded()
	report.Entries = len(f.want)
	f.reportedProblem = report.Problem
	f.nextReport = time.Now().Add(block.ReportInterval)
	select {
	case <-reports:
	default:
	}
	reports <- report
}

// sendReports runs apart from the rest, so that a slow report never delays a block.
func (f *Follower) sendReports(ctx context.Context, reports <-chan block.Report) {
	failing := false
	for report := range reports {
		ctx, cancel := context.WithTimeout(ctx, reportTimeout)
		err := f.Source.Report(ctx, report)
		cancel()
		if err != nil && !failing && report.Problem == "" {
			f.Log.Warn("cannot report to the health page", "error", err)
		}
		failing = err != nil
	}
}
