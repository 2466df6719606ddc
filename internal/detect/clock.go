package detect

import (
	"maps"
	"slices"
	"time"
)

// Live events are never dated later than the clock, but a record may still hold future
// times: earlier releases stored them, and a clock that is set back leaves some. The
// engine calls LimitTo on the records below when it loads them. The other records are
// lists of episodes, where one in the future does not affect those of the present.

// clockSkew is how far ahead another server on the same store may be.
const clockSkew = time.Minute

func latestValid(now time.Time) micros { return at(now.Add(clockSkew)) }

func (i *interval) limitTo(now time.Time) {
	if i.Last > latestValid(now) {
		i.First = min(i.First, at(now))
		i.Last = at(now)
	}
}

// LimitTo removes times that are ahead of the clock. They would keep an address from
// counting as known, and make a usual country or device look new.
func (h *History) LimitTo(now time.Time) {
	latest := latestValid(now)
	for i := range h.Clients {
		h.Clients[i].limitTo(now)
	}
	h.Visits = slices.DeleteFunc(h.Visits, func(v visit) bool { return v.Last > latest })
	for _, seen := range []*seenValues{&h.Devices, &h.Countries} {
		if seen.Earliest > latest {
			*seen = seenValues{}
		}
	}
}

// LimitTo removes times that are ahead of the clock. They would make every guess from
// the address look like a mistype, so that it is never blocked.
func (a *Address) LimitTo(now time.Time) {
	latest := latestValid(now)
	if a.LastMistype > latest {
		a.LastMistype = at(now)
	}
	a.Guesses = slices.DeleteFunc(a.Guesses, func(t micros) bool { return t > latest })
	maps.DeleteFunc(a.GuessedAccounts, func(_ string, t micros) bool { return t > latest })
	maps.DeleteFunc(a.OwnerFailures, func(_ string, f ownerFailures) bool { return f.Slot > latest })
	if a.AllOwnerFailures.Slot > latest {
		a.AllOwnerFailures = ownerFailures{}
	}
}

// LimitTo removes guesses that are ahead of the clock. They would crowd out those of the present.
func (g *Guessing) LimitTo(now time.Time) {
	latest := latestValid(now)
	g.Guesses = slices.DeleteFunc(g.Guesses, func(g guess) bool { return g.At > latest })
}

// LimitTo moves sign-ins that are ahead of the clock back. Their clients would count as strangers.
func (w *Owners) LimitTo(now time.Time) {
	for i := range w.Clients {
		if w.Clients[i].First > latestValid(now) {
			w.Clients[i].interval = interval{at(now) - span(clockSkew), endOfDay(at(now))}
		}
	}
}

// LimitTo removes times that are ahead of the clock. They would crowd out the present
// slots, and wear away the usual level.
func (t *Tally) LimitTo(now time.Time) {
	latest := latestValid(now)
	t.Slots = slices.DeleteFunc(t.Slots, func(s slot) bool { return s.Start > latest })
	t.Hits = slices.DeleteFunc(t.Hits, func(h hit) bool { return h.At > latest })
	if t.Usual.Last > latest {
		t.Usual = usual{}
	}
	if t.Latest.First > latest {
		t.Latest = campaignTries{}
	}
	t.Latest.limitTo(now)
}

// EndFutureCampaign ends a campaign that events dated in the future began or prolonged,
// and reports whether c was one. Otherwise it could tighten the gate for years.
func (d *Detector) EndFutureCampaign(c *Campaign, now time.Time) bool {
	if !c.Until.After(now.Add(2*d.CampaignWindow() + clockSkew)) {
		return false
	}
	c.Until = now
	if c.Since.After(now) {
		c.Since = now
	}
	return true
}
