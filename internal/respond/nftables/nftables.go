// Package nftables keeps the table "inet knockwatch" in the Linux kernel, and touches no other.
//
// The table has one hash set for each prefix length in use, and a rule that masks the
// source address before it looks it up. One interval set would be shorter to list, but
// it cannot hold a /32 inside a /24. With a set for each length, every entry has its own
// timeout, and nested blocks end on time without any process being alive.
package nftables

import (
	"net/netip"
	"time"
)

// Entries says until when each prefix is blocked, by this host's monotonic clock.
// A time in the past, or the zero time, means that it is not blocked.
type Entries map[netip.Prefix]time.Time
