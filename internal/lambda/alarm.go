package lambda

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	watchKey = "lambda/alarm"
	// spanEnd is how far past an alarm's change of state the log is read.
	spanEnd = time.Minute
	// overlap is how far back each sweep reads again, for lines that came late.
	overlap = 90 * time.Second
	// quietLimit is how long the sweep keeps reading with no error found, in case the alarm's OK never arrives.
	quietLimit = time.Hour
)

// alarmChange is an alarm's new state, as its message states it.
type alarmChange struct{ name, state, at string }

// parseAlarm recognizes an alarm from SNS, from EventBridge, or sent directly.
func parseAlarm(m gjson.Result) (alarmChange, bool) {
	data := m.Get("alarmData")
	if m.Get("detail-type").Str == "CloudWatch Alarm State Change" {
		data = m.Get("detail")
	}
	if data.Exists() {
		return alarmChange{data.Get("alarmName").Str, data.Get("state.value").Str, data.Get("state.timestamp").Str}, true
	}
	// A message written by hand, to try the function, often has no state.
	c := alarmChange{m.Get("AlarmName").Str, cmp.Or(m.Get("NewStateValue").Str, "ALARM"), m.Get("StateChangeTime").Str}
	return c, c.at != "" || m.Get("NewStateValue").Exists() || m.Get("Trigger").Exists()
}

func (c alarmChange) time() (time.Time, error) {
	for _, layout := range []string{"2006-01-02T15:04:05Z0700", time.RFC3339, "2006-01-02T15:04:05"} {
		if t, err := time.Parse(layout, strings.Replace(c.at, " ", "T", 1)); err == nil {
			return t.UTC(), nil
		}
	}
	return time.Time{}, fmt.Errorf("the alarm's time of change, %.40q, is not a time like 2026-01-05T09:00:00.000+0000", c.at)
}

// watch holds the alarms that keep the sweep reading, and where it continues. CloudWatch
// reports only changes of state, so a long attack is a single message.
type watch struct {
	Alarms map[string]alarmState `json:"alarms"`
	Next   time.Time             `json:"next"`
	// Active is when an alarm last went on, or an error was last found.
	Active time.Time `json:"active"`
}

type alarmState struct {
	On    bool      `json:"on"`
	Since time.Time `json:"since"`
}

func (w *watch) on() bool {
	for _, a := range w.Alarms {
		if a.On {
			return true
		}
	}
	return false
}

func (h *Handler) changeWatch(ctx context.Context, fn func(w *watch, now time.Time)) (*watch, error) {
	return store.Do(ctx, h.DB, func(tx *store.Tx) (*watch, error) {
		w, found := store.Get[watch](tx, watchKey)
		if !found {
			*w = watch{Alarms: map[string]alarmState{}, Active: tx.Now}
		}
		maps.DeleteFunc(w.Alarms, func(_ string, a alarmState) bool { return !a.On && tx.Now.Sub(a.Since) > quietLimit })
		fn(w, tx.Now)
		store.Put(tx, watchKey, w, store.Options{Expires: w.Active.Add(quietLimit)})
		return w, nil
	})
}

func (in *invocation) alarm(ctx context.Context, c alarmChange) error {
	cfg := in.Config.AWS.Alarm
	on := c.state == "ALARM"
	at, err := c.time()
	switch {
	case !on:
		in.addNote("the alarm is %.40s, so nothing was read", c.state)
		if err != nil {
			at = in.DB.Now()
		}
	case err != nil:
		return err
	case cfg.LogGroup == "":
		return errors.New("an alarm needs LOG_GROUP_NAME (aws.alarm.log_group), the log group to read")
	}
	to := at.Add(spanEnd)
	from := to.Add(-cfg.Span)
	w := &watch{}
	if in.DB.Now().Sub(at).Abs() <= in.Config.Respond.MaxAge && cfg.LogGroup != "" {
		// This is stored first, so that the sweep takes over if the invocation dies.
		w, err = in.changeWatch(ctx, func(w *watch, now time.Time) {
			if at.Before(w.Alarms[c.name].Since) {
				return // messages can overtake each other
			}
			if on && (!w.on() || from.Before(w.Next)) {
				w.Next = from
			}
			w.Alarms[c.name] = alarmState{on, at}
			w.Active = now
		})
		if err != nil {
			return err
		}
	}
	if !on {
		return nil
	}
	return in.readSpan(ctx, from, to, w.on())
}

// followAlarm reads what has been logged since the last time, while an alarm is on.
func (in *invocation) followAlarm(ctx context.Context) error {
	if in.Config.AWS.Alarm.LogGroup == "" {
		return nil
	}
	w, _, err := store.Read[watch](ctx, in.DB, watchKey)
	now := in.DB.Now()
	if err != nil || !w.on() || w.Next.After(now) {
		return err
	}
	if oldest := now.Add(-in.Config.Respond.MaxAge); w.Next.Before(oldest) {
		w.Next = oldest
	}
	return in.readSpan(ctx, w.Next, now, true)
}

// readSpan reads a span of the log and, if it is watched, stores where the sweep continues.
func (in *invocation) readSpan(ctx context.Context, from, to time.Time, watched bool) error {
	r, err := in.newLogPass(from, to, watched)
	if err == nil {
		err = r.run(ctx)
	}
	if err != nil || !watched {
		return err
	}
	_, err = in.changeWatch(ctx, func(w *watch, now time.Time) {
		if w.Next.Before(r.next) {
			w.Next = r.next
		}
		if len(r.events) > 0 {
			w.Active = now
		}
	})
	return err
}
