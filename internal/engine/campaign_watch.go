package engine

import (
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

// stuffing_campaign is the one rule that [batch.runRules] does not run. It counts what only the
// gate knows, namely whether a login's device and address are the account's own, and the gate
// acts on its state. This file classifies each login for it, and keeps its records.

const (
	// namesPerAddress is how many names from one address count towards a campaign in a
	// window. An address that tries more is left to the address rules.
	namesPerAddress = 3
	// maxCampaignLogins limits [CampaignAccount.Logins].
	maxCampaignLogins = 8
)

// watchLog is [batch.watchForCampaign] for a log line. It leaves out services such as
// sshd, where guessing from many addresses never stops.
func (b *batch) watchLog(e *login.Event) {
	if e.AlwaysProbed() || !e.Named() || !e.IP.IsValid() || b.Detector.CampaignWindow() == 0 {
		return
	}
	historyKey := detect.HistoryKey(&e.Principal)
	b.tx.Fetch(historyKey, clientKey(e), campaignKey(e.App))
	history, _ := store.Get[detect.History](b.tx, historyKey)
	b.repairFutureTimes(history)
	address, _ := store.Get[risk.Address](b.tx, clientKey(e))
	knownClients := history.KnownAt(e.Time, b.KnownFor)
	b.watchForCampaign(e, address, slices.Contains(knownClients, login.Client(e.IP)))
}

// watchForCampaign shows stuffing_campaign a login whose outcome is known. byOwner says
// whether its device or its address is the account's own.
func (b *batch) watchForCampaign(e *login.Event, address *risk.Address, byOwner bool) {
	if !e.Named() || !e.IP.IsValid() || e.Outcome == login.Unknown {
		return
	}
	byOwner = byOwner || b.Gate.Allow.Contains(e.IP)
	window := b.Detector.CampaignWindow()
	switch {
	case e.Outcome.Failed() && byOwner:
		b.tally(detect.Slip, e, e.Time)
	case e.Outcome.Failed():
		names, again := address.Fail(e, window)
		b.putClient(e, address)
		if !again && names < namesPerAddress {
			b.tally(detect.Try, e, e.Time)
		}
	case byOwner:
		b.tally(detect.SignIn, e, e.Time)
	default:
		b.excuseFailure(e, address)
		if window > 0 {
			b.watchStranger(e)
		}
	}
}

// excuseFailure takes back the failure that a right password has followed, since that was a mistype.
func (b *batch) excuseFailure(e *login.Event, address *risk.Address) {
	if wasDenied(e) {
		return // the failure is this login itself; see [batch.countDenied]
	}
	failedAt, found := address.Excuse(e)
	if !found {
		return
	}
	b.putClient(e, address)
	if e.Time.Sub(failedAt).Abs() < b.Detector.CampaignWindow() {
		b.tally(detect.Excused, e, failedAt)
	}
}

// watchStranger lists an account whose password was right on an unknown device at an
// unknown address. Once that login passes a second factor, it is taken off the list.
func (b *batch) watchStranger(e *login.Event) {
	c := b.readCampaign(e.App, campaignKey(e.App))
	duringCampaign := e.Time.Before(c.Until)
	if duringCampaign && e.Time.Before(c.Since) {
		return // from an old file
	}
	r := &round{App: e.App, Number: c.RoundAt(e.Time)}
	a, _ := store.Get[CampaignAccount](b.tx, r.accountKey(&e.Principal))
	isThisLogin := func(l CampaignLogin) bool { return l.AttemptID == e.ID }
	wasListed := slices.ContainsFunc(a.Logins, isThisLogin)
	a.Logins = slices.DeleteFunc(a.Logins, isThisLogin)
	if duringCampaign {
		a.dropBefore(c.Since)
	} else {
		a.dropBefore(e.Time.Add(-b.Detector.CampaignWindow()))
	}
	if e.MFA == login.MFAPassed {
		b.tally(detect.SignIn, e, e.Time)
		if !wasListed {
			return
		}
		b.tally(detect.Cleared, e, e.Time)
	} else {
		a.addLogin(e)
		if !wasListed {
			b.tally(detect.Hit, e, e.Time)
		}
	}
	a.App = e.App
	a.User = e.User
	a.Resource = e.Resource()
	b.putCampaignAccount(r, &e.Principal, a)
}

// tally counts a sign of a campaign, if the sample includes it, and updates the campaign's incident.
func (b *batch) tally(sign detect.Sign, e *login.Event, at time.Time) {
	if b.Detector.CampaignWindow() == 0 {
		return
	}
	key := campaignKey(e.App)
	before := *b.readCampaign(e.App, key)
	c := before
	s := detect.Sighting{Sign: sign, Event: e, At: at}
	s.Weight = b.Detector.Weigh(&c, s, b.DB.BatchSize() == 1)
	if s.Weight == 0 {
		return
	}
	tally := store.Change[detect.Tally](b.tx, "tally/"+login.Hash(e.App), b.keep(keepProfile))
	b.repairFutureTimes(tally)
	if sign == detect.Try && b.Detector.UnderCampaign(&c, at) {
		if inc := b.tx.Incident(c.Incident); inc != nil && inc.Status == incident.FalsePositive {
			b.Detector.Dismiss(&c, tally, at)
		}
	}
	b.applyFindings(b.Detector.ObserveCampaign(&c, tally, s, b.tx.Now), e)
	if c != before {
		b.putCampaign(e.App, c, before)
	}
}

// readCampaign returns the record of an application's latest campaign, which the caller must not change.
func (b *batch) readCampaign(app, key string) *detect.Campaign {
	stored := store.GetCached[detect.Campaign](b.tx, key)
	if b.replay {
		return stored
	}
	c := *stored
	if b.Detector.EndFutureCampaign(&c, b.tx.Now) {
		b.putCampaign(app, c, *stored)
	}
	return &c
}

func (b *batch) putCampaign(app string, c, before detect.Campaign) {
	store.Put(b.tx, campaignKey(app), &c, b.keep(keepProfile))
	if c.Incident != before.Incident || !c.Until.Equal(before.Until) {
		store.Put(b.tx, roundKey(c.Incident), &round{app, c.Round, c.Since, c.Until}, b.keep(keepProfile))
	}
}
