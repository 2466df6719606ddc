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
	Unusual          bool
	Why              string // what was unusual about it, if that can be put plainly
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
	if d.Unusual = e.Decision != nil && (e.Decision.Abnormal || e.Decision.Action == login.Deny); d.Unusual {
		d.Why = plainly(e.Decision.Reasons)
		if e.Verified() && e.MFA != login.MFAPassed && !d.Own {
			d.Tone, d.Icon = "warn", "alert"
		}
	}
	return d
}

// The gate's factors in an owner's words: those that count by their points, and
// those that refuse a login. Its own details are for operators, and can quote a stranger.
var (
	oddities = map[string]string{
		"device": "a new device", "ip": "an unusual place or network",
		"anonymous": "a hidden location, as with a VPN", "user_agent": "a different browser", "language": "a different language",
		"referer": "a link from another site", "campaign": "an attack on this site at the time",
	}
	refusals = map[string]string{"locked": "your account was locked", "budget": "too many wrong passwords", "blocked": "a blocked address"}
)

func plainly(reasons []login.Reason) string {
	var all []string
	for _, r := range reasons {
		words := refusals[r.Factor]
		if r.Points > 0 {
			words = oddities[r.Factor]
		}
		if words != "" && !slices.Contains(all, words) {
			all = append(all, words)
		}
	}
	return strings.Join(all, "; ")
}

// lastPlace reads a [risk.Device]'s place, which ends in the country's code.
func lastPlace(stored string) string {
	if i := strings.LastIndex(stored, ", "); i >= 0 {
		return place(stored[:i], stored[i+2:])
	}
	return place("", stored)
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
		abnormal := e.Unusual || e.Outcome == login.Success && !e.Verified()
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
