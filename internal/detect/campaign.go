package detect

import (
	"fmt"
	"hash/fnv"
	"math/bits"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// StuffingCampaign is the id of the rule for a distributed attack on one application.
const StuffingCampaign = "stuffing_campaign"

// stuffingCampaign has no Observe, because it counts what the gate has learned about
// each login, and the gate acts on its state. The engine calls [Detector.Watch].
func stuffingCampaign() *Rule {
	return &Rule{
		ID:       StuffingCampaign,
		Title:    "Credential stuffing from many addresses",
		Advice:   "Force a reset of the accounts whose password was right. Blocking does not help: each address is used once.",
		Subject:  SubjectApplication,
		Settings: Settings{Enabled: true, Severity: incident.High, Notify: true, Window: 15 * time.Minute, Threshold: 30},
	}
}

func (d *Detector) campaignRule() *Rule { return d.rules.Get(StuffingCampaign) }

// Campaign is the latest stuffing campaign against one application. Every login
// reads it, so it changes at most a few times a minute.
type Campaign struct {
	// Round counts the application's campaigns.
	Round    int       `json:"round"`
	Incident string    `json:"incident,omitempty"`
	Since    time.Time `json:"since,omitzero"`
	Until    time.Time `json:"until,omitzero"`
	// Only one in 2^OwnerShift of the owners' logins, and one in 2^StrangerShift of
	// the others, is tallied in the slot that begins at Paced and in the next.
	Paced         micros `json:"paced,omitempty"`
	OwnerShift    int    `json:"owner_shift,omitempty"`
	StrangerShift int    `json:"stranger_shift,omitempty"`
}

// Sign is what one login says about a campaign.
type Sign int

// The signs. A stranger has neither a device nor an address of the account's.
const (
	SignIn  Sign = iota // the right password, from the owner
	Slip                // a failure that is not a stranger's
	Try                 // a stranger's failure, at an address that has tried few other names
	Hit                 // a stranger's right password
	Excused             // a Try was followed by the right password, so it was a Slip
	Cleared             // a Hit was followed by a second factor
)

// Sighting is a sign, and the login that gave it.
type Sighting struct {
	Sign  Sign
	Event *login.Event
	At    time.Time // the event's time, or for [Excused] the try's
	// Weight is how many logins it stands for.
	Weight int
}

// The logins of one slot that are tallied one by one. Past that a sample stands
// for them, so that a busy site's logins do not all write one record.
const ownersPerSlot, strangersPerSlot = 16, 128

// CampaignWindow is the window of stuffing_campaign, or zero when the rule is off.
func (d *Detector) CampaignWindow() time.Duration {
	if !d.campaignRule().Enabled {
		return 0
	}
	return d.campaignRule().Window
}

// UnderCampaign reports whether the campaign is running at a time.
func (d *Detector) UnderCampaign(c *Campaign, when time.Time) bool {
	return d.campaignRule().Enabled && !when.Before(c.Since) && when.Before(c.Until)
}

// RoundAt gives the campaign that a login belongs to: the latest, or the one to come.
func (c *Campaign) RoundAt(when time.Time) int {
	if when.Before(c.Until) {
		return c.Round
	}
	return c.Round + 1
}

// Weigh gives how many logins a sighting stands for, or 0 if it is not to be
// tallied. The same events are chosen in every run. Strangers' logins are left
// out only where crowded says that the store cannot take them all.
func (d *Detector) Weigh(c *Campaign, s Sighting, crowded bool) int {
	if d.campaignRule().skipsAccount(s.Event) {
		return 0
	}
	width, shift := d.slotWidth(), c.OwnerShift
	if s.Sign >= Try {
		if shift = c.StrangerShift; !crowded {
			return 1
		}
	}
	if t := at(s.Event.Time); shift == 0 || t < c.Paced || t >= c.Paced+2*width {
		return 1
	}
	h := fnv.New64a()
	h.Write([]byte(login.Hash(s.Event.Key(), clientOf(s.Event), s.At.Format(time.RFC3339Nano))))
	if h.Sum64()>>32&(1<<shift-1) != 0 {
		return 0
	}
	return 1 << shift
}

func (d *Detector) slotWidth() micros { return max(d.campaignRule().window()/slotsPerWindow, 1) }

// Watch is stuffing_campaign. It may change both records. now is the present, by
// which it tells a campaign that is running from one in an old file.
func (d *Detector) Watch(c *Campaign, t *Tally, s Sighting, now time.Time) []Finding {
	rule, when, width := d.campaignRule(), at(s.At), d.slotWidth()
	slot := t.slot(when, width)
	during := c.Incident != "" && when >= t.Run.First-width && s.At.Before(c.Until)
	switch s.Sign {
	case SignIn:
		slot.SignIns += s.Weight
	case Slip:
		slot.Slips += s.Weight
	case Try:
		slot.try(when, s.Weight)
		t.Recent = append(t.Recent[max(len(t.Recent)-recentTries+1, 0):], attempted{s.Event.Key()[:8], clientOf(s.Event)})
		if during {
			t.Run.Tries, t.Run.interval = t.Run.Tries+s.Weight, t.Run.union(instant(when))
		}
	case Excused:
		n := min(s.Weight, slot.Tries)
		if slot.Tries, slot.Slips = slot.Tries-n, slot.Slips+n; during {
			t.Run.Tries -= n
		}
	case Hit:
		slot.Hits += s.Weight
		t.hit(s.Event, during, rule.window())
	case Cleared:
		t.Hits = slices.DeleteFunc(t.Hits, func(h hit) bool { return h.Attempt == s.Event.ID })
	}
	c.pace(t, when, width)
	if s.Sign == Try {
		during = d.judgeCampaign(c, t, s.Event, during, now)
	}
	t.age(when, rule.window())
	if !during || s.Sign < Try {
		return nil
	}
	return []Finding{t.finding(rule, c.Incident)}
}

// judgeCampaign begins or prolongs a campaign, and reports whether e is part of one.
func (d *Detector) judgeCampaign(c *Campaign, t *Tally, e *login.Event, during bool, now time.Time) bool {
	rule, when, width := d.campaignRule(), at(e.Time), d.slotWidth()
	until := (when - when%width + width + rule.window()).time()
	// A try just before a campaign's first, read late, is of that campaign too.
	if !during && c.Incident != "" && when < t.Run.First && t.Run.First-when <= rule.window() {
		t.Run.Tries, t.Run.First = t.Run.Tries+1, when
		return true
	}
	level, first := t.level(rule, when, width)
	if during {
		// Half the level that begins a campaign keeps it going, so a lull makes no second incident.
		if level >= 0.5 && until.After(c.Until) {
			c.Until = until
		}
		return true
	}
	if level < 1 || !t.spread(rule.Threshold) || d.UnderCampaign(c, now) && e.Time.Before(c.Since) {
		return false
	}
	t.Run = campaignRun{interval: interval{first, when}, Opener: e.ID}
	for _, s := range t.Slots {
		if s.Tries > 0 && s.Last >= first && s.First <= when+rule.window() {
			t.Run.Tries, t.Run.Last = t.Run.Tries+s.Tries, max(t.Run.Last, s.Last)
		}
	}
	since := first - 2*width // a hit can come before the first failure
	t.Hits = slices.DeleteFunc(t.Hits, func(h hit) bool { return h.At < since })
	c.Round, c.Incident = c.Round+1, incident.NewID(rule.ID, e.ID, e.Time)
	c.Since, c.Until = since.time(), until
	return true
}

// pace sets the sampling from the slot that holds when, and the one before.
func (c *Campaign) pace(t *Tally, when, width micros) {
	start := when - when%width
	var owners, strangers int
	for _, s := range t.Slots {
		if s.Start == start || s.Start == start-width {
			owners, strangers = max(owners, s.SignIns+s.Slips), max(strangers, s.Tries+s.Hits)
		}
	}
	owners, strangers = bits.Len(uint(owners/ownersPerSlot)), bits.Len(uint(strangers/strangersPerSlot))
	if owners+strangers > 0 {
		c.Paced, c.OwnerShift, c.StrangerShift = start, owners, strangers
	}
}

// Dismiss ends a campaign that an operator has called a false positive, and takes
// its level for the application's usual one.
func (d *Detector) Dismiss(c *Campaign, t *Tally, when time.Time) {
	c.Until = when
	windows := float64(max(t.Run.Last-t.Run.First, d.slotWidth())) / float64(d.campaignRule().window())
	t.Usual.Accepted, t.Usual.AcceptedUntil = int(float64(t.Run.Tries)/windows), at(when)+span(usualSpan)
}

func (t *Tally) finding(rule *Rule, id string) Finding {
	f := Finding{Rule: rule, IncidentID: id, AttemptID: t.Run.Opener, Count: t.Run.Tries, First: t.Run.First.time(), Last: t.Run.Last.time()}
	for _, a := range slices.Backward(t.Recent) {
		if len(f.Addresses) < maxLabels && !slices.Contains(f.Addresses, a.Client) {
			f.Addresses = append(f.Addresses, a.Client)
		}
	}
	for _, h := range t.Hits {
		if !slices.Contains(f.Users, h.Resource) {
			f.Users = append(f.Users, h.Resource)
		}
	}
	right := "No password has been right."
	switch n := len(f.Users); {
	case len(t.Hits) == maxHits:
		right = fmt.Sprintf("The password was right for %d or more accounts.", n)
	case n == 1:
		right = "The password was right for 1 account."
	case n > 1:
		right = fmt.Sprintf("The password was right for %d accounts.", n)
	}
	f.Summary = fmt.Sprintf("%d failed sign-ins from many addresses and devices that their accounts had never used. %s", f.Count, right)
	return f
}
