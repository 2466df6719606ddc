package simulate

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

// History reports how often each defence would have interrupted the owners in files of
// native events. Every success counts as its owner's unless it failed a second
// factor, and an owner passes one when asked. Each bad record goes to problem.
func History(ctx context.Context, settings *config.Config, paths []string, problem func(source.Problem)) (Report, error) {
	r := Report{Note: replayed}
	var newBrowser *Score
	for _, model := range []string{Points, Adaptive} {
		cfg := *settings
		cfg.Risk.Model = model
		a, err := app.New(&cfg, memory.New(), slog.New(slog.DiscardHandler), time.Now)
		if err != nil {
			return r, err
		}
		a.Gate.AssumePassed = true
		score := &Score{Defence: model}
		known := browsers{}
		newBrowser = &Score{Defence: NewBrowser}
		r.Logins = 0
		r.Scores = append(r.Scores, score)
		o := app.ScanOptions{Paths: paths, Note: func(string) {}, Decided: func(e *login.Event) {
			r.Logins++
			if e.Outcome != login.Success || e.MFA == login.MFAFailed || !e.Named() {
				return
			}
			account := e.Key()
			hasHistory := known[account] != nil
			action := known.answer(account, e.Device, true)
			if hasHistory {
				score.Owners.add(e.Decision.Action)
				newBrowser.Owners.add(action)
			}
		}}
		o.Sink.Problem = problem
		problem = func(source.Problem) {} // the second pass would report the same problems
		_, err = a.Scan(ctx, o)
		if err := errors.Join(err, a.Close()); err != nil {
			return r, err
		}
	}
	r.Scores = append(r.Scores, newBrowser)
	return r, nil
}
