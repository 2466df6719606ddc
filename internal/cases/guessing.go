package cases

import (
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
)

const (
	// Only the first few failures of each slot are kept, so that a flood neither
	// grows the record nor rewrites it.
	slot       = 15 * time.Minute
	maxSamples = 10 * guesses
	// keepGuessing is how long the failures on an account matter by themselves.
	keepGuessing = 3 * duration.Day
	// An account that this many scanners have tried is on every scanner's list. It
	// will be guessed at every day, even if the log is not yet a day old.
	manyScanners = 3
)

// guessing is a sample of the failures on one account, from all addresses.
type guessing struct {
	Samples []failure `json:"samples,omitempty"` // in order of time
	// Began holds the first few failures since the last full day without any.
	Began []micros `json:"began,omitempty"`
	// Scanners holds the first few addresses since then that also try names which do not exist.
	Scanners []failure `json:"scanners,omitempty"`
}

type failure struct {
	Time   micros `json:"time"`
	Client string `json:"client,omitempty"`
}

// add notes a failure, and reports whether it went into the sample.
func (g *guessing) add(t micros, client string) bool {
	start := t - t%micros(slot.Microseconds())
	from, at, end := g.index(start), g.index(t+1), g.index(start.add(slot))
	if at-from >= guesses {
		return false
	}
	switch n := len(g.Samples); {
	case n > 0 && t > g.Samples[n-1].Time.add(duration.Day):
		*g = guessing{Samples: []failure{{t, client}}, Began: []micros{t}}
		return true
	case n > 0 && t < g.Began[0].add(-duration.Day):
		return false // from an old file
	}
	g.Began = keepEarliest(g.Began, t, guesses)
	g.Samples = slices.Insert(g.Samples, at, failure{t, client})
	if end-from == guesses {
		g.Samples = slices.Delete(g.Samples, end, end+1)
	}
	g.Samples = slices.Delete(g.Samples, 0, max(len(g.Samples)-maxSamples, 0))
	return true
}

// addScanner notes that a failure came from a scanner, and reports whether that was news.
func (g *guessing) addScanner(t micros, client string) bool {
	if len(g.Scanners) == manyScanners || slices.ContainsFunc(g.Scanners, func(f failure) bool { return f.Client == client }) {
		return false
	}
	g.Scanners = append(g.Scanners, failure{t, client})
	return true
}

// dailyAt reports whether, by t, guessing had shown itself to be an everyday thing.
func (g *guessing) dailyAt(t micros) bool {
	if len(g.Began) == guesses && g.Began[guesses-1] <= t.add(-duration.Day) {
		return true
	}
	return len(g.Scanners) == manyScanners && !slices.ContainsFunc(g.Scanners, func(f failure) bool { return f.Time > t.add(afterwards) })
}

// index returns the position of the first sample at or after t.
func (g *guessing) index(t micros) int {
	i := len(g.Samples)
	for i > 0 && g.Samples[i-1].Time >= t {
		i--
	}
	return i
}

// around sums up the guessing by strangers that was going on at t, when client
// signed in. daily reports that it is an everyday thing.
func (g *guessing) around(t micros, client string, habits *Habits) (sum Failures, daily bool) {
	near := g.Samples[g.index(t.add(-duration.Day)):g.index(t.add(afterwards)+1)]
	if len(near) < guesses {
		return Failures{}, false
	}
	var times []micros
	clients := map[string]bool{}
	for _, f := range near {
		if f.Client != client && !byOwner(f, near, habits) {
			times = append(times, f.Time)
			clients[f.Client] = true
		}
	}
	before := countUpTo(times, t)
	if len(times) < guesses || before == 0 {
		return Failures{}, false
	}
	// Guessing is still going on until it has paused for an hour, or for twice its usual pace.
	daily = g.dailyAt(t)
	latest := times[before-1]
	pace := (latest - times[0]) / micros(max(before-1, 1))
	if !daily && t > latest.add(sitting) && t > latest+2*pace {
		return Failures{}, false
	}
	return Failures{Count: len(times), Addresses: len(clients), First: times[0].time(), Last: times[len(times)-1].time()}, daily
}

// byOwner reports whether a failure came from an address that the account had
// already used, or that signed in soon after and failed only a few times.
func byOwner(f failure, all []failure, habits *Habits) bool {
	first, used := habits.Addresses.first(f.Client)
	if !used || first > f.Time.add(sitting) {
		return false
	}
	n := 0
	for _, other := range all {
		if other.Client == f.Client && other.Time <= first {
			n++
		}
	}
	return n < guesses
}
