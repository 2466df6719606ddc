package notice

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/stats"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	silenceKey      = "notify/silence"
	silenceInterval = 5 * time.Minute
	// downtime is the gap between two checks that shows that Knockwatch was not running.
	downtime = 30 * time.Minute
	// A source is reported once it has been silent for missedHours hours in which it is usually heard from.
	missedHours   = 6
	hoursInWeek   = 7 * 24
	weeksCompared = 3
	busyHour      = "x"
	quietHour     = "."
)

// Silence reports a source that is usually busy and has stopped sending. "Usually" is
// the same hours of the weeks before, so nights and weekends raise nothing.
type Silence struct {
	Notices *Notices
	Stats   stats.Keeper
	// PortalApp is never reported, since no log stands between it and Knockwatch.
	PortalApp string
	Log       *slog.Logger
}

// activity is the stored record of when each source was heard from.
type activity struct {
	Checked time.Time `json:"checked"`
	// RunningSince is the end of Knockwatch's last downtime.
	RunningSince time.Time         `json:"running_since"`
	Sources      map[string]*hours `json:"sources"`
}

// hours has a character for each hour of one source, up to the last in which it was heard from.
type hours struct {
	First    int64  `json:"first"` // in hours since 1970
	Busy     string `json:"busy"`
	Reported bool   `json:"reported,omitempty"`
}

func hourOf(t time.Time) int64 { return t.Unix() / 3600 }

func (h *hours) end() int64 { return h.First + int64(len(h.Busy)) }

func (h *hours) hear(hour int64) {
	const keep = weeksCompared * hoursInWeek
	switch gap := hour - h.end(); {
	case gap > keep || gap < -2: // too long ago to compare with, or the clock has been set back
		*h = hours{First: hour, Busy: busyHour}
	case gap >= 0:
		busy := h.Busy + strings.Repeat(quietHour, int(gap)) + busyHour
		drop := max(len(busy)-keep, 0)
		*h = hours{First: h.First + int64(drop), Busy: busy[drop:]}
	}
}

// usual returns how many of the hours from <= hour < to were busy in earlier
// weeks: the median, rounded down. It is 0 until there is a week to compare with.
func (h *hours) usual(from, to int64) int {
	var counts []int
	for shift := int64(hoursInWeek); from-shift >= h.First; shift += hoursInWeek {
		if from-shift < h.end() {
			counts = append(counts, strings.Count(h.Busy[from-shift-h.First:min(to-shift, h.end())-h.First], busyHour))
		}
	}
	if len(counts) == 0 {
		return 0
	}
	slices.Sort(counts)
	return counts[(len(counts)-1)/2]
}

// Check notes which sources have been heard from, and reports those that have fallen silent.
// Any number of processes can call it, and one should at least every few minutes.
func (s *Silence) Check(ctx context.Context) error {
	if len(s.Notices.forPeople()) == 0 {
		return nil
	}
	db := s.Notices.Queue.DB
	stored, _, err := store.Read[activity](ctx, db, silenceKey)
	if err != nil || db.Now().Sub(stored.Checked).Abs() < silenceInterval {
		return err
	}
	sources, err := s.Stats.Sources(ctx)
	if err != nil {
		return err
	}
	silent, err := store.Do(ctx, db, func(tx *store.Tx) ([]stats.Source, error) {
		silent := store.Change[activity](tx, silenceKey, store.Options{}).update(sources, tx.Now)
		silent = slices.DeleteFunc(silent, func(source stats.Source) bool { return source.App == s.PortalApp })
		if len(silent) > 0 {
			s.Notices.broadcast(tx, silenceMessage(silent, tx.Now))
		}
		return silent, nil
	})
	if err != nil {
		return err
	}
	for _, source := range silent {
		s.Log.Warn("a source that is usually busy has fallen silent", "source", source.App, "last_heard", source.Heard)
	}
	return nil
}

// update returns the sources that have newly fallen silent.
func (a *activity) update(sources []stats.Source, now time.Time) (silent []stats.Source) {
	if now.Sub(a.Checked).Abs() > downtime {
		a.RunningSince = now
	}
	a.Checked = now
	known := a.Sources
	a.Sources = map[string]*hours{}
	for _, source := range sources {
		h := known[source.App]
		if h == nil {
			h = &hours{}
		}
		a.Sources[source.App] = h
		h.hear(hourOf(source.Heard))
		from, to := max(h.end(), hourOf(a.RunningSince)+1), hourOf(now)
		if !h.Reported && from < to && h.usual(from, to) >= missedHours {
			h.Reported = true
			silent = append(silent, source)
		}
	}
	return silent
}

func silenceMessage(silent []stats.Source, now time.Time) *message {
	var names []string
	var facts []Fact
	for _, source := range silent {
		name := login.Printable(source.App)
		names = append(names, name)
		facts = append(facts, Fact{name, "last heard from at " + source.Heard.UTC().Format(timeLayout)})
	}
	return &message{
		ID: fmt.Sprint("silence-", now.Unix()), Title: "Needs attention: no sign-ins from " + strings.Join(names, ", "),
		Text: "Sign-ins usually arrive at these hours, but none have. A break-in there would go unseen. " +
			"Check that the log is still written, and that it still reaches Knockwatch.",
		Facts: facts, Severity: incident.High,
	}
}
