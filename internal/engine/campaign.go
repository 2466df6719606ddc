package engine

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// namesPerAddress is how many of one address's tries count towards a campaign
	// in a window. An address that tries more is the address rules' to find.
	namesPerAddress   = 3
	maxCampaignLogins = 8
)

// CampaignAccount is an account whose password was right during a campaign, on a
// device and at an address that were not its own, with no second factor passed.
type CampaignAccount struct {
	App      string          `json:"app"`
	User     string          `json:"user"`
	Resource string          `json:"resource"`
	Logins   []CampaignLogin `json:"logins"` // the first few
	ResetAt  time.Time       `json:"reset_at,omitzero"`
}

// CampaignLogin is one login of a [CampaignAccount].
type CampaignLogin struct {
	AttemptID string       `json:"attempt_id"`
	Time      time.Time    `json:"time"`
	IP        netip.Addr   `json:"ip"`
	Country   string       `json:"country,omitempty"`
	Device    string       `json:"device,omitempty"`
	Action    login.Action `json:"action,omitempty"` // empty for a line of a log
	// GotIn is set when the gate did not stop the login, or was not asked.
	GotIn bool `json:"got_in"`
}

// GotIn reports whether any of the account's logins got in.
func (a *CampaignAccount) GotIn() bool {
	return slices.ContainsFunc(a.Logins, func(l CampaignLogin) bool { return l.GotIn })
}

// Cursor gives the account's place in its campaign's list.
func (a *CampaignAccount) Cursor() string {
	return store.SortTime(a.Logins[len(a.Logins)-1].Time) + login.Hash(a.Resource)
}

// dropBefore takes off the logins that were filed before a time.
func (a *CampaignAccount) dropBefore(since time.Time) {
	a.Logins = slices.DeleteFunc(a.Logins, func(l CampaignLogin) bool { return l.Time.Before(since) })
}

// round is one campaign. Its accounts are filed as they come, also before anyone
// knows that there will be a campaign, and those from before Since are not its own.
type round struct {
	App    string    `json:"app"`
	Number int       `json:"number"`
	Since  time.Time `json:"since"`
	Until  time.Time `json:"until"`
}

func campaignKey(app string) string { return "campaign/" + login.Hash(app) }
func roundKey(id string) string     { return "campaign-round/" + id }

func (r *round) list() string {
	return "campaign-accounts/" + login.Hash(r.App, strconv.Itoa(r.Number))
}

func (r *round) accountKey(who *login.Principal) string { return r.list() + "/" + who.Key() }

// watchLog is [batch.watch] for a line of an application's log. sshd is left out:
// on the internet, guesses from many addresses are its usual weather.
func (b *batch) watchLog(e *login.Event) {
	if e.AlwaysProbed() || !e.Named() || !e.IP.IsValid() || b.Detector.CampaignWindow() == 0 {
		return
	}
	historyKey := detect.HistoryKey(&e.Principal)
	b.tx.Fetch(historyKey, clientKey(e), campaignKey(e.App))
	history, _ := store.Get[detect.History](b.tx, historyKey)
	address, _ := store.Get[risk.Address](b.tx, clientKey(e))
	b.watch(e, address, slices.Contains(history.KnownAt(e.Time, b.KnownFor), login.Client(e.IP)))
}

// watch shows stuffing_campaign a login whose outcome is known. own tells whether
// its device or address is the account's.
func (b *batch) watch(e *login.Event, address *risk.Address, own bool) {
	if !e.Named() || !e.IP.IsValid() || e.Outcome == login.Unknown {
		return
	}
	own = own || b.Gate.Allow.Contains(e.IP)
	window := b.Detector.CampaignWindow()
	switch {
	case e.Outcome.Failed() && own:
		b.sight(detect.Slip, e, e.Time)
	case e.Outcome.Failed():
		names, again := address.Fail(e, window)
		if b.putClient(e, address); !again && names < namesPerAddress {
			b.sight(detect.Try, e, e.Time)
		}
	case own:
		b.sight(detect.SignIn, e, e.Time)
	default:
		if failed, ok := address.Excuse(e); ok {
			if b.putClient(e, address); e.Time.Sub(failed).Abs() < window {
				b.sight(detect.Excused, e, failed)
			}
		}
		if window > 0 {
			b.watchStranger(e)
		}
	}
}

