package block

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	allowancesKey = "allowances"
	// maxAllowances and maxAllowanceReason keep the record small enough for every store.
	maxAllowances      = 250
	maxAllowanceReason = 200
)

// Allowance is an operator's decision that a network must not be blocked. Unlike
// the allow setting, it does not change what the rules report.
type Allowance struct {
	Network   netip.Prefix `json:"cidr"`
	Reason    string       `json:"reason,omitempty"`
	By        string       `json:"by"`
	CreatedAt time.Time    `json:"created_at"`
}

// Allowances lists the allowances, newest first.
func Allowances(tx *store.Tx) []Allowance {
	all, _ := store.Get[[]Allowance](tx, allowancesKey)
	return *all
}

// Allowed returns an allowance that shares an address with network, or nil.
func Allowed(tx *store.Tx, network netip.Prefix) *Allowance {
	all := Allowances(tx)
	if i := slices.IndexFunc(all, func(a Allowance) bool { return a.Network.Overlaps(network) }); i >= 0 {
		return &all[i]
	}
	return nil
}

// AddAllowance lifts the network's block, and keeps it from being blocked again.
// Blocks of parts of the network are inactive while the allowance exists.
func (l *List) AddAllowance(tx *store.Tx, a Allowance) error {
	others := without(Allowances(tx), a.Network)
	switch {
	case TooWide(a.Network):
		return respond.Refuse("%s is too wide to allow; %s", a.Network, widest)
	case len(others) >= maxAllowances:
		return respond.Refuse("there are %d allowances already; withdraw one, or use the allow setting", maxAllowances)
	case len(a.Reason) > maxAllowanceReason:
		return respond.Refuse("the reason is over %d bytes", maxAllowanceReason)
	}
	for _, b := range l.containing(tx, a.Network.Addr()) {
		if b.IsSubnet() && b.Network.Bits() < a.Network.Bits() {
			continue // it leaves allowances out
		}
		if b.Network.Bits() < min(a.Network.Bits(), login.Client(a.Network.Addr()).Bits()) {
			return respond.Refuse("%s is blocked as part of %s; lift that first", login.FormatNetwork(a.Network), b.Network)
		}
		if _, err := l.Lift(tx, b.Network); err != nil {
			return err
		}
	}
	a.Reason, a.CreatedAt = login.Text(a.Reason), tx.Now
	l.putAllowances(tx, append([]Allowance{a}, others...), a.Network)
	return nil
}

// WithdrawAllowance lets a network be blocked again. It returns
// [store.ErrNotFound] if it has no allowance.
func (l *List) WithdrawAllowance(tx *store.Tx, network netip.Prefix) error {
	all := Allowances(tx)
	others := without(all, network)
	if len(others) == len(all) {
		return fmt.Errorf("%s has no allowance: %w", login.FormatNetwork(network), store.ErrNotFound)
	}
	l.putAllowances(tx, others, network)
	return nil
}

func without(all []Allowance, network netip.Prefix) []Allowance {
	return slices.DeleteFunc(slices.Clone(all), func(a Allowance) bool { return a.Network == network })
}

func (l *List) putAllowances(tx *store.Tx, all []Allowance, changed netip.Prefix) {
	store.Put(tx, allowancesKey, &all, store.Options{})
	l.logAllowance(tx, changed)
	l.scheduleSync(tx)
}
