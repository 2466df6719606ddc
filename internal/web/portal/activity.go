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

// entry is an attempt as its owner sees it.
type entry struct {
	*login.Event
	What, Tone, Icon string
	Unusual          bool
	Why              string // what was unusual about it
	Own              bool   // it came from this browser
}

// Alarming reports whether someone other than this browser had the password.
func (e entry) Alarming() bool { return e.Outcome == login.Success && !e.Own }

func passedFactor(e *login.Event) bool { return e.Verified() && e.MFA == login.MFAPassed }

func (v *visit) describe(e *login.Event) entry {
	d := entry{Event: e, Own: v.User.DeviceOf(e) == v.User.Session.Device}
	denied := e.Decision != nil && e.Decision.Action == login.Deny
	switch {
	case passedFactor(e):
		d.What, d.Tone, d.Icon = "Signed in with a code", "good", "check"
	case e.Verified():
		d.What, d.Tone, d.Icon = "Signed in", "good", "check"
	case e.MFA == login.MFAFailed:
		d.What, d.Tone, d.Icon = "Right password, wrong code", "bad", "alert"
	case e.Outcome == login.Success:
		d.What, d.Tone, d.Icon = "Right password, stopped for a code", "warn", "alert"
	case e.Outcome.Guess():
		d.What, d.Tone, d.Icon = "Wrong password", "warn", "key"
	case e.Outcome == login.Denied || denied:
		d.What, d.Tone, d.Icon = "Sign-in blocked", "bad", "ban"
	default:
		d.What, d.Tone, d.Icon = "Sign-in not finished", "plain", "clock"
	}
	d.Unusual = e.Decision != nil && (e.Decision.Abnormal || denied) && !passedFactor(e)
	if d.Unusual {
		d.Why = explain(e.Decision.Reasons)
		if e.Verified() && !d.Own {
			d.Tone, d.Icon = "warn", "alert"
		}
	}
	return d
}

// The gate's reasons, worded for owners: those that add points, and those that deny a
// login. The gate's own details are for operators, and can quote a stranger's input.
var (
	scoreReasons = map[string]string{
		"device": "a new device", "ip": "an unusual place or network",
		"anonymous": "a hidden location, as with a VPN", "user_agent": "a different browser", "language": "a different language",
		"referer": "a link from another site", "campaign": "an attack on this site at the time",
	}
	denyReasons = map[string]string{"locked": "your account was locked", "budget": "too many wrong passwords", "blocked": "a blocked address"}
)

func explain(reasons []login.Reason) string {
	var all []string
	for _, r := range reasons {
		words := denyReasons[r.Factor]
		if r.Points > 0 {
			words = scoreReasons[r.Factor]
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
	country = page.Country(country)
	if city != "" && country != "" {
		return login.Printable(city + ", " + country)
	}
	return cmp.Or(login.Printable(city+country), "Unknown place")
}

// attempts lists the user's attempts, newest first. It leaves out those on a deleted
// account that had the same email address.
func (v *visit) attempts(outcome login.Outcome, cursor string, limit int) ([]entry, error) {
	who := v.Accounts.Principal(v.User.Email)
	events, err := v.DB.Attempts(v.ctx, store.AttemptQuery{
		Page: store.Page{Since: v.User.CreatedAt, Cursor: cursor, Limit: limit}, Resource: who.Resource(), Outcome: outcome,
	})
	entries := make([]entry, len(events))
	for i := range events {
		entries[i] = v.describe(&events[i])
	}
	return entries, err
}

// alerts picks from the latest attempts those that the owner should look at, the
// worst first. Right passwords are queried separately, so a flood cannot hide one.
func (v *visit) alerts(latest []entry) ([]entry, error) {
	alerts := slices.Clone(latest)
	if len(latest) == historyPage {
		older, err := v.attempts(login.Success, store.AttemptCursor(latest[len(latest)-1].Event), historyPage)
		if err != nil {
			return nil, err
		}
		alerts = append(alerts, older...)
	}
	// Passing a second factor also explains that device's earlier attempts, such as a typo.
	passedAt := map[string]time.Time{}
	for _, e := range slices.Backward(alerts) {
		if passedFactor(e.Event) && e.Device != "" {
			passedAt[v.User.DeviceOf(e.Event)] = e.Time
		}
	}
	var alarming, others []entry
	for _, e := range alerts {
		abnormal := e.Unusual || (e.Outcome == login.Success && !e.Verified())
		explained := e.Own || e.Time.Before(passedAt[v.User.DeviceOf(e.Event)])
		switch {
		case !abnormal, explained, !e.Time.After(v.User.Reviewed), v.now().Sub(e.Time) > alertAge:
		case e.Alarming():
			alarming = append(alarming, e)
		default:
			others = append(others, e)
		}
	}
	return append(alarming, others...), nil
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
	e, err := v.DB.Attempt(v.ctx, login.Text(v.r.Form.Get("attempt")))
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
