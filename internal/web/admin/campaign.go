package admin

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/store"
)

const campaignRule = "stuffing_campaign"

// campaign is what the page of a stuffing campaign adds to that of an incident.
type campaign struct {
	Accounts []engine.CampaignAccount
	Next     string
	// Until is in the future while the campaign runs.
	Until time.Time
	// Portal is set when the accounts are the portal's, whose passwords are kept here.
	Portal bool
	// Waiting is set when there may be accounts that have not been reset.
	Waiting bool
}

func (q *request) campaign(inc *incident.Incident) (*campaign, error) {
	accounts, accountsErr := q.Engine.CampaignAccounts(q.ctx, inc.ID, q.field("cursor"), pageRows+1)
	until, err := q.Engine.CampaignUntil(q.ctx, inc.ID)
	if err := errors.Join(accountsErr, err); err != nil && !errors.Is(err, store.ErrNotFound) {
		return nil, err
	}
	c := &campaign{Accounts: accounts, Until: until, Portal: inc.Source == q.Accounts.App}
	if len(accounts) > pageRows {
		c.Accounts, c.Next, c.Waiting = accounts[:pageRows], accounts[pageRows-1].Cursor(), true
	}
	for _, a := range accounts {
		c.Waiting = c.Waiting || a.ResetAt.IsZero()
	}
	return c, nil
}

// runningCampaigns queries by rule, so that newer incidents cannot hide a campaign
// and resolving its incident does not make it look finished.
func (q *request) runningCampaigns() (running []incident.Incident, err error) {
	latest, err := q.DB.Incidents(q.ctx, store.IncidentQuery{Rule: campaignRule, Page: store.Page{Limit: 20}})
	for _, inc := range latest {
		until, err := q.Engine.CampaignUntil(q.ctx, inc.ID)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return nil, err
		}
		if until.After(q.DB.Now()) && inc.Status != incident.FalsePositive {
			running = append(running, inc)
		}
	}
	return running, err
}

// exportCampaign returns the accounts as CSV, for an application that keeps its own passwords.
func (q *request) exportCampaign() error {
	accounts, err := q.Engine.CampaignAccounts(q.ctx, login.Text(q.r.PathValue("id")), "", 0)
	if err != nil {
		return err
	}
	rows := [][]string{{"app", "user", "got_in", "first_tried", "ip", "country", "reset"}}
	for _, a := range accounts {
		first := a.Logins[0]
		rows = append(rows, report.Cells(
			a.App, a.User, strconv.FormatBool(a.GotIn()), first.Time.Format(time.RFC3339), first.IP.String(), first.Country,
			strconv.FormatBool(!a.ResetAt.IsZero()),
		))
	}
	_ = q.download("accounts.csv").WriteAll(rows) // fails only when the client has gone
	return nil
}

// resetCampaign forces the reset of each account whose password the campaign had.
// If it is interrupted, running it again resets the remaining accounts.
func (q *request) resetCampaign() error {
	inc, err := q.findIncident()
	if err != nil {
		return err
	}
	accounts, err := q.Engine.CampaignAccounts(q.ctx, inc.ID, "", 0)
	if err != nil {
		return err
	}
	reset := 0
	for _, a := range accounts {
		if !a.ResetAt.IsZero() {
			continue
		}
		if err = q.resetAccount(inc.ID, a); err != nil {
			break
		}
		reset++
	}
	count := fmt.Sprintf("%d of %d accounts", reset, len(accounts))
	if reset > 0 {
		q.recordAccessChange("force reset", inc.ID, count)
	}
	if err != nil {
		return err
	}
	return q.finish("good", "forced the reset of "+count)
}

func (q *request) resetAccount(incidentID string, a engine.CampaignAccount) error {
	// The password goes first, so that an account never shows as reset while it still works.
	if a.App == q.Accounts.App {
		// Nobody can sign in to a disabled or deleted account, so those errors are ignored.
		_, err := q.Portal.ForceReset(q.ctx, a.User)
		if _, refused := errors.AsType[account.Refusal](err); err != nil && !refused && !errors.Is(err, store.ErrNotFound) {
			return err
		}
	}
	return q.DB.Update(q.ctx, func(tx *store.Tx) error {
		q.Engine.ResetCampaignAccount(tx, incidentID, login.Principal{App: a.App, User: a.User})
		return nil
	})
}
