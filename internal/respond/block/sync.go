package block

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// recheckInterval is how soon an entry that someone else removed is put back.
	recheckInterval = 5 * time.Minute
	// In a flood, new blocks must not wait for the bookkeeping on old ones. So a
	// sync marks at most maxStarted actions as running, and records results for
	// at most recordTimeout. The rest is left for the next sync.
	maxStarted    = 200
	recordTimeout = 5 * time.Second
)

// syncer keeps one firewall in line with the list.
type syncer struct {
	FirewallSettings
	firewall Firewall
	list     *List
}

// item is an action that waits for the next sync.
type item struct {
	respond.ActionRef
	Network string    `json:"network,omitempty"`
	At      time.Time `json:"at"`
}

func (l *List) syncer(f Firewall) syncer { return syncer{f.Settings(), f, l} }

func (l *List) scheduleSync(tx *store.Tx) {
	for _, f := range l.Firewalls {
		l.syncer(f).schedule(tx)
	}
}

func (s syncer) responder() respond.Responder {
	return respond.Responder{Info: s.Info, Start: s.schedule, Retry: s.retry, Handle: s.handle}
}

// These records exist for an hour after the operators were told of the problem.
func (s syncer) fullKey() string    { return s.Name + "/full" }
func (s syncer) failingKey() string { return s.Name + "/failing" }

func (s syncer) schedule(tx *store.Tx) {
	if s.Mode != respond.Off {
		respond.Schedule(tx, s.Name, respond.BatchJob, tx.Now)
	}
}

// plan adds the action that shows whether a new block reached the firewall.
func (s syncer) plan(tx *store.Tx, inc *incident.Incident, b *Block) {
	if s.Mode == respond.Off {
		return
	}
	target := login.FormatNetwork(b.Network)
	a := incident.Action{Kind: incident.ActionKind(s.Name), Target: target, Detail: "add " + target + " to " + s.Label, Until: b.Until}
	if s.Mode == respond.Observe {
		a.State, a.Reason = incident.Skipped, s.Section+".mode is observe"
		respond.AddAction(tx, inc, a)
		return
	}
	s.enqueue(tx, respond.AddAction(tx, inc, a), b.Network)
}

func (s syncer) enqueue(tx *store.Tx, ref respond.ActionRef, network netip.Prefix) {
	respond.AddItem(tx, s.Name, ref.Action, &item{ref, network.String(), tx.Now}, tx.Now)
}

func (s syncer) retry(tx *store.Tx, ref respond.ActionRef) (bool, error) {
	_, a := ref.Find(tx)
	if string(a.Kind) != s.Name {
		return false, nil
	}
	if s.Mode == respond.Off {
		return true, respond.Refuse("%s is no longer set up", s.Section)
	}
	network, err := login.ParseNetwork(a.Target)
	if err != nil {
		return true, err
	}
	if b, _ := store.Get[Block](tx, key(network)); !b.Until.After(tx.Now) {
		return true, respond.Refuse("%s is no longer blocked", a.Target)
	}
	s.enqueue(tx, ref, network)
	return true, nil
}

