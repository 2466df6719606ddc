package main

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/store"
)

type blockCmd struct {
	Addresses []string `arg:"" optional:"" name:"address" help:"Addresses or CIDRs; with none, the blocks are listed."`
	Duration  string   `aliases:"for" placeholder:"4h" help:"How long (default respond.block.duration)."`
	Reason    string   `help:"Why, for whoever reads the list."`
	storeFlag
}

func (c *blockCmd) Run(sh *shell) error {
	var d time.Duration
	if c.Duration != "" {
		var err error
		if d, err = duration.Parse(c.Duration); err != nil || d == 0 {
			return usageError{errors.New("--duration: write it like 90s, 15m, 4h or 30d, and longer than zero")}
		}
	}
	if len(c.Addresses) == 0 {
		return c.with(sh, func(a *app.App) error { return listBlocks(sh, a) })
	}
	change := func(list *block.List, tx *store.Tx, network netip.Prefix) (string, error) {
		b, err := list.Add(tx, network, d, c.Reason)
		return fmt.Sprintf("Blocked %s until %s, %s.", login.FormatNetwork(network), clock(b.Until), list.Coverage(tx, b).Text), err
	}
	return eachNetwork(sh, c.storeFlag, "block", c.Addresses, change)
}

type unblockCmd struct {
	Addresses []string `arg:"" name:"address" help:"Addresses or CIDRs."`
	storeFlag
}

func (c *unblockCmd) Run(sh *shell) error {
	change := func(list *block.List, tx *store.Tx, network netip.Prefix) (string, error) {
		_, err := list.Lift(tx, network)
		return fmt.Sprintf("Unblocked %s%s.", login.FormatNetwork(network), list.Remaining(tx, network)), err
	}
	return eachNetwork(sh, c.storeFlag, "unblock", c.Addresses, change)
}

// blockChange changes the block of one network, and returns what to print.
type blockChange func(*block.List, *store.Tx, netip.Prefix) (string, error)

// eachNetwork changes the block of each address and prints the result. An address
// that is refused does not stop the others.
func eachNetwork(sh *shell, f storeFlag, action string, addresses []string, change blockChange) error {
	networks := make([]netip.Prefix, len(addresses))
	for i, address := range addresses {
		var err error
		if networks[i], err = block.ParseTarget(address); err != nil {
			return usageError{err}
		}
	}
	return f.with(sh, func(a *app.App) (failures error) {
		for _, network := range networks {
			done, err := store.Do(sh.ctx, a.DB, func(tx *store.Tx) (string, error) { return change(a.Blocks, tx, network) })
			failures = errors.Join(failures, err)
			if err == nil {
				sh.audit(a, action, login.FormatNetwork(network), "")
				sh.say("%s", done)
			}
		}
		for _, f := range a.Blocks.Firewalls {
			if s := f.Settings(); s.Mode != respond.Off {
				sh.tell("note: %s is updated within seconds while serve runs, or else when it next starts", s.Label)
			}
		}
		return failures
	})
}

func listBlocks(sh *shell, a *app.App) error {
	blocks, err := a.Blocks.All(sh.ctx)
	if err != nil {
		return err
	}
	rows := [][]string{{"ADDRESS", "UNTIL", "INCIDENT", "REASON", "STATE"}}
	err = a.DB.View(sh.ctx, func(tx *store.Tx) error {
		for _, b := range blocks {
			rows = append(rows, []string{login.FormatNetwork(b.Network), clock(b.Until), b.IncidentID, b.Reason, a.Blocks.Coverage(tx, b).Text})
		}
		return nil
	})
	if err != nil {
		return err
	}
	return report.Columns(sh.stdout, rows)
}