// watchStranger files the right password of an unknown device at an unknown
// address, or takes it off the file once it has passed a second factor.
func (b *batch) watchStranger(e *login.Event) {
	c, _ := store.Get[detect.Campaign](b.tx, campaignKey(e.App))
	r, during := &round{App: e.App, Number: c.RoundAt(e.Time)}, e.Time.Before(c.Until)
	if during && e.Time.Before(c.Since) {
		return // from an old file
	}
	a, _ := store.Get[CampaignAccount](b.tx, r.accountKey(&e.Principal))
	filed := len(a.Logins)
	a.Logins = slices.DeleteFunc(a.Logins, func(l CampaignLogin) bool { return l.AttemptID == e.ID })
	again := len(a.Logins) < filed
	if during {
		a.dropBefore(c.Since)
	} else {
		a.dropBefore(e.Time.Add(-b.Detector.CampaignWindow()))
	}
	if e.MFA == login.MFAPassed {
		if b.sight(detect.SignIn, e, e.Time); !again {
			return
		}
		b.sight(detect.Cleared, e, e.Time)
	} else {
		l := CampaignLogin{AttemptID: e.ID, Time: e.Time, IP: e.IP, Country: e.Country, Device: e.Device, GotIn: e.Verified()}
		if e.Decision != nil {
			l.Action = e.Decision.Action
		}
		if len(a.Logins) < maxCampaignLogins {
			a.Logins = append(a.Logins, l)
		}
		if l.GotIn {
			a.ResetAt = time.Time{}
		}
		if !again {
			b.sight(detect.Hit, e, e.Time)
		}
	}
	a.App, a.User, a.Resource = e.App, e.User, e.Resource()
	b.putCampaignAccount(r, &e.Principal, a)
}

func (b *batch) putCampaignAccount(r *round, who *login.Principal, a *CampaignAccount) {
	if len(a.Logins) == 0 {
		b.tx.Delete(r.accountKey(who))
		return
	}
	store.Put(b.tx, r.accountKey(who), a, store.Options{Expires: b.tx.Now.Add(b.Retention), List: r.list(), Sort: a.Cursor()})
}

// sight tallies a sign, if it is in the sample, and brings the campaign's incident up to date.
func (b *batch) sight(sign detect.Sign, e *login.Event, at time.Time) {
	if b.Detector.CampaignWindow() == 0 {
		return
	}
	c, _ := store.Get[detect.Campaign](b.tx, campaignKey(e.App))
	s := detect.Sighting{Sign: sign, Event: e, At: at}
	if s.Weight = b.Detector.Weigh(c, s, b.DB.BatchSize() == 1); s.Weight == 0 {
		return
	}
	before := *c
	tally := change[detect.Tally](b, detect.Key{Name: "tally/" + login.Hash(e.App), Keep: keepProfile})
	if sign == detect.Try && b.Detector.UnderCampaign(c, at) {
		if inc := b.tx.Incident(c.Incident); inc != nil && inc.Status == incident.FalsePositive {
			b.Detector.Dismiss(c, tally, at)
		}
	}
	b.apply(b.Detector.Watch(c, tally, s, b.tx.Now), e)
	if *c != before {
		store.Put(b.tx, campaignKey(e.App), c, b.keep(keepProfile))
	}
	if c.Incident != before.Incident || !c.Until.Equal(before.Until) {
		store.Put(b.tx, roundKey(c.Incident), &round{e.App, c.Round, c.Since, c.Until}, b.keep(keepProfile))
	}
}

func (en *Engine) round(ctx context.Context, incidentID string) (*round, error) {
	r, found, err := store.Read[round](ctx, en.DB, roundKey(incidentID))
	if err == nil && !found {
		err = fmt.Errorf("a stuffing campaign with that id: %w", store.ErrNotFound)
	}
	return r, err
}

// CampaignUntil tells when a campaign ended or, while it runs, when it will end
// if no more tries come. It returns [store.ErrNotFound] for any other incident.
func (en *Engine) CampaignUntil(ctx context.Context, incidentID string) (time.Time, error) {
	r, err := en.round(ctx, incidentID)
	if err != nil {
		return time.Time{}, err
	}
	return r.Until, nil
}

// CampaignAccounts lists up to limit of a campaign's accounts, or all with a limit
// of 0, in the order of their last listed login. It begins after the account whose
// [CampaignAccount.Cursor] is given. It returns [store.ErrNotFound] for any other incident.
func (en *Engine) CampaignAccounts(ctx context.Context, incidentID, cursor string, limit int) ([]CampaignAccount, error) {
	r, err := en.round(ctx, incidentID)
	if err != nil {
		return nil, err
	}
	accounts, err := store.List[CampaignAccount](ctx, en.DB, store.ListQuery{List: r.list(), After: max(cursor, store.SortTime(r.Since)), Limit: limit})
	for i := range accounts {
		accounts[i].dropBefore(r.Since)
	}
	return accounts, err
}

// ResetCampaignAccount does what the gate can for an account whose password a
// campaign had: it unlearns the campaign's devices and addresses, and asks every
// device for a second factor until one is passed. It reports false for an account
// that is not on the campaign's list, or has been reset since it was last got into.
func (en *Engine) ResetCampaignAccount(tx *store.Tx, incidentID string, who login.Principal) bool {
	r, found := store.Get[round](tx, roundKey(incidentID))
	a, _ := store.Get[CampaignAccount](tx, r.accountKey(&who))
	if a.dropBefore(r.Since); !found || len(a.Logins) == 0 || !a.ResetAt.IsZero() {
		return false
	}
	en.ChangeProfile(tx, who, func(p *risk.Profile) {
		for _, l := range a.Logins {
			if l.GotIn {
				p.Disown(&login.Event{IP: l.IP, Device: l.Device})
			}
		}
		p.Doubted = true
	})
	a.ResetAt = tx.Now
	en.live(tx).putCampaignAccount(r, &who, a)
	return true
}
