// Package waf keeps AWS WAF's IP sets in line with the block list. [Firewall]
// connects it to the list and the store, and [Client] calls AWS.
package waf

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/store"
)

// WAF takes one update a second, and each update sends a whole set. So blocks are
// batched for minPause, and in a flood for longer with each entry that changed.
const (
	minPause      = 2 * time.Second
	pausePerEntry = 10 * time.Millisecond
	maxPause      = 15 * time.Second
)

// Config holds the settings under "respond.waf". A set is "NAME/ID".
type Config struct {
	Mode     respond.Mode `yaml:"mode" oneof:"observe enforce"`
	Scope    string       `yaml:"scope" oneof:"REGIONAL CLOUDFRONT"`
	IPv4Sets []string     `yaml:"ipv4_sets"`
	IPv6Sets []string     `yaml:"ipv6_sets"`
}

// DefaultConfig returns the default settings.
func DefaultConfig() Config { return Config{Mode: respond.Observe, Scope: "REGIONAL"} }

// Sets lists the IP sets of both IP versions.
func (c Config) Sets() []string { return slices.Concat(c.IPv4Sets, c.IPv6Sets) }

// API is what [Firewall] needs of a [Client].
type API interface {
	Sync(ctx context.Context, want []netip.Prefix, claims Claims) (missing []netip.Prefix, err error)
	Check(ctx context.Context) []respond.CheckResult
}

// Firewall implements [block.Firewall] and [block.Tracker].
type Firewall struct {
	Config
	DB  *store.DB
	API func() API
}

// NewFirewall calls awsConfig only once there is something to do.
func NewFirewall(config Config, db *store.DB, awsConfig func() aws.Config) *Firewall {
	return &Firewall{config, db, sync.OnceValue(func() API { return New(awsConfig(), config) })}
}

// Settings implements [block.Firewall].
func (f *Firewall) Settings() block.FirewallSettings {
	s := block.FirewallSettings{
		Info:  respond.Info{Name: "waf", Title: "AWS WAF", Setting: "respond.waf.ipv4_sets"},
		Label: "WAF", Section: "respond.waf",
		NoRoom: "every IP set of that IP version is full, or there is none; add one under respond.waf",
	}
	if len(f.IPv4Sets)+len(f.IPv6Sets) > 0 {
		s.Mode = f.Mode
		s.Checks = []respond.Check{{Key: s.Section, Run: func(ctx context.Context) []respond.CheckResult { return f.API().Check(ctx) }}}
	}
	return s
}

// Sync implements [block.Firewall].
func (f *Firewall) Sync(ctx context.Context, lease *respond.Lease, blocks []block.Block) (block.Synced, error) {
	want := block.Prefixes(blocks)
	claims := &storedClaims{db: f.DB, lease: lease}
	missing, err := f.API().Sync(ctx, want, claims)
	pause := min(max(minPause, time.Duration(claims.changed)*pausePerEntry), maxPause)
	return block.Synced{Missing: missing, Pause: pause}, err
}

// Owned implements [block.Firewall].
func (f *Firewall) Owned(ctx context.Context) (all []netip.Prefix, err error) {
	claims := &storedClaims{db: f.DB}
	for _, set := range f.Sets() {
		entries, err := claims.Owned(ctx, set)
		if err != nil {
			return nil, err
		}
		all = append(all, entries...)
	}
	return all, nil
}

// Track implements [block.Tracker].
func (f *Firewall) Track(tx *store.Tx, blocks []block.Block) []block.State {
	keys := make([][]string, len(blocks))
	for i, b := range blocks {
		sets := f.IPv4Sets
		if b.Network.Addr().Is6() {
			sets = f.IPv6Sets
		}
		prefixes := b.Prefixes()
		for _, set := range sets {
			for _, prefix := range prefixes {
				keys[i] = append(keys[i], claimKey(claimList(set), prefix))
			}
		}
	}
	tx.Fetch(slices.Concat(keys...)...)
	claimed := func(key string) bool {
		_, found := store.Get[netip.Prefix](tx, key)
		return found
	}
	states := make([]block.State, len(blocks))
	for i := range blocks {
		if len(keys[i]) == 0 {
			states[i] = block.NoRoom
		} else if slices.ContainsFunc(keys[i], claimed) {
			states[i] = block.Listed
		}
	}
	return states
}
