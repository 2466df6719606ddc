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
	// maxHits is how many accounts the incident itself names. All are listed apart from it.
	maxHits = 100
	// usualSpan is how far back an application's usual level reaches.
	usualSpan = 28 * duration.Day
)

// Tally is the recent logins of one application, and its usual level.
type Tally struct {
	Slots  []slot      `json:"slots"` // in order of time
	Usual  usual       `json:"usual"`
	Recent []attempted `json:"recent,omitempty"`
	Hits   []hit       `json:"hits,omitempty"`
	Run    campaignRun `json:"run,omitzero"` // of the latest campaign
}

// slot counts the signs of a part of the window. Its interval spans its tries.
type slot struct {
	Start    micros `json:"start"`
	interval `json:"tried,omitzero"`
	SignIns  int `json:"sign_ins,omitempty"`
	Slips    int `json:"slips,omitempty"`
	Tries    int `json:"tries,omitempty"`
	Hits     int `json:"hits,omitempty"`
}

// usual sums the slots that have grown old outside any campaign.
type usual struct {
	interval
	SignIns int `json:"sign_ins"`
	Tries   int `json:"tries"`
	// Accepted is the tries a window of a campaign that an operator called a false
	// positive. They count as usual until AcceptedUntil, by when the sums have taken them in.
	Accepted      int    `json:"accepted,omitempty"`
	AcceptedUntil micros `json:"accepted_until,omitempty"`
}

type attempted struct {
	Account string `json:"account"`
	Client  string `json:"client"`
}

type hit struct {
	At       micros `json:"at"`
	Attempt  string `json:"attempt"`
	Resource string `json:"resource"`
}

type campaignRun struct {
	interval
	Tries  int    `json:"tries"`
	Opener string `json:"opener"` // the try that raised the incident
}

// slot returns the slot that holds a time, which it adds if need be.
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
	s.Tries, s.interval = s.Tries+n, s.union(instant(when))
}

func (t *Tally) hit(e *login.Event, during bool, window micros) {
	when := at(e.Time)
	t.Hits = slices.DeleteFunc(t.Hits, func(h hit) bool { return h.Attempt == e.ID || !during && when-h.At > 2*window })
	if t.Hits = append(t.Hits, hit{when, e.ID, e.Resource()}); len(t.Hits) > maxHits {
		t.Hits = t.Hits[1:]
	}
}

// age moves the slots that no late event can reach into the usual level.
func (t *Tally) age(when, window micros) {
	for len(t.Slots) > 0 && (when-t.Slots[0].Start > window+span(Lateness) || len(t.Slots) > maxSlots) {
		s, u := t.Slots[0], &t.Usual
		if t.Slots[0].Start+window > when { // the event in hand is from an old file
			t.Slots = t.Slots[:maxSlots]
			return
		}
		if t.Slots = t.Slots[1:]; t.Run.Tries > 0 && t.Run.gap(instant(s.Start)) <= window {
			continue
		}
		if u.Last == 0 {
			u.interval = instant(s.Start)
		}
		u.SignIns, u.Tries, u.interval = u.SignIns+s.SignIns+s.Hits, u.Tries+s.Tries, u.union(instant(s.Start))
		if length := u.Last - u.First; length > span(usualSpan) {
			u.SignIns, u.Tries, u.First = u.SignIns/2, u.Tries/2, u.Last-min(length/2, span(usualSpan))
		}
	}
}

// level gives the tries of the fullest window that holds when, as a share of what
// makes a campaign, and the time at which they began.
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
				// A stray try or two, and then a pause, were not yet the campaign.
				if sum.Tries == 0 || sum.Tries <= rule.Threshold/10 && s.First-sum.Last > 2*width {
					sum.First = s.First
				}
				sum.Last = s.Last
			}
			sum.SignIns, sum.Slips, sum.Tries = sum.SignIns+s.SignIns+s.Hits, sum.Slips+s.Slips, sum.Tries+s.Tries
		}
		if l := float64(sum.Tries) / (float64(rule.Threshold) + t.Usual.explains(sum, when, rule.window())); l > level {
			level, first = l, sum.First
		}
	}
	return level, first
}

// explains gives how many tries could be the owners' own, in a window with that
// many of their sign-ins and slips. It allows three times the usual number, by
// the clock or by the sign-in, and one more for each slip: after a reset, owners
// fail on their known devices far more than on new ones.
func (u usual) explains(s slot, when, window micros) float64 {
	// A new install starts from one try in six sign-ins, worth a hundred of them.
	perSignIn := min(max(3*(float64(u.Tries)+100.0/6)/float64(u.SignIns+100), 0.1), 1)
	length := max(u.Last-u.First, window+span(Lateness))
	byClock := 3 * float64(u.Tries) * float64(window) / float64(length)
	if when < u.AcceptedUntil {
		byClock = max(byClock, 3*float64(u.Accepted))
	}
	return max(perSignIn*float64(s.SignIns), byClock) + float64(s.Slips)
}

// spread reports whether the latest tries were on many accounts. Guesses at a few
// are account_failures' to find.
func (t *Tally) spread(threshold int) bool {
	accounts := map[string]bool{}
	for _, a := range t.Recent {
		accounts[a.Account] = true
	}
	return len(accounts) >= min(threshold, recentTries/3)
}
