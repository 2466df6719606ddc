package detect

import (
	"fmt"
	"hash/fnv"
	"math/bits"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// StuffingCampaign is the id of the rule for a distributed attack on one application.
const StuffingCampaign = "stuffing_campaign"

// stuffingCampaign has no Observe, because it counts what the gate has learned about
// each login, and the gate acts on its state. The engine calls [Detector.ObserveCampaign].
func stuffingCampaign() *Rule {
	return &Rule{
		ID:       StuffingCampaign,
		Title:    "Credential stuffing from many addresses",
		Advice:   "Force a reset of the accounts whose password was right. Blocking does not help: each address is used once.",
		Subject:  SubjectApplication,
		Verdict:  cases.Attack,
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
	// The sampling rate for the slot that begins at Paced, and for the next: one in
	// 2^OwnerShift of the owners' logins is counted, and one in 2^StrangerShift of the rest.
	Paced         micros `json:"paced,omitempty"`
	OwnerShift    int    `json:"owner_shift,omitempty"`
	StrangerShift int    `json:"stranger_shift,omitempty"`
}

// Sign is what one login says about a campaign.
type Sign int

// The signs. A stranger is a login whose device and IP address are both unknown to the account.
const (
	SignIn  Sign = iota // the right password, from the owner
	Slip                // a failure that is not a stranger's
	Try                 // a stranger's failure, at an address that has tried few other names
	Hit                 // a stranger's right password
	Excused             // a Try was followed by the right password, so it was a Slip
	Cleared             // a Hit was followed by a second factor
)

// Sighting is a login and its sign.
type Sighting struct {
	Sign  Sign
	Event *login.Event
	At    time.Time // the event's time, or for [Excused] the try's
	// Weight is how many logins it stands for.
	Weight int
}

// Up to this many logins in a slot are counted one by one. Beyond that they are
// sampled, so that a busy site's logins do not all write one record.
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

// RoundAt returns the campaign that a login belongs to: the latest, or the one to come.
func (c *Campaign) RoundAt(when time.Time) int {
	if when.Before(c.Until) {
		return c.Round
	}
	return c.Round + 1
}

// Weigh returns how many logins a sighting stands for, or 0 if it is not in the
// sample. The choice depends only on the event, so it is repeatable. Strangers' logins
// are sampled only if slowStore says that the store cannot keep up with them all.
func (d *Detector) Weigh(c *Campaign, s Sighting, slowStore bool) int {
	if d.campaignRule().skipsAccount(s.Event) {
		return 0
	}
	width, shift := d.slotWidth(), c.OwnerShift
	if s.Sign >= Try {
		if !slowStore {
			return 1
		}
		shift = c.StrangerShift
	}
	t := at(s.Event.Time)
	if shift == 0 || t < c.Paced || t >= c.Paced+2*width {
		return 1
	}
	h := fnv.New64a()
	h.Write([]byte(login.Hash(s.Event.Key(), clientOf(s.Event), s.At.Format(time.RFC3339Nano))))
	if (h.Sum64()>>32)%(1<<shift) != 0 {
		return 0
	}
	return 1 << shift
}

func (d *Detector) slotWidth() micros { return max(d.campaignRule().window()/slotsPerWindow, 1) }

// ObserveCampaign counts a sighting for stuffing_campaign, and may change both records. It uses
// now to distinguish a campaign that is running from one in an old file.
func (d *Detector) ObserveCampaign(c *Campaign, t *Tally, s Sighting, now time.Time) []Finding {
	rule := d.campaignRule()
	when, width := at(s.At), d.slotWidth()
	slot := t.slot(when, width)
	during := c.Incident != "" && when >= t.Latest.First-width && s.At.Before(c.Until)
	switch s.Sign {
	case SignIn:
		slot.SignIns += s.Weight
	case Slip:
		slot.Slips += s.Weight
	case Try:
		slot.try(when, s.Weight)
		t.Recent = append(lastN(t.Recent, recentTries-1), recentTry{s.Event.Key()[:8], clientOf(s.Event)})
		if during {
			t.Latest.Tries += s.Weight
			t.Latest.interval = t.Latest.union(instant(when))
		}
	case Excused:
		n := min(s.Weight, slot.Tries)
		slot.Tries -= n
		slot.Slips += n
		if during {
			t.Latest.Tries -= n
		}
	case Hit:
		slot.Hits += s.Weight
		t.hit(s.Event, during, rule.window())
	case Cleared:
		t.Hits = slices.DeleteFunc(t.Hits, func(h hit) bool { return h.Attempt == s.Event.ID })
	}
	c.setSampling(t, when, width)
	if s.Sign == Try {
		during = d.judgeCampaign(c, t, s.Event, during, now)
	}
	t.age(when, rule.window())
	if !during || s.Sign < Try {
		return nil
	}
	return []Finding{t.finding(rule, c.Incident)}
}

// judgeCampaign starts or extends a campaign, and reports whether e is part of one.
func (d *Detector) judgeCampaign(c *Campaign, t *Tally, e *login.Event, during bool, now time.Time) bool {
	rule := d.campaignRule()
	when, width := at(e.Time), d.slotWidth()
	until := (when - when%width + width + rule.window()).time()
	// A try that is read late, and came just before a campaign's first, belongs to that campaign.
	if !during && c.Incident != "" && when < t.Latest.First && t.Latest.First-when <= rule.window() {
		t.Latest.Tries++
		t.Latest.First = when
		return true
	}
	level, first := t.level(rule, when, width)
	if during {
		// Half the level that starts a campaign keeps it going, so that a lull does not cause a second incident.
		if level >= 0.5 && until.After(c.Until) {
			c.Until = until
		}
		return true
	}
	fromOldFile := d.UnderCampaign(c, now) && e.Time.Before(c.Since)
	if level < 1 || !t.spread(rule.Threshold) || fromOldFile {
		return false
	}
	t.Latest = campaignTries{interval: interval{first, when}, Evidence: e.ID}
	for _, s := range t.Slots {
		if s.Tries > 0 && s.Last >= first && s.First <= when+rule.window() {
			t.Latest.Tries += s.Tries
			t.Latest.Last = max(t.Latest.Last, s.Last)
		}
	}
	since := first - 2*width // a hit can come before the first failure
	t.Hits = slices.DeleteFunc(t.Hits, func(h hit) bool { return h.At < since })
	c.Round++
	c.Incident = incident.NewID(rule.ID, e.ID, e.Time)
	c.Since, c.Until = since.time(), until
	return true
}

// setSampling sets the sampling rate from the slot that contains when, and the one before.
func (c *Campaign) setSampling(t *Tally, when, width micros) {
	start := when - when%width
	var owners, strangers int
	for _, s := range t.Slots {
		if s.Start == start || s.Start == start-width {
			owners = max(owners, s.SignIns+s.Slips)
			strangers = max(strangers, s.Tries+s.Hits)
		}
	}
	if owners >= ownersPerSlot || strangers >= strangersPerSlot {
		c.Paced = start
		c.OwnerShift = bits.Len(uint(owners / ownersPerSlot))
		c.StrangerShift = bits.Len(uint(strangers / strangersPerSlot))
	}
}

// Dismiss ends a campaign that an operator has called a false positive, and accepts
// its level as usual for the application.
func (d *Detector) Dismiss(c *Campaign, t *Tally, when time.Time) {
	c.Until = when
	windows := float64(max(t.Latest.Last-t.Latest.First, d.slotWidth())) / float64(d.campaignRule().window())
	t.Usual.Accepted = int(float64(t.Latest.Tries) / windows)
	t.Usual.AcceptedUntil = at(when) + span(usualSpan)
}

func (t *Tally) finding(rule *Rule, id string) Finding {
	f := Finding{Rule: rule, IncidentID: id, AttemptID: t.Latest.Evidence, Count: t.Latest.Tries}
	f.First, f.Last = t.Latest.First.time(), t.Latest.Last.time()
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
