package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/audit"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

// shell is the context, settings file and standard streams that every command gets.
type shell struct {
	ctx            context.Context
	configFile     string
	stdin          io.Reader
	stdout, stderr io.Writer
}

func (sh *shell) settings(flags map[string]string) (*config.Config, error) {
	return config.Load(config.Sources{File: sh.configFile, Environ: os.Environ(), Flags: flags})
}

// say prints a line of results to standard output.
func (sh *shell) say(format string, args ...any) {
	fmt.Fprintln(sh.stdout, login.Printable(fmt.Sprintf(format, args...)))
}

// tell prints a warning or progress to standard error.
func (sh *shell) tell(format string, args ...any) {
	fmt.Fprintln(sh.stderr, login.Printable(fmt.Sprintf(format, args...)))
}

func (sh *shell) logger(cfg *config.Config) *slog.Logger {
	options := &slog.HandlerOptions{Level: cfg.Level()}
	if cfg.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(sh.stderr, options))
	}
	return slog.New(slog.NewTextHandler(sh.stderr, options))
}

// inMemory builds the app on a store that keeps nothing.
func (sh *shell) inMemory(flags map[string]string) (*app.App, error) {
	cfg, err := sh.settings(flags)
	if err != nil {
		return nil, err
	}
	return app.New(cfg, memory.New(), sh.logger(cfg), time.Now)
}

// audit records a completed change in the audit trail, under the name of
// whoever runs the command.
func (sh *shell) audit(a *app.App, action, target, detail string) audit.Entry {
	actor := cmp.Or(os.Getenv("SUDO_USER"), os.Getenv("USER"), os.Getenv("USERNAME"), "unknown")
	e := audit.Entry{Actor: actor, Via: audit.Shell, Action: action, Target: target, Detail: detail}
	if err := audit.Write(sh.ctx, a.DB, e); err != nil {
		sh.tell("warning: this is missing from the audit trail: %v", err)
	}
	return e
}

type rangeFlags struct {
	Since string `placeholder:"TIME" help:"Only from this time on: a date, RFC 3339, or a duration ago such as 24h."`
	Until string `placeholder:"TIME" help:"Only before this time."`
}

// bounds reads the range. A time without a zone is in the tz setting's zone, or else in UTC.
func (f rangeFlags) bounds(cfg *config.Config) (since, until time.Time, err error) {
	zone := cmp.Or(cfg.Zone(), time.UTC)
	read := func(flag, text string) (t time.Time) {
		if text != "" && err == nil {
			if t, err = duration.ParseTime(text, time.Now(), zone); err != nil {
				err = usageError{fmt.Errorf("%s: %w", flag, err)}
			}
		}
		return t
	}
	since, until = read("--since", f.Since), read("--until", f.Until)
	if err == nil && !until.IsZero() && !since.Before(until) {
		err = usageError{errors.New("--since must come before --until")}
	}
	return since, until, err
}

func clock(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") }
