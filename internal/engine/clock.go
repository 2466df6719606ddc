package engine

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// The rules and the gate measure time by the events' own timestamps. One event dated in
// the future would therefore end every lock and window that it touches. So a live event
// is never allowed to be later than the clock. A replay has no clock, and is left alone.

// limitToClock moves a live event's time back to now if it is ahead, and reports whether it did.
func (en *Engine) limitToClock(e *login.Event, now time.Time) bool {
	if !e.Time.After(now) {
		return false
	}
	if e.Time.Sub(now) > ordinaryDrift {
		en.futureEvents.add(e, now, en.parts.Log)
	}
	e.Ahead = e.Time.Sub(now)
	e.Time = now.UTC()
	return true
}

// limitAllToClock is [Engine.limitToClock] for sorted events. Those that it moves end
// up a microsecond apart, so that they keep their order.
func (en *Engine) limitAllToClock(events []login.Event) {
	now := en.parts.DB.Now()
	var step time.Duration
	for i := range slices.Backward(events) {
		if en.limitToClock(&events[i], now) {
			events[i].Time = events[i].Time.Add(-step)
			step += time.Microsecond
		}
	}
}

// repairFutureTimes limits the times in a record that has just been loaded, if its type
// can do that. Earlier releases stored future times, and a clock that is set back leaves some.
func (b *batch) repairFutureTimes(record any) {
	if r, ok := record.(interface{ LimitTo(now time.Time) }); ok && !b.replay {
		r.LimitTo(b.tx.Now)
	}
}

const (
	// ordinaryDrift is how far ahead a timestamp may be without a warning.
	ordinaryDrift = time.Minute
	// futureWarningPeriod is how often one source is logged, and how long it stays a problem.
	futureWarningPeriod = time.Hour
	// maxFutureSources limits the warnings, since senders choose their own names.
	maxFutureSources = 10

	futureAdvice = "check the sender's clock and time zone, the tz setting, and this machine's clock"
)

// futureEvents warns the operator about sources whose timestamps are ahead of the
// clock. It is safe for concurrent use.
type futureEvents struct {
	mu       sync.Mutex
	bySource map[string]futureSource
}

type futureSource struct {
	timestamp    time.Time // of the event that was last logged
	logged, seen time.Time
}

func (f *futureEvents) add(e *login.Event, now time.Time, log *slog.Logger) {
	name := login.Printable(e.App)
	if e.Origin.File != "" {
		name += " (" + login.Printable(e.Origin.File) + ")"
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.dropOld(now)
	source, found := f.bySource[name]
	if !found && len(f.bySource) >= maxFutureSources {
		return
	}
	source.seen = now
	if now.Sub(source.logged).Abs() >= futureWarningPeriod {
		source.timestamp = e.Time
		source.logged = now
		if log != nil {
			log.Warn("events are dated in the future, and are treated as happening now; "+futureAdvice, "source", name, "timestamp", e.Time)
		}
	}
	if f.bySource == nil {
		f.bySource = map[string]futureSource{}
	}
	f.bySource[name] = source
}

func (f *futureEvents) dropOld(now time.Time) {
	maps.DeleteFunc(f.bySource, func(_ string, s futureSource) bool { return now.Sub(s.seen).Abs() >= futureWarningPeriod })
}

// FutureEventsProblem names the sources that sent events dated in the future in the last hour, or returns nil.
func (en *Engine) FutureEventsProblem(now time.Time) error {
	f := &en.futureEvents
	f.mu.Lock()
	defer f.mu.Unlock()
	f.dropOld(now)
	if len(f.bySource) == 0 {
		return nil
	}
	var sources []string
	for _, name := range slices.Sorted(maps.Keys(f.bySource)) {
		sources = append(sources, fmt.Sprintf("%s sent %s", name, f.bySource[name].timestamp.Format(time.RFC3339)))
	}
	return errors.New("events are dated in the future, and are treated as happening now: " + strings.Join(sources, ", ") + "; " + futureAdvice)
}
