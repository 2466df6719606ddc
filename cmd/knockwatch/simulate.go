package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/simulate"
	"github.com/knockwatch/knockwatch/internal/source"
)

// maxAccountDays keeps a simulation, which is all in memory, to a few gigabytes.
const maxAccountDays = 400_000

type simulateCmd struct {
	Seed      uint64   `default:"1" help:"The same seed and sizes make the same traffic."`
	Accounts  int      `default:"300" help:"How many accounts the made-up site has."`
	Days      int      `default:"60" help:"How many days of logins to make."`
	Attacks   int      `default:"200" help:"How many right passwords each kind of attacker tries in a campaign, and again quietly."`
	Format    string   `enum:"table,json" default:"table" help:"One of ${enum}."`
	NoBrowser bool     `help:"Leave out the bots that drive Chromium."`
	Keep      bool     `help:"Leave the dashboard up afterwards, until Ctrl-C."`
	History   bool     `help:"Replay your own native events instead, and report how often each defence would have interrupted account owners."`
	Paths     []string `arg:"" optional:"" name:"path" help:"With --history, the files and folders to read."`
}

func (c *simulateCmd) check() error {
	switch {
	case c.History != (len(c.Paths) > 0):
		return errors.New("--history and paths go together, as in: simulate --history logins.jsonl")
	case slices.Contains(c.Paths, "-"):
		return errors.New("--history reads its input twice, so it cannot read standard input; save it to a file")
	case c.History && c.Keep:
		return errors.New("--history starts no instance to --keep")
	case c.Accounts < 1 || c.Accounts > maxAccountDays || c.Days < 4 || c.Days > 365 || c.Accounts*c.Days > maxAccountDays:
		return fmt.Errorf("--accounts must be 1 or more, --days from 4 to 365, and their product at most %d", maxAccountDays)
	case c.Attacks < 0 || c.Attacks > 2000:
		return errors.New("--attacks must be from 0 to 2000")
	}
	return nil
}

func (c *simulateCmd) Run(sh *shell) (err error) {
	if err := c.check(); err != nil {
		return usageError{err}
	}
	cfg, err := sh.settings(nil)
	if err != nil {
		return err
	}
	if c.History {
		return c.replay(sh, cfg)
	}
	o := simulate.Options{
		Plan:     simulate.Plan{Seed: c.Seed, Accounts: c.Accounts, Days: c.Days, Attacks: c.Attacks, Mix: simulate.DefaultMix()},
		Settings: cfg, Progress: func(line string) { sh.tell("%s", line) },
	}
	if !c.NoBrowser {
		o.Chromium = simulate.FindChromium()
	}
	s, err := simulate.Run(sh.ctx, o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	if err := c.write(sh, &s.Report); err != nil || !c.Keep {
		return err
	}
	link, err := s.SetupLink(sh.ctx)
	if err != nil {
		return err
	}
	fmt.Fprintf(sh.stderr, "\nThe dashboard stays up until Ctrl-C, and nothing is kept. To get in, create its admin with this one-time link:\n\n  %s\n\n", link)
	<-sh.ctx.Done()
	return nil
}

func (c *simulateCmd) replay(sh *shell, cfg *config.Config) error {
	p := &progress{sh: sh}
	result, err := simulate.History(sh.ctx, cfg, c.Paths, func(problem source.Problem) { p.limited("warning: " + problem.Error()) })
	p.finish()
	if err != nil {
		return err
	}
	if result.Logins == 0 {
		return errors.New("found no native events, and the login gate judges no others")
	}
	if err := c.write(sh, &result); err != nil || p.warnings == 0 {
		return err
	}
	return exitStatus(exitFailed)
}

func (c *simulateCmd) write(sh *shell, r *simulate.Report) error {
	if c.Format == "json" {
		return report.JSON(sh.stdout, r, "  ")
	}
	return r.WriteTable(sh.stdout)
}
