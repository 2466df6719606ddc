package engine

// A gate login is two transactions. The API (web/api/gate.go) and the portal (account/flow.go) make the same calls:
//
//  1. [Engine.Assess], before the password is checked. [batch.decide] loads the account's
//     records, asks [risk.Gate.Decide], and acts on the result. The attempt is stored with
//     no outcome.
//  2. [Engine.Conclude], afterwards. [batch.recordOutcome] stores the outcome, lets the
//     gate learn from it ([batch.learn]) and runs the rules.
//
// Each commits when the function given to store.Do returns. A native event that arrives
// with its outcome, from a file or /v1/events, takes both steps in [batch.judgeNative].

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

// ErrConcluded is returned for an attempt that already has another outcome.
var ErrConcluded = errors.New("the attempt already has an outcome")

// Answer is a decision in the form that the gate's callers receive.
type Answer struct {
	ID      string         `json:"id"`
	Action  login.Action   `json:"action"`
	Score   int            `json:"score"`
	Reasons []login.Reason `json:"reasons"`
}

// AnswerTo returns the decision of e under the given id.
func AnswerTo(e *login.Event, id string) Answer {
	return Answer{id, e.Decision.Action, e.Decision.Score, e.Decision.Reasons}
}

// Assess decides on a login before its password is checked, and returns the attempt.
// Asked again with the same id, it returns the same answer until the attempt has an
// outcome, and [ErrConcluded] after that. It sets r.Block, r.Campaign and r.Now itself.
func (en *Engine) Assess(ctx context.Context, r risk.Request) (login.Event, error) {
	given := en.prepareGateEvent(*r.Event)
	hasOwnID := given.ID != ""
	if !hasOwnID {
		given.ID = login.NewID(en.parts.DB.Now())
	}
	keys := gateKeysOf(&given)
	var repeated bool
	attempt, err := store.Do(ctx, en.parts.DB, func(tx *store.Tx) (login.Event, error) {
		b := en.live(tx)
		e := given // a copy, because the transaction may run again
		if hasOwnID {
			tx.Fetch(append(dedupeKeys(&e), keys.toDecide(b.Blocks, &e)...)...)
			if _, repeated = b.getDedupeRecord(&e); repeated {
				return b.pendingAttempt(e.ID)
			}
		}
		r.Event = &e
		r.Now = tx.Now
		block := b.decide(r, keys, true)
		if block.IsValid() && !b.storesBlockedAttempt(block) {
			return b.countWithoutStoring(e), nil
		}
		if hasOwnID {
			b.putDedupeRecord(&e)
		}
		b.putAttempt(&e)
		b.count(&e, 1)
		return e, nil
	})
	if err == nil && !repeated && en.watcher != nil {
		en.watcher.Decided(attempt.Decision.Action)
	}
	return attempt, err
}

// prepareGateEvent makes a caller's event ready for the gate, with no outcome yet.
func (en *Engine) prepareGateEvent(e login.Event) login.Event {
	e.Kind = login.Native
	e.Outcome = login.Unknown
	e.MFA = ""
	en.limitToClock(&e, en.parts.DB.Now())
	e.Ahead = 0 // whatever its timestamp says, a login that asks the gate is happening now
	en.parts.Enrich(&e)
	return e
}

// pendingAttempt returns a stored attempt that has no outcome yet.
func (b *batch) pendingAttempt(id string) (login.Event, error) {
	attempt := b.tx.Attempt(id)
	if attempt == nil || attempt.Outcome != login.Unknown {
		return login.Event{}, ErrConcluded
	}
	return *attempt, nil
}

// Conclude records the outcome of an assessed login. After a success, the result
// of its second factor may follow in further calls, until it is passed. Repeating
// a call changes nothing, except that a case counts each wrong second factor. The
// errors are [store.ErrNotFound] and [ErrConcluded].
func (en *Engine) Conclude(ctx context.Context, id string, outcome login.Outcome, mfa login.MFA) (login.Event, error) {
	if isUnstored(id) {
		return unstoredAttempt(id, en.parts.DB.Now()), nil
	}
	return store.Do(ctx, en.parts.DB, func(tx *store.Tx) (login.Event, error) {
		stored := tx.Attempt(id)
		if stored == nil || stored.Decision == nil || !stored.Decision.Enforced {
			return login.Event{}, fmt.Errorf("an assessed attempt with that id: %w", store.ErrNotFound)
		}
		e := *stored
		if e.Outcome == outcome && (mfa == "" || mfa == e.MFA) {
			if mfa == login.MFAFailed {
				en.live(tx).updateCases(&e)
			}
			return e, nil
		}
		awaitsFactor := e.Outcome == login.Success && outcome == login.Success && !e.Decision.Cleared(e.MFA)
		if e.Outcome != login.Unknown && !awaitsFactor {
			return e, ErrConcluded
		}
		en.live(tx).recordOutcome(&e, outcome, mfa)
		return e, nil
	})
}

// recordOutcome is the only place where an assessed attempt's outcome or second factor changes.
func (b *batch) recordOutcome(e *login.Event, outcome login.Outcome, mfa login.MFA) {
	firstOutcome := e.Outcome == login.Unknown
	b.count(e, -1)
	e.Outcome = outcome
	e.MFA = mfa
	keys := gateKeysOf(e)
	b.tx.Fetch(append(keys.toLearn(), b.Cases.Keys(e)...)...)
	b.learn(e, keys)
	b.putAttempt(e)
	b.count(e, 1)
	b.updateCases(e)
	// The rules saw the first outcome. They see the attempt again only once it is verified.
	if firstOutcome || e.Verified() {
		b.runRules(outcomeInput(e))
	}
}

