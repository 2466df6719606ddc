package engine

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

// keepProfile is how long an account that nobody signs in to is remembered. It
// is long because an account with no history scores 0.
const keepProfile = 5 * 365 * duration.Day

// keepNetwork is how long a network that nobody signs in from is remembered.
const keepNetwork = 365 * duration.Day

// ErrConcluded is returned for an attempt that already has another outcome.
var ErrConcluded = errors.New("the attempt already has an outcome")

// Answer is a decision as callers of the gate get it.
type Answer struct {
	ID      string         `json:"id"`
	Action  login.Action   `json:"action"`
	Score   int            `json:"score"`
	Reasons []login.Reason `json:"reasons"`
}

// AnswerTo gives the decision of e under an id.
func AnswerTo(e *login.Event, id string) Answer {
	return Answer{id, e.Decision.Action, e.Decision.Score, e.Decision.Reasons}
}

// Assess decides on a login before its password is checked, and returns the
// stored attempt. Asked again with the same id, it gives the same answer until
// the attempt has an outcome, and [ErrConcluded] after. r.Block and
// r.Campaign are its own to set.
func (en *Engine) Assess(ctx context.Context, r risk.Request) (login.Event, error) {
	given := *r.Event
	given.Kind, given.Outcome, given.MFA = login.Native, login.Unknown, ""
	if given.ID == "" {
		given.ID = login.NewID(en.DB.Now())
	}
	en.Enrich(&given)
	var fresh bool
	keys := gateKeysOf(&given)
	attempt, err := store.Do(ctx, en.DB, func(tx *store.Tx) (login.Event, error) {
		b, e := en.live(tx), given
		if fresh = false; r.Event.ID != "" {
			tx.Fetch(append(markKeys(&e), keys.toDecide(b.Blocks, &e)...)...)
			if _, seen := b.seen(&e); seen {
				if earlier := tx.Attempt(e.ID); earlier != nil && earlier.Outcome == login.Unknown {
					return *earlier, nil
				}
				return e, ErrConcluded
			}
			b.mark(&e)
		}
		request := r
		request.Event = &e
		b.decide(request, keys, true)
		b.putAttempt(&e)
		b.count(&e, 1)
		fresh = true
		return e, nil
	})
	if err == nil && fresh && en.Watcher != nil {
		en.Watcher.Decided(attempt.Decision.Action)
	}
	return attempt, err
}

// Conclude records the outcome of an assessed login. After a success, the result
// of its second factor may follow in further calls, until it is passed. Repeating
// a call changes nothing. The errors are [store.ErrNotFound] and [ErrConcluded].
func (en *Engine) Conclude(ctx context.Context, id string, outcome login.Outcome, mfa login.MFA) (login.Event, error) {
	return store.Do(ctx, en.DB, func(tx *store.Tx) (login.Event, error) {
		stored := tx.Attempt(id)
		if stored == nil || stored.Decision == nil || !stored.Decision.Enforced {
			return login.Event{}, fmt.Errorf("an assessed attempt with that id: %w", store.ErrNotFound)
		}
		b, e := en.live(tx), *stored
		switch {
		case e.Outcome == outcome && (mfa == "" || mfa == e.MFA):
			return e, nil
		case e.Outcome == login.Unknown:
		case e.Outcome != login.Success || outcome != login.Success || e.Decision.Cleared(e.MFA):
			return e, ErrConcluded
		}
		b.count(&e, -1)
		again := e.Outcome != login.Unknown
		e.Outcome, e.MFA = outcome, mfa
		b.conclude(&e, gateKeysOf(&e))
		b.putAttempt(&e)
		b.count(&e, 1)
		if !again || e.Verified() {
			b.runRules(detect.Input{Event: &e})
		}
		return e, nil
	})
}

// Trap raises bot_trapped for a client that touched the honeypot outside a login.
func (en *Engine) Trap(ctx context.Context, e login.Event) error {
	e.Kind, e.ID = login.Native, login.Hash("trap", rand.Text())
	en.Enrich(&e)
	return en.DB.Update(ctx, func(tx *store.Tx) error {
		en.live(tx).trap(&e)
		return nil
	})
}

func (b *batch) trap(e *login.Event) {
	b.runRules(detect.Input{Event: e, Signal: detect.SignalTrapped})
}

func profileKey(p *login.Principal) string { return "profile/" + p.Key() }

// clientKey sorts next to the rules' record of the address, which a failure writes too.
func clientKey(e *login.Event) string {
	return "address/" + store.AttemptClient(e) + "/" + login.Hash(e.App)
}

// gateKeys names the gate's records for one login.
type gateKeys struct{ profile, guard, site, network, client, campaign string }

