package engine

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// maxWaiting limits the events that wait behind a held one. Past it, the held one counts.
const maxWaiting = 4096

// sshdDeduper does for a replay what [batch.dedupeSSHD] does live, outside the store. A replay
// must keep its order, so while an event is held, all later ones wait behind it.
type sshdDeduper struct {
	attempts  map[sshdPeers]*sshdAttempts
	lastSweep time.Time

	waiting []waitingEvent // from first on
	first   int
}

type sshdPeers struct {
	ip   netip.Addr
	host string
}

type waitingEvent struct {
	login.Event
	held, disproved bool
}

// filter yields the events that are to be judged. Each is valid until the next.
func (d *sshdDeduper) filter(events iter.Seq[*login.Event]) iter.Seq[*login.Event] {
	return func(yield func(*login.Event) bool) {
		for e := range events {
			result := sshdResult{judge: true}
			if e.Link.Echo != nil {
				result = d.add(e)
			}
			if result.judge && len(d.waiting) == 0 {
				if !yield(e) {
					return
				}
				continue
			}
			if result.judge || result.hold {
				d.waiting = append(d.waiting, waitingEvent{Event: *e, held: result.hold})
			}
			if !d.flush(due(e), yield) {
				return
			}
		}
		for i := range d.waiting {
			d.waiting[i].held = false
		}
		d.flush(time.Time{}, yield)
	}
}

func (d *sshdDeduper) add(e *login.Event) sshdResult {
	if d.attempts == nil {
		d.attempts = map[sshdPeers]*sshdAttempts{}
	}
	if e.Time.Sub(d.lastSweep) > maxConnectionTime {
		d.lastSweep = e.Time
		oldest := e.Time.Add(-maxConnectionTime).Unix()
		maps.DeleteFunc(d.attempts, func(_ sshdPeers, all *sshdAttempts) bool { return (*all)[len(*all)-1].At < oldest })
	}
	peers := sshdPeers{e.IP, e.Link.Echo.Host}
	all := d.attempts[peers]
	if all == nil {
		all = &sshdAttempts{}
		d.attempts[peers] = all
	}
	result := all.add(e, 0)
	if id := cmp.Or(result.confirmed, result.disproved); id != "" {
		d.decide(id, result.disproved != "")
	}
	return result
}

func (d *sshdDeduper) decide(id string, disproved bool) {
	for i := len(d.waiting) - 1; i >= d.first; i-- {
		if w := &d.waiting[i]; w.held && w.ID == id {
			w.held, w.disproved = false, disproved
			return
		}
	}
}

// flush yields the waiting events up to the first that is still held, and reports whether to go on.
func (d *sshdDeduper) flush(now time.Time, yield func(*login.Event) bool) bool {
	for ; d.first < len(d.waiting); d.first++ {
		w := &d.waiting[d.first]
		if w.held && now.Sub(w.Time) <= maxHold+time.Second && len(d.waiting)-d.first < maxWaiting {
			break
		}
		if !w.disproved && !yield(&w.Event) {
			return false
		}
	}
	if 2*d.first >= len(d.waiting) {
		d.waiting = slices.Delete(d.waiting, 0, d.first)
		d.first = 0
	}
	return true
}
