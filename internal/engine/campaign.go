package engine

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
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
	Action    login.Action `json:"action,omitempty"` // empty for a log line
	// GotIn is set when the gate did not stop the login, or was not asked.
	GotIn bool `json:"got_in"`
}

// GotIn reports whether any of the account's logins got in.
func (a *CampaignAccount) GotIn() bool {
	return slices.ContainsFunc(a.Logins, func(l CampaignLogin) bool { return l.GotIn })
}

// Cursor returns the account's place in its campaign's list.
func (a *CampaignAccount) Cursor() string {
	return store.SortTime(a.Logins[len(a.Logins)-1].Time) + login.Hash(a.Resource)
}

func (a *CampaignAccount) addLogin(e *login.Event) {
	l := CampaignLogin{AttemptID: e.ID, Time: e.Time, IP: e.IP, Country: e.Country, Device: e.Device, GotIn: e.Verified()}
	if e.Decision != nil {
		l.Action = e.Decision.Action
	}
	if len(a.Logins) < maxCampaignLogins {
		a.Logins = append(a.Logins, l)
	}
	if l.GotIn {
		a.ResetAt = time.Time{} // it needs another reset
	}
}

// dropBefore removes the logins from before a time.
func (a *CampaignAccount) dropBefore(since time.Time) {
	a.Logins = slices.DeleteFunc(a.Logins, func(l CampaignLogin) bool { return l.Time.Before(since) })
}

// round is one of an application's campaigns. Accounts are added to the next round's list
// even before a campaign is detected, so entries from before Since do not belong to it.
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

func (b *batch) putCampaignAccount(r *round, who *login.Principal, a *CampaignAccount) {
	if len(a.Logins) == 0 {
		b.tx.Delete(r.accountKey(who))
		return
	}
	store.Put(b.tx, r.accountKey(who), a, store.Options{Expires: b.tx.Now.Add(b.Retention), List: r.list(), Sort: a.Cursor()})
}

func (en *Engine) round(ctx context.Context, incidentID string) (*round, error) {
	r, found, err := store.Read[round](ctx, en.parts.DB, roundKey(incidentID))
	if err == nil && !found {
		err = fmt.Errorf("a stuffing campaign with that id: %w", store.ErrNotFound)
	}
	return r, err
}

// CampaignUntil returns when a campaign ended or, while it runs, when it will end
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
	query := store.ListQuery{List: r.list(), After: max(cursor, store.SortTime(r.Since)), Limit: limit}
	accounts, err := store.List[CampaignAccount](ctx, en.parts.DB, query)
	for i := range accounts {
		accounts[i].dropBefore(r.Since)
	}
	return accounts, err
}

// ResetCampaignAccount protects an account whose password a campaign had. The gate forgets
// the campaign's devices and addresses, and asks every device for a second factor until
// one is passed. It reports false for an account that is not on the campaign's list, or
// that has been reset and not broken into since.
func (en *Engine) ResetCampaignAccount(tx *store.Tx, incidentID string, who login.Principal) bool {
	r, found := store.Get[round](tx, roundKey(incidentID))
	a, _ := store.Get[CampaignAccount](tx, r.accountKey(&who))
	a.dropBefore(r.Since)
	if !found || len(a.Logins) == 0 || !a.ResetAt.IsZero() {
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
