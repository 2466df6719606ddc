package block

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// ReportInterval is how often an enforcer's report is renewed.
	ReportInterval = 20 * time.Second

	enforcersKey = "block-enforcers"
	// These keep the record small enough for every store.
	maxEnforcers     = 250
	maxEnforcerField = 200
)

// EnforcerKind says how an [Enforcer] gets the list.
type EnforcerKind string

// The kinds of enforcer.
const (
	HostFirewall  EnforcerKind = "firewall" // knockwatch firewall
	StreamBouncer EnforcerKind = "bouncer"  // a CrowdSec bouncer that polls for changes
	LiveBouncer   EnforcerKind = "live"     // one that asks about each visitor
)

// maxSilence is how long each kind may go without a report. A live bouncer is silent while its site has no visitors.
var maxSilence = map[EnforcerKind]time.Duration{
	HostFirewall: 3 * ReportInterval, StreamBouncer: 5 * time.Minute, LiveBouncer: duration.Day,
}

// Report is what a host firewall says about itself. Its JSON is part of the API.
type Report struct {
	Name        string `json:"name"`
	Ports       Ports  `json:"ports,omitempty"`
	IncludeGate bool   `json:"include_gate,omitempty"`
	Entries     int    `json:"entries,omitempty"`
	// Problem says why it is not in line with the list.
	Problem string `json:"problem,omitempty"`
	// Stopped is set in its last report.
	Stopped bool `json:"stopped,omitempty"`
}

// Enforcer is a program that fetches the list and enforces it. In contrast, the list is pushed to a [Firewall].
type Enforcer struct {
	Report
	Kind EnforcerKind `json:"kind"`
	// Token names the token that it uses. It is empty for a firewall that reads the store.
	Token    string    `json:"token,omitempty"`
	LastSeen time.Time `json:"last_seen"`
}

// ID identifies the enforcer. One token's reports cannot replace another's.
func (e Enforcer) ID() string { return login.Hash(string(e.Kind), e.Name, e.Token)[:16] }

// Silent reports whether the enforcer has stopped, or has missed its reports.
func (e Enforcer) Silent(now time.Time) bool {
	return e.Stopped || now.Sub(e.LastSeen) > maxSilence[e.Kind]
}

// Working reports whether new blocks reach the enforcer.
func (e Enforcer) Working(now time.Time) bool { return e.Problem == "" && !e.Silent(now) }

// Enforcers lists the enforcers that have reported and were not forgotten, by name.
func Enforcers(tx *store.Tx) []Enforcer {
	all, _ := store.Get[[]Enforcer](tx, enforcersKey)
	return *all
}

// SaveReport stores an enforcer's report, with the time of the transaction.
func SaveReport(tx *store.Tx, e Enforcer) error {
	e.Name = shorten(e.Name)
	e.Problem = shorten(e.Problem)
	e.Token = shorten(e.Token)
	e.LastSeen = tx.Now
	// A silent enforcer of the same name is this one, from before it got another token.
	others := slices.DeleteFunc(slices.Clone(Enforcers(tx)), func(old Enforcer) bool {
		return old.Kind == e.Kind && old.Name == e.Name && (old.Token == e.Token || old.Silent(tx.Now))
	})
	if len(others) >= maxEnforcers {
		oldest := slices.MinFunc(others, func(a, b Enforcer) int { return a.LastSeen.Compare(b.LastSeen) })
		if !oldest.Silent(tx.Now) {
			return respond.Refuse("the health page lists at most %d firewalls and bouncers", maxEnforcers)
		}
		others = slices.DeleteFunc(others, func(old Enforcer) bool { return old.ID() == oldest.ID() })
	}
	all := append(others, e)
	slices.SortFunc(all, func(a, b Enforcer) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Token, b.Token)) })
	store.Put(tx, enforcersKey, &all, store.Options{})
	return nil
}

func shorten(text string) string {
	text = login.Printable(text)
	return strings.ToValidUTF8(text[:min(len(text), maxEnforcerField)], "")
}

// Forget removes an enforcer until it next reports. It returns [store.ErrNotFound] for an unknown id.
func Forget(tx *store.Tx, id string) (Enforcer, error) {
	all := slices.Clone(Enforcers(tx))
	i := slices.IndexFunc(all, func(e Enforcer) bool { return e.ID() == id })
	if i < 0 {
		return Enforcer{}, fmt.Errorf("a firewall or bouncer with that id: %w", store.ErrNotFound)
	}
	forgotten := all[i]
	all = slices.Delete(all, i, i+1)
	store.Put(tx, enforcersKey, &all, store.Options{})
	return forgotten, nil
}
