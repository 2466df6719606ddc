package portal

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/web/page"
)

const (
	historyPage = 50
	// alertAge is how long an alert stays if nobody answers it.
	alertAge = 30 * duration.Day
)

// entry is an attempt in its owner's words.
type entry struct {
	*login.Event
	What, Tone, Icon string
	Why              string // what was unusual about it
	Own              bool   // it came from this browser
}

// Alarming reports whether someone other than this browser had the password.
func (e entry) Alarming() bool { return e.Outcome == login.Success && !e.Own }

func (v *visit) describe(e *login.Event) entry {
	d := entry{Event: e, Own: e.Device == v.User.Session.Device}
	switch {
	case e.Verified() && e.MFA == login.MFAPassed:
		d.What, d.Tone, d.Icon = "Signed in with a code", "good", "check"
	case e.Verified():
		d.What, d.Tone, d.Icon = "Signed in", "good", "check"
	case e.MFA == login.MFAFailed:
		d.What, d.Tone, d.Icon = "Right password, wrong code", "bad", "alert"
	case e.Outcome == login.Success:
		d.What, d.Tone, d.Icon = "Right password, stopped for a code", "warn", "alert"
	case e.Outcome.Guess():
		d.What, d.Tone, d.Icon = "Wrong password", "warn", "key"
	case e.Outcome == login.Denied || e.Decision != nil && e.Decision.Action == login.Deny:
		d.What, d.Tone, d.Icon = "Sign-in blocked", "bad", "ban"
	default:
		d.What, d.Tone, d.Icon = "Sign-in not finished", "plain", "clock"
	}
	if e.Decision != nil && (e.Decision.Abnormal || e.Decision.Action == login.Deny) {
		var details []string
		for _, r := range e.Decision.Reasons {
			if r.Points > 0 || r.Factor == "locked" || r.Factor == "budget" || r.Factor == "blocked" {
				details = append(details, r.Detail)
			}
		}
		d.Why = strings.Join(details, "; ")
	}
	return d
}

func place(city, country string) string {
	if country = page.Country(country); city != "" && country != "" {
		return login.Printable(city + ", " + country)
	}
	return cmp.Or(login.Printable(city+country), "Unknown place")
}

// attempts lists the user's, newest first. Those on an earlier account with the
// same address are not theirs.
func (v *visit) attempts(outcome login.Outcome, cursor string, limit int) ([]entry, error) {
	who := v.Accounts.Principal(v.User.Email)
	events, err := v.Accounts.Engine.DB.Attempts(v.ctx, store.AttemptQuery{
		Page: store.Page{Since: v.User.CreatedAt, Cursor: cursor, Limit: limit}, Resource: who.Resource(), Outcome: outcome,
	})
	entries := make([]entry, len(events))
	for i := range events {
		entries[i] = v.describe(&events[i])
	}
	return entries, err
}

// alerts picks from the latest attempts those that the owner should look at, the
// worst first. Right passwords are read apart, so a flood cannot bury one.
func (v *visit) alerts(latest []entry) ([]entry, error) {
	alerts := slices.Clone(latest)
	if len(latest) == historyPage {
		older, err := v.attempts(login.Success, store.AttemptCursor(latest[len(latest)-1].Event), historyPage)
		if err != nil {
			return nil, err
		}
		alerts = append(alerts, older...)
	}
	alerts = slices.DeleteFunc(alerts, func(e entry) bool {
		abnormal := e.Why != "" || e.Outcome == login.Success && !e.Verified()
		return !abnormal || e.Own || !e.Time.After(v.User.Reviewed) || v.now().Sub(e.Time) > alertAge
	})
	slices.SortStableFunc(alerts, func(a, b entry) int {
		if a.Alarming() == b.Alarming() {
			return 0
		} else if a.Alarming() {
			return -1
		}
		return 1
	})
	return alerts, nil
}

func (v *visit) showHistory() error {
	entries, err := v.attempts("", login.Text(v.r.Form.Get("before")), historyPage+1)
	if err != nil {
		return err
	}
	older := ""
	if len(entries) > historyPage {
		entries = entries[:historyPage]
		older = store.AttemptCursor(entries[historyPage-1].Event)
	}
	return v.render("history", struct {
		Entries []entry
		Older   string
	}{entries, older})
}

func (v *visit) review() error {
	upTo, _ := time.Parse(time.RFC3339Nano, v.field("up_to")) // the zero time changes nothing
	if err := v.Accounts.Review(v.ctx, v.User.Login, upTo); err != nil {
		return err
	}
	return v.redirect("/account")
}

func (v *visit) showDisown() error {
	e, err := v.Accounts.Engine.DB.Attempt(v.ctx, login.Text(v.r.Form.Get("attempt")))
	if err != nil {
		return err
	}
	if who := v.Accounts.Principal(v.User.Email); e.Key() != who.Key() {
		return store.ErrNotFound
	}
	return v.render("disown", v.describe(&e))
}

func (v *visit) disown() error {
	if err := v.Accounts.Disown(v.ctx, v.User.Login, login.Text(v.r.Form.Get("attempt"))); err != nil {
		return err
	}
	v.Log.Warn("a user says that a sign-in was not theirs", "user", v.User.Email, "attempt", v.r.Form.Get("attempt"))
	return v.redirect("/account/password")
}
