package engine

import (
	"net/netip"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

// wasDenied reports whether the application asked the gate about e and was told to deny it.
func wasDenied(e *login.Event) bool {
	return e.Decision != nil && e.Decision.Enforced && e.Decision.Action == login.Deny
}

// countDenied counts a denied login as a failure: towards a campaign and, from an unknown
// device, against its address. It runs at the decision, because applications need not
// report an outcome after a deny.
//
// The login weighs exactly as much as a wrong password. Otherwise a locked name would
// get its address blocked later than an unknown name, which would show that it exists.
func (b *batch) countDenied(e *login.Event, profile *risk.Profile, all risk.Everyone) {
	failure := *e
	failure.Outcome = login.Failure
	b.watchForCampaign(&failure, all.Address, b.Gate.Vouches(profile, e, all))
	if !profile.Knows(e.Device) {
		b.runRules(detect.Input{Event: &failure, Only: isAddressRule})
	}
}

// outcomeInput returns what the rules are shown of a sign-in's outcome. The address
// rules do not see a denied login, since [batch.countDenied] has dealt with it.
func outcomeInput(e *login.Event) detect.Input {
	in := detect.Input{Event: e}
	if wasDenied(e) {
		in.Only = func(rule *detect.Rule) bool { return !isAddressRule(rule) }
	}
	return in
}

func isAddressRule(rule *detect.Rule) bool { return rule.Subject.IsNetwork() }

// blockOn returns the kind of block that is in force for an address. If that kind can
// deny a login, it also returns the blocked network.
func (b *batch) blockOn(ip netip.Addr) (risk.Block, netip.Prefix) {
	network, manual := b.Blocks.Blocked(b.tx, ip)
	switch {
	case !network.IsValid():
		return risk.NotBlocked, network
	case manual:
		return risk.BlockedManually, network
	case network != login.Client(ip):
		return risk.BlockedAsSubnet, netip.Prefix{}
	default:
		return risk.BlockedAutomatically, network
	}
}

const (
	// maxBlockedAttempts is how many attempts from one blocked network are stored in an
	// hour. That shows that it is still trying, but does not let it fill the disk.
	maxBlockedAttempts = 10
	// unstoredPrefix begins the id of an attempt that was counted and not stored.
	unstoredPrefix = "blocked-"
)

// blockedAttempts counts the stored attempts of one blocked network in the hour after Since.
type blockedAttempts struct {
	Since  time.Time `json:"since"`
	Stored int       `json:"stored"`
}

// storesBlockedAttempt reports whether one more attempt from a blocked network may be
// stored, and counts it if so. Past the limit it writes nothing.
func (b *batch) storesBlockedAttempt(network netip.Prefix) bool {
	key := "blocked-attempts/" + network.String()
	attempts, _ := store.Get[blockedAttempts](b.tx, key)
	if b.tx.Now.Sub(attempts.Since).Abs() >= time.Hour {
		*attempts = blockedAttempts{Since: b.tx.Now}
	}
	if attempts.Stored >= maxBlockedAttempts {
		return false
	}
	attempts.Stored++
	store.Put(b.tx, key, attempts, store.Options{Expires: attempts.Since.Add(time.Hour)})
	return true
}

// countWithoutStoring adds a denied attempt to the site-wide figures only.
func (b *batch) countWithoutStoring(e login.Event) login.Event {
	e.ID = unstoredPrefix + e.ID
	e.Outcome = login.Denied
	b.count(&e, 1)
	return e
}

// isUnstored reports whether an id is that of an attempt from a blocked address that was not stored.
func isUnstored(id string) bool { return strings.HasPrefix(id, unstoredPrefix) }

// unstoredAttempt returns all that can be said about such an attempt afterwards.
func unstoredAttempt(id string, now time.Time) login.Event {
	reason := login.Reason{Factor: risk.BlockedFactor, Detail: "the address is blocked, so the attempt was counted and not stored"}
	return login.Event{
		ID: id, Time: now.UTC(), Kind: login.Native, Outcome: login.Denied,
		Decision: &login.Decision{Action: login.Deny, Enforced: true, Reasons: []login.Reason{reason}},
	}
}
