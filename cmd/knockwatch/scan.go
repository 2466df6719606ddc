package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/source"
)

const (
	tablePerRule = 15
	// maxWarnings keeps a file full of bad records from burying the results.
	maxWarnings = 100
)

type scanCmd struct {
	Paths  []string `arg:"" name:"path" help:"Files and folders to read; - is standard input."`
	Format string   `enum:"table,json,jsonl,csv" default:"table" help:"One of ${enum}."`
	rangeFlags
	TZ        string `name:"tz" placeholder:"ZONE" help:"The zone of timestamps that have none, such as Asia/Seoul or +09:00."`
	Year      int    `help:"The year of the first line of logs whose timestamps have none."`
	FailOn    failOn `placeholder:"LEVEL" help:"Exit with 3 if a case has this verdict or a worse one (unusual, attack, exposed, takeover), or an incident has this severity or a worse one (low, medium, high, critical)."`
	Incidents bool   `help:"Print the table of incidents instead of the cases."`
	All       bool   `help:"Print every case and every incident in full, however many there are."`
	Decisions bool   `help:"Print the login gate's decision on each native event instead, as JSON lines."`
}

func (c *scanCmd) Run(sh *shell) error {
	if c.Year != 0 && (c.Year < 1990 || c.Year > 9000) {
		return usageError{errors.New("--year needs four digits, such as 2026")}
	}
	a, err := sh.inMemory(map[string]string{"tz": c.TZ})
	if err != nil {
		return err
	}
	defer a.Close()
	o := app.ScanOptions{Paths: c.Paths, Year: c.Year}
	if o.Since, o.Until, err = c.bounds(a.Config); err != nil {
		return err
	}
	p := newProgress(sh)
	o.Stdin, o.Progress = sh.stdin, p.update
	o.Note = func(note string) { p.print("note: " + note) }
	o.Skipped = func(name string) { p.limited("skipped: " + name + " is in no known format") }
	o.Sink.Problem = func(problem source.Problem) { p.limited("warning: " + problem.Error()) }
	out := bufio.NewWriter(sh.stdout) // keeps the first error of writing, for Flush to return
	if c.Decisions {
		o.Decided = func(e *login.Event) {
			if !e.Time.Before(o.Since) {
				_ = report.JSON(out, engine.AnswerTo(e, cmp.Or(e.EventID, e.ID)), "")
			}
		}
	}
	result, err := a.Scan(sh.ctx, o)
	p.finish()
	if err != nil {
		return err
	}
	if !c.Decisions {
		err = c.print(out, result)
	}
	if err := cmp.Or(err, out.Flush()); err != nil {
		return err
	}
	switch {
	case c.FailOn.matches(result):
		return exitStatus(exitMatched)
	case result.Summary.Unreadable > 0:
		return exitStatus(exitFailed)
	}
	return nil
}

func (c *scanCmd) print(out io.Writer, result report.Report) error {
	if !c.All {
		result.PerRule = tablePerRule
	}
	switch {
	case c.Format != "table" || c.Incidents:
		return result.Write(out, c.Format)
	case !c.All:
		return result.WriteAnswer(out, false)
	}
	if err := result.WriteAnswer(out, true); err != nil {
		return err
	}
	fmt.Fprintln(out)
	return result.Write(out, c.Format)
}

// failOn is the value of --fail-on: a verdict or a severity.
type failOn struct {
	verdict  cases.Verdict
	severity incident.Severity
}

func (f *failOn) UnmarshalText(text []byte) error {
	if f.severity.UnmarshalText(text) == nil || (f.verdict.UnmarshalText(text) == nil && f.verdict != "") {
		return nil
	}
	return fmt.Errorf("%q is neither a verdict (unusual, attack, exposed, takeover) nor a severity (low, medium, high, critical)", text)
}

func (f *failOn) matches(result report.Report) bool {
	if f.verdict != "" {
		return slices.ContainsFunc(result.Cases, func(c cases.Case) bool { return c.Verdict.Rank() >= f.verdict.Rank() })
	}
	return f.severity != "" &&
		slices.ContainsFunc(result.Incidents, func(inc incident.Incident) bool { return inc.Severity.Rank() >= f.severity.Rank() })
}

// progress shares standard error between warnings and, on a terminal, a bar.
type progress struct {
	sh       *shell
	mu       sync.Mutex
	bar      *progressbar.ProgressBar
	warnings int
}

func newProgress(sh *shell) *progress {
	p := &progress{sh: sh}
	if f, ok := sh.stderr.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		p.bar = progressbar.NewOptions64(1, progressbar.OptionSetWriter(f), progressbar.OptionShowBytes(true),
			progressbar.OptionSetDescription("reading"), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
	}
	return p
}

// A bar that cannot be drawn is not a reason to stop, so its errors are ignored.
func (p *progress) update(done, total int64) {
	if p.bar != nil && done < total {
		p.mu.Lock()
		defer p.mu.Unlock()
		if total != p.bar.GetMax64() {
			p.bar.ChangeMax64(total)
		}
		_ = p.bar.Set64(done)
	}
}

func (p *progress) print(line string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bar != nil {
		_ = p.bar.Clear()
	}
	p.sh.tell("%s", line)
}

func (p *progress) limited(line string) {
	p.warnings++
	if p.warnings <= maxWarnings {
		p.print(line)
	}
}

func (p *progress) finish() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
	if more := p.warnings - maxWarnings; more > 0 {
		p.sh.tell("warning: and %d more", more)
	}
}
