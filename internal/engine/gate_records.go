package engine

import (
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// keepProfile is how long an unused account is remembered. It is long because an
	// account with no history scores 0.
	keepProfile = 5 * 365 * duration.Day
	// keepNetwork is how long an unused network is remembered.
	keepNetwork = 365 * duration.Day

	profilePrefix = "profile/"
	budgetPrefix  = "guard/"
)

func profileKey(p *login.Principal) string { return profilePrefix + p.Key() }
func budgetKey(p *login.Principal) string  { return budgetPrefix + p.Key() }

// clientKey is the key of a [risk.Address]. It sorts next to the rules' record of the
// same address, because a failure writes both.
func clientKey(e *login.Event) string {
	return "address/" + store.AttemptClient(e) + "/" + login.Hash(e.App)
}

// gateKeys are the keys of the gate's records for one login.
type gateKeys struct{ profile, budget, site, network, client, campaign string }

// gateKeysOf needs an enriched event, because the network's key depends on the ASN.
func gateKeysOf(e *login.Event) *gateKeys {
	account := e.Key()
	return &gateKeys{
		profile:  profilePrefix + account,
		budget:   budgetPrefix + account,
		site:     "site/" + login.Hash(e.App),
		network:  "network/" + login.Hash(e.App, risk.NetworkOf(e)),
		client:   clientKey(e),
		campaign: campaignKey(e.App),
	}
}

// toLearn lists the records that [batch.learn] reads for an ordinary login.
func (k *gateKeys) toLearn() []string {
	return []string{k.profile, k.budget, k.site, k.network, k.client, k.campaign}
}

// toDecide lists the records that [batch.decide] reads for an ordinary login.
func (k *gateKeys) toDecide(blocks BlockList, e *login.Event) []string {
	return append(blocks.Keys(e.IP), k.toLearn()...)
}

func (b *batch) loadProfile(key string) *risk.Profile {
	profile, _ := store.Get[risk.Profile](b.tx, key)
	b.repairFutureTimes(profile)
	return profile
}

// lookUp returns what the geography data says about an address.
func (en *Engine) lookUp(ip netip.Addr) login.Place {
	e := login.Event{IP: ip}
	en.parts.Enrich(&e)
	return e.Place
}

func (b *batch) putClient(e *login.Event, address *risk.Address) {
	keep := risk.KeepFailures
	if len(address.Users) > 0 {
		keep = risk.KeepUsers
	}
	store.Put(b.tx, clientKey(e), address, b.keep(keep))
}

// mistype reports whether e is a failure on the account's own device, at an address that many accounts share.
func (b *batch) mistype(e *login.Event) bool {
	if e.Kind != login.Native || e.Device == "" || !e.Outcome.Guess() {
		return false
	}
	address, _ := store.Get[risk.Address](b.tx, clientKey(e))
	return b.loadProfile(profileKey(&e.Principal)).Knows(e.Device) && address.Crowded(e)
}

// budgetRecord is how a [risk.Budget] is stored, with what the list of locks shows of it.
type budgetRecord struct {
	AccountLock
	risk.Budget
	// OperatorUntil is the end of the last lock that an operator made.
	OperatorUntil time.Time `json:"ordered_until,omitzero"`
}

func (b *batch) loadBudget(key string) *budgetRecord {
	budget, _ := store.Get[budgetRecord](b.tx, key)
	b.repairFutureTimes(budget)
	return budget
}

// putBudget stores an account's budget, and keeps it on the list of locks while it denies unknown devices.
func (b *batch) putBudget(key string, who *login.Principal, budget *budgetRecord) {
	if budget.Empty() {
		if budget.App != "" { // it has been stored
			b.tx.Delete(key)
		}
		return
	}
	budget.App = who.App
	budget.User = who.User
	budget.Until = b.Gate.ClosedUntil(&budget.Budget, b.tx.Now)
	options := b.keep(max(b.Gate.BudgetWindow, b.Gate.LockDuration))
	if budget.Until.After(b.tx.Now) {
		options.List = accountLockList
		options.Sort = store.SortTime(budget.Until) + who.Key()
	}
	store.Put(b.tx, key, budget, options)
}
