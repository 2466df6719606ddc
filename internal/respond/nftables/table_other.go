//go:build !linux

package nftables

import (
	"errors"

	"github.com/knockwatch/knockwatch/internal/respond/block"
)

var errNeedsLinux = errors.New("the firewall needs Linux with nftables; on this system, use a CrowdSec bouncer or GET /v1/blocklist")

// Table exists only on Linux, where its methods are documented.
type Table struct{}

// Open always fails on this system.
func Open(block.Ports) (*Table, error) { return nil, errNeedsLinux }

func (*Table) Close()                         {}
func (*Table) Remove() (bool, error)          { return false, errNeedsLinux }
func (*Table) Read() (Entries, error)         { return nil, errNeedsLinux }
func (*Table) Update(Entries) error           { return errNeedsLinux }
func (*Table) Replace(Entries) (int, error)   { return 0, errNeedsLinux }
func (*Table) Check() (changed, damaged bool) { return false, false }
