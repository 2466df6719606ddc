package portal

import (
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/risk"
)

const (
	shownAlerts  = 3
	shownEntries = 6
	fewCodes     = 3
)

// overview is the account page.
type overview struct {
	Grade       grade
	LockedUntil time.Time // zero when the account is not locked
	Alerts      []entry
	MoreAlerts  int
	LatestAlert time.Time
	Entries     []entry
	Devices     []risk.Device
}

// grade sums up how well an account is protected.
type grade struct {
	Letter, Word, Tone string
	Checks             []check
}

// check is one condition that the grade depends on. Fix names the button that resolves it.
type check struct {
	Passed    bool
	Text, Fix string
	weight    int
}

var grades = []grade{
	{Letter: "A", Word: "Well protected", Tone: "good"},
	{Letter: "B", Word: "Good, with room to improve", Tone: "info"},
	{Letter: "C", Word: "Could be safer", Tone: "warn"},
	{Letter: "D", Word: "Needs your attention", Tone: "bad"},
}

func gradeOf(u *account.User, alerts []entry) grade {
	var checks []check
	add := func(passed bool, weight int, fix, good, bad string) {
		text := bad
		if passed {
			text = good
		}
		checks = append(checks, check{passed, text, fix, weight})
	}
	add(!slices.ContainsFunc(alerts, entry.Alarming), 0, "",
		"No sign that anyone else has your password", "Your password was used somewhere unusual: see the alerts")
	add(u.HasTOTP(), 2, "totp", "Two-step sign-in is on", "Turn on two-step sign-in, so a stolen password is not enough")
	add(u.Verified, 1, "confirm", "Your email address is confirmed", "Confirm your email address, so you can always get back in")
	if u.HasTOTP() {
		add(len(u.TOTP.Recovery) >= fewCodes, 1, "recovery", "You have recovery codes to spare", "You are running out of recovery codes")
	}
	lost := 0
	for _, c := range checks {
		if !c.Passed {
			lost += c.weight
		}
	}
	// D is reserved for a password that may be stolen.
	g := grades[min(lost, len(grades)-2)]
	if !checks[0].Passed {
		g = grades[len(grades)-1]
	}
	g.Checks = checks
	return g
}

func (v *visit) showAccount() error {
	standing, err := v.Gate.Standing(v.ctx, v.Accounts.Principal(v.User.Email))
	if err != nil {
		return err
	}
	entries, err := v.attempts("", "", historyPage)
	if err != nil {
		return err
	}
	alerts, err := v.alerts(entries)
	if err != nil {
		return err
	}
	o := overview{
		Grade: gradeOf(v.User.User, alerts), Alerts: alerts[:min(len(alerts), shownAlerts)], MoreAlerts: max(len(alerts)-shownAlerts, 0),
		Entries: entries[:min(len(entries), shownEntries)], Devices: standing.Devices,
	}
	if len(alerts) > 0 {
		o.LatestAlert = slices.MaxFunc(alerts, func(a, b entry) int { return a.Time.Compare(b.Time) }).Time
	}
	if standing.LockedUntil.After(v.now()) {
		o.LockedUntil = standing.LockedUntil
	}
	slices.SortStableFunc(o.Devices, func(a, b risk.Device) int { return b.Last.Compare(a.Last) })
	return v.render("account", o)
}