// prepareNative enriches a native event and returns the keys of its records at the gate.
// For any other kind of event it returns nil. A replay's [preparer] does the same on another core.
func (b *batch) prepareNative(e *login.Event) *gateKeys {
	if e.Kind != login.Native {
		return nil
	}
	b.Enrich(e)
	return gateKeysOf(e)
}

// judgeNative takes a native event that already has its outcome through the gate. The
// decision is only what the gate would have said, except in a replay of decisions.
func (b *batch) judgeNative(e *login.Event, keys *gateKeys) {
	enforced := b.decided != nil
	b.decide(risk.Request{Event: e}, keys, enforced)
	b.learn(e, keys)
	if enforced {
		b.decided(e)
	}
}

// Trap raises bot_trapped for a client that touched the honeypot outside a login.
func (en *Engine) Trap(ctx context.Context, e login.Event) error {
	e = en.prepareGateEvent(e)
	e.ID = login.Hash("trap", rand.Text())
	return en.parts.DB.Update(ctx, func(tx *store.Tx) error {
		en.live(tx).runRules(detect.Input{Event: &e, Signal: detect.SignalTrapped})
		return nil
	})
}

// decide sets the decision of r's event, and does what follows from it. enforced says that
// the application obeys the decision. If the login is denied at a blocked address, decide
// returns the blocked network.
func (b *batch) decide(r risk.Request, keys *gateKeys, enforced bool) (blocked netip.Prefix) {
	e := r.Event
	if !b.replay {
		b.tx.Fetch(keys.toDecide(b.Blocks, e)...)
	}
	profile := b.loadProfile(keys.profile)
	profile.Relocate(e, b.lookUp)
	budget := b.loadBudget(keys.budget)
	all := risk.Everyone{Site: store.GetCached[risk.Site](b.tx, keys.site), Network: store.GetCached[risk.Network](b.tx, keys.network)}
	all.Address, _ = store.Get[risk.Address](b.tx, keys.client)
	r.Campaign = b.Detector.UnderCampaign(b.readCampaign(e.App, keys.campaign), e.Time)
	r.Block, blocked = b.blockOn(e.IP)

	result := b.Gate.Decide(profile, &budget.Budget, all, r)
	result.Enforced = enforced
	e.Decision = &result.Decision

	if r.Proof == risk.Trapped {
		b.runRules(detect.Input{Event: e, Signal: detect.SignalTrapped})
	}
	if blocked.IsValid() && result.Action == login.Deny {
		// The block has dealt with it, unless the application did not ask and let it in.
		if result.Risky && e.Verified() {
			b.reportRisky(e, budget, false)
		}
		return blocked
	}
	if result.Risky {
		b.reportRisky(e, budget, result.Locked)
	}
	b.putBudget(keys.budget, &e.Principal, budget)
	if wasDenied(e) {
		b.countDenied(e, profile, all)
	}
	return netip.Prefix{}
}

// reportRisky raises risky_login and, if the login started a lock, records the lock on that incident.
func (b *batch) reportRisky(e *login.Event, budget *budgetRecord, locked bool) {
	findings := b.runRules(detect.Input{Event: e, Signal: detect.SignalRisky})
	if len(findings) == 0 || !locked || !budget.LockedUntil.After(b.tx.Now) {
		return
	}
	budget.IncidentID = findings[len(findings)-1].IncidentID
	b.Responses.Done(b.tx, budget.IncidentID, incident.Action{
		Kind: incident.Lock, Target: e.Resource(), Until: budget.LockedUntil,
		Detail: "lock " + e.Resource() + " for " + duration.Format(b.Gate.LockDuration) + ", except on its known devices",
	})
}

// learn updates the gate's records from an event that has a decision and an outcome.
func (b *batch) learn(e *login.Event, keys *gateKeys) {
	if wasDenied(e) && e.Outcome != login.Success {
		return // it was counted when it was denied
	}
	b.tx.Fetch(keys.toLearn()...)
	profile := b.loadProfile(keys.profile)
	profile.Relocate(e, b.lookUp)
	budget := b.loadBudget(keys.budget)
	var all risk.Everyone
	all.Site, _ = store.Get[risk.Site](b.tx, keys.site)
	all.Network, _ = store.Get[risk.Network](b.tx, keys.network)
	all.Address, _ = store.Get[risk.Address](b.tx, keys.client)

	verified := b.Gate.Conclude(profile, &budget.Budget, e)
	b.putBudget(keys.budget, &e.Principal, budget)
	b.watchForCampaign(e, all.Address, b.Gate.Vouches(profile, e, all))
	if !verified {
		return
	}
	if all.Site.Learn(e) {
		store.Put(b.tx, keys.site, all.Site, b.keep(keepProfile))
	}
	if all.Network.Learn(profile, all.Address, e) {
		store.Put(b.tx, keys.network, all.Network, b.keep(keepNetwork))
	}
	if all.Address.Learn(e) {
		b.putClient(e, all.Address)
	}
	profile.Learn(e)
	store.Put(b.tx, keys.profile, profile, b.keep(keepProfile))
}