func gateKeysOf(e *login.Event) *gateKeys {
	return &gateKeys{
		profileKey(&e.Principal), guardKey(&e.Principal), "site/" + login.Hash(e.App),
		"network/" + login.Hash(e.App, risk.NetworkOf(e)), clientKey(e), campaignKey(e.App),
	}
}

// toConclude lists what [batch.conclude] reads for an ordinary login.
func (k *gateKeys) toConclude() []string {
	return []string{k.profile, k.guard, k.site, k.network, k.client, k.campaign}
}

// toDecide lists what [batch.decide] reads.
func (k *gateKeys) toDecide(blocks BlockList, e *login.Event) []string {
	return append(blocks.Keys(e.IP), k.toConclude()...)
}

func (b *batch) putClient(e *login.Event, address *risk.Address) {
	keep := risk.KeepFailures
	if len(address.Users) > 0 {
		keep = risk.KeepUsers
	}
	store.Put(b.tx, clientKey(e), address, b.keep(keep))
}

// mistype is as in [detect.Input].
func (b *batch) mistype(e *login.Event) bool {
	if e.Kind != login.Native || e.Device == "" || !e.Outcome.Guess() {
		return false
	}
	profile, _ := store.Get[risk.Profile](b.tx, profileKey(&e.Principal))
	address, _ := store.Get[risk.Address](b.tx, clientKey(e))
	return profile.Knows(e.Device) && address.Crowded(e)
}

// decide gives r's event its decision.
func (b *batch) decide(r risk.Request, keys *gateKeys, enforced bool) {
	e := r.Event
	b.tx.Fetch(keys.toDecide(b.Blocks, e)...)
	if blocked, manual := b.Blocks.Blocked(b.tx, e.IP); !blocked {
		r.Block = risk.NotBlocked
	} else if manual {
		r.Block = risk.BlockedManually
	} else {
		r.Block = risk.BlockedAutomatically
	}
	profile, _ := store.Get[risk.Profile](b.tx, keys.profile)
	g, _ := store.Get[guard](b.tx, keys.guard)
	all := risk.Everyone{Site: store.GetCached[risk.Site](b.tx, keys.site), Network: store.GetCached[risk.Network](b.tx, keys.network)}
	all.Address, _ = store.Get[risk.Address](b.tx, keys.client)
	r.Campaign = b.Detector.UnderCampaign(store.GetCached[detect.Campaign](b.tx, keys.campaign), e.Time)
	v := b.Gate.Decide(profile, &g.Guard, all, r)
	v.Enforced, e.Decision = enforced, &v.Decision
	if r.Proof == risk.Trapped {
		b.trap(e)
	}
	if v.Risky {
		findings := b.runRules(detect.Input{Event: e, Signal: detect.SignalRisky})
		if n := len(findings); n > 0 && v.Locked && g.LockedUntil.After(b.tx.Now) {
			g.IncidentID = findings[n-1].IncidentID
			b.Responses.Done(b.tx, g.IncidentID, incident.Action{
				Kind: incident.Lock, Target: e.Resource(), Until: g.LockedUntil,
				Detail: "lock " + e.Resource() + " for " + duration.Format(b.Gate.LockDuration) + ", but for its known devices",
			})
		}
	}
	b.putGuard(&e.Principal, g)
}

// conclude lets the gate learn from an event that has a decision and an outcome.
func (b *batch) conclude(e *login.Event, keys *gateKeys) {
	b.tx.Fetch(keys.toConclude()...)
	profile, _ := store.Get[risk.Profile](b.tx, keys.profile)
	g, _ := store.Get[guard](b.tx, keys.guard)
	var all risk.Everyone
	all.Site, _ = store.Get[risk.Site](b.tx, keys.site)
	all.Network, _ = store.Get[risk.Network](b.tx, keys.network)
	all.Address, _ = store.Get[risk.Address](b.tx, keys.client)
	verified := b.Gate.Conclude(profile, &g.Guard, e)
	b.putGuard(&e.Principal, g)
	b.watch(e, all.Address, b.Gate.Vouches(profile, e, all))
	if !verified {
		return
	}
	if all.Site.Learn(e) {
		store.Put(b.tx, keys.site, all.Site, b.keep(keepProfile))
	}
	if all.Network.Learn(profile, e) {
		store.Put(b.tx, keys.network, all.Network, b.keep(keepNetwork))
	}
	if all.Address.Learn(e) {
		b.putClient(e, all.Address)
	}
	profile.Learn(e)
	store.Put(b.tx, keys.profile, profile, b.keep(keepProfile))
}
