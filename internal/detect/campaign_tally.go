package detect

import (
	"cmp"
	"slices"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	slotsPerWindow = 15
	maxSlots       = 90
	recentTries    = 32
	// maxHits is how many accounts the incident itself names. The full list is stored separately.
	maxHits = 100
	// usualSpan is how far back an application's usual level reaches.
	usualSpan = 28 * duration.Day
)

// Tally is the record of one application's recent logins, and of its usual level of tries.
type Tally struct {
	Slots  []slot        `json:"slots"` // in order of time
	Usual  usual         `json:"usual"`
	Recent []recentTry   `json:"recent,omitempty"`
	Hits   []hit         `json:"hits,omitempty"`
	Latest campaignTries `json:"run,omitzero"` // the tries of the latest campaign
}

// slot counts the signs in one fifteenth of the window. Its interval spans its tries.
type slot struct {
	Start    micros `json:"start"`
	interval `json:"tried,omitzero"`
	SignIns  int `json:"sign_ins,omitempty"`
	Slips    int `json:"slips,omitempty"`
	Tries    int `json:"tries,omitempty"`
	Hits     int `json:"hits,omitempty"`
}

// usual sums the old slots that were not part of a campaign.
type usual struct {
	interval
	SignIns int `json:"sign_ins"`
	Tries   int `json:"tries"`
	// Accepted is the tries per window of a campaign that an operator called a false
	// positive. That many count as usual until AcceptedUntil, by when the sums include them.
	Accepted      int    `json:"accepted,omitempty"`
	AcceptedUntil micros `json:"accepted_until,omitempty"`
}

type recentTry struct {
	Account string `json:"account"`
	Client  string `json:"client"`
}

type hit struct {
	At       micros `json:"at"`
	Attempt  string `json:"attempt"`
	Resource string `json:"resource"`
}

type campaignTries struct {
	interval
	Tries    int    `json:"tries"`
	Evidence string `json:"opener"` // the try that raised the incident
}

// slot returns the slot that contains a time, and adds it if it is missing.
func (t *Tally) slot(when, width micros) *slot {
	start := when - when%width
	i, found := slices.BinarySearchFunc(t.Slots, start, func(s slot, start micros) int { return cmp.Compare(s.Start, start) })
	if !found {
		t.Slots = slices.Insert(t.Slots, i, slot{Start: start})
	}
	return &t.Slots[i]
}

func (s *slot) try(when micros, n int) {
	if s.Tries == 0 {
		s.interval = instant(when)
	}
	s.Tries += n
	s.interval = s.union(instant(when))
}

func (t *Tally) hit(e *login.Event, during bool, window micros) {
	when := at(e.Time)
	t.Hits = slices.DeleteFunc(t.Hits, func(h hit) bool { return h.Attempt == e.ID || (!during && when-h.At > 2*window) })
	t.Hits = lastN(append(t.Hits, hit{when, e.ID, e.Resource()}), maxHits)
}

// age moves the slots that no late event can reach into the usual level.
func (t *Tally) age(when, window micros) {
	for len(t.Slots) > 0 && (when-t.Slots[0].Start > window+span(Lateness) || len(t.Slots) > maxSlots) {
		s, u := t.Slots[0], &t.Usual
		if s.Start+window > when { // the current event is from an old file
			t.Slots = t.Slots[:maxSlots]
			return
		}
		t.Slots = t.Slots[1:]
		if t.Latest.Tries > 0 && t.Latest.gap(instant(s.Start)) <= window {
			continue
		}
		if u.Last == 0 {
			u.interval = instant(s.Start)
		}
		u.SignIns += s.SignIns + s.Hits
		u.Tries += s.Tries
		u.interval = u.union(instant(s.Start))
		if length := u.Last - u.First; length > span(usualSpan) {
			u.SignIns /= 2
			u.Tries /= 2
			u.First = u.Last - min(length/2, span(usualSpan))
		}
	}
}

// level returns the tries in the busiest window that contains when, as a fraction of
// the number that starts a campaign, and the time of the first of them.
func (t *Tally) level(rule *Rule, when, width micros) (level float64, first micros) {
	for _, end := range t.Slots {
		if end.Start+width <= when || end.Start >= when+rule.window()-width {
			continue
		}
		var sum slot
		for _, s := range t.Slots {
			if s.Start > end.Start || s.Start <= end.Start-rule.window() {
				continue
			}
			if s.Tries > 0 {
				// A few stray tries that are followed by a pause are not the start of the campaign.
				if sum.Tries == 0 || (sum.Tries <= rule.Threshold/10 && s.First-sum.Last > 2*width) {
					sum.First = s.First
				}
				sum.Last = s.Last
			}
			sum.SignIns += s.SignIns + s.Hits
			sum.Slips += s.Slips
			sum.Tries += s.Tries
		}
		needed := float64(rule.Threshold) + t.Usual.expectedTries(sum, when, rule.window())
		if l := float64(sum.Tries) / needed; l > level {
			level, first = l, sum.First
		}
	}
	return level, first
}

// expectedTries returns how many tries could be the owners' own, in a window with that
// many of their sign-ins and slips. It allows three times the usual number, per
// unit of time or per sign-in, and one more for each slip: after a password reset,
// owners fail on their known devices far more than on new ones.
func (u usual) expectedTries(s slot, when, window micros) float64 {
	// A new install assumes one try per six sign-ins, with the weight of 100 sign-ins.
	perSignIn := min(max(3*(float64(u.Tries)+100.0/6)/float64(u.SignIns+100), 0.1), 1)
	length := max(u.Last-u.First, window+span(Lateness))
	byClock := 3 * float64(u.Tries) * float64(window) / float64(length)
	if when < u.AcceptedUntil {
		byClock = max(byClock, 3*float64(u.Accepted))
	}
	return max(perSignIn*float64(s.SignIns), byClock) + float64(s.Slips)
}

// spread reports whether the latest tries were on many accounts. Guesses at only a
// few are left to account_failures.
func (t *Tally) spread(threshold int) bool {
	accounts := map[string]bool{}
	for _, a := range t.Recent {
		accounts[a.Account] = true
	}
	return len(accounts) >= min(threshold, recentTries/3)
}