// handle sends the whole list to the firewall, and records the result on the waiting actions.
func (s syncer) handle(ctx context.Context, lease *respond.Lease) (next respond.Next, err error) {
	if lease.ClockSetBack { // the hour after a report could now be much longer
		err := lease.Update(ctx, func(tx *store.Tx) {
			tx.Delete(s.fullKey())
			tx.Delete(s.failingKey())
		})
		if err != nil {
			return next, err
		}
	}
	// The items are read before the blocks, so that each item's block is among them.
	items, err := respond.Items[item](ctx, lease, 0)
	if err != nil {
		return next, err
	}
	err = respond.UpdateEach(ctx, lease, items[:min(len(items), maxStarted)], func(tx *store.Tx, it item) { it.Start(tx) })
	if err != nil {
		return next, err
	}
	blocks, needed, err := s.wanted(ctx)
	if err != nil {
		return next, err
	}
	var synced Synced
	var failure error
	if needed {
		synced, failure = s.firewall.Sync(ctx, lease, blocks)
	}

	now := s.list.Queue.DB.Now()
	next.NotBefore = now.Add(synced.Pause)
	missing := setOf(synced.Missing)
	placed := map[string]bool{}
	for _, b := range blocks {
		placed[b.Network.String()] = !b.hasPrefixIn(missing)
		next.At = respond.Earliest(next.At, b.Until)
	}
	err = s.record(ctx, lease, items, placed, failure)
	if errors.Is(err, context.DeadlineExceeded) {
		next.At = next.NotBefore
	} else if err != nil {
		return respond.Next{}, err
	}

	if failure != nil {
		if lease.Failures == respond.FailuresBeforeReport {
			problem := "Cannot add or remove blocks in " + s.Label + ": " + failure.Error() + "; Knockwatch keeps trying"
			failure = errors.Join(failure, s.report(ctx, lease, s.failingKey(), problem))
		}
		return respond.Next{}, failure
	}
	if s.Mode != respond.Enforce {
		return next, nil
	}
	next.At = respond.Earliest(next.At, now.Add(recheckInterval))
	if len(synced.Missing) > 0 {
		return next, s.report(ctx, lease, s.fullKey(), "The oldest blocks are not in "+s.Label+": "+s.NoRoom)
	}
	return next, nil
}

// wanted returns the blocks that the firewall should have, newest first. needed is
// false in observe mode once it has no entry of Knockwatch's left.
func (s syncer) wanted(ctx context.Context) (blocks []Block, needed bool, err error) {
	blocks, err = s.list.All(ctx)
	NewestFirst(blocks)
	if err != nil || s.Mode == respond.Enforce {
		return blocks, true, err
	}
	entries, err := s.firewall.Owned(ctx)
	owned := setOf(entries)
	return slices.DeleteFunc(blocks, func(b Block) bool { return !b.hasPrefixIn(owned) }), len(owned) > 0, err
}

// record stores on each item's action whether its network is in the firewall.
func (s syncer) record(ctx context.Context, lease *respond.Lease, items []item, placed map[string]bool, failure error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), recordTimeout)
	defer cancel()
	return respond.UpdateEach(ctx, lease, items, func(tx *store.Tx, it item) {
		var result error
		if in, wanted := placed[it.Network]; !wanted {
			result = &respond.SkipError{Reason: "the block ended, or " + s.Label + " was turned off, before it got there"}
		} else if !in {
			result = cmp.Or(failure, respond.Permanent("%s", s.NoRoom))
		}
		it.Start(tx)
		if !it.Open(tx) || lease.Record(tx, it.ActionRef, result, it.At.Add(s.list.Queue.MaxAge)) {
			tx.Delete(respond.ItemKey(s.Name, it.Action))
		}
	})
}

// report logs a problem with the firewall as a whole and tells the operators, at
// most once an hour for each key. A report needs an incident, and uses the newest block's.
func (s syncer) report(ctx context.Context, lease *respond.Lease, key, problem string) error {
	db := s.list.Queue.DB
	if _, reported, err := store.Read[bool](ctx, db, key); err != nil || reported {
		return err
	}
	s.list.Log.Warn(problem)
	blocks, err := store.List[Block](ctx, db, store.ListQuery{List: listName, After: store.SortTime(db.Now().Add(-time.Hour))})
	if err != nil {
		return err
	}
	blocks = slices.DeleteFunc(blocks, func(b Block) bool { return b.IncidentID == "" })
	NewestFirst(blocks)
	return lease.Update(ctx, func(tx *store.Tx) {
		store.Put(tx, key, new(true), store.Options{Expires: tx.Now.Add(time.Hour)})
		if len(blocks) == 0 {
			return
		}
		if inc := tx.Incident(blocks[0].IncidentID); inc != nil {
			s.list.Queue.Report(tx, inc, problem)
		}
	})
}
