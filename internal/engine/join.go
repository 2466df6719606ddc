package engine

import (
	"context"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	heldList = "held"
	// longestRequest bounds the time between an error and its request's access line.
	longestRequest = 2 * time.Minute
	// flushDelay allows for the buffering of an access log.
	flushDelay = 2 * time.Second
	// maxVisitors is more addresses than can agree on anything in one minute.
	maxVisitors = 16
)

// reach is how far from its own time a hint can complete an event.
func reach(hint *login.Event) time.Duration {
	if hint.Link.Join != nil {
		return max(hint.Link.Join.Window, longestRequest)
	}
	return detect.Lateness
}

func (b *batch) lend(hint *login.Event) {
	if hint.Link.Join == nil {
		b.identify(hint)
	} else if hint.IP.IsValid() {
		b.lendAddress(hint)
	}
}

// visitors are the addresses of the access lines with one request id, or of one
// user in one minute.
type visitors []visitor

type visitor struct {
	IP      netip.Addr `json:"ip"`
	Seconds uint64     `json:"seconds"` // a bit for each second of the minute
	// Tagged lines have a request id, so they are not the request of an error with another.
	Tagged bool `json:"tagged,omitempty"`
}

func requestKey(j *login.Join) string { return "request/" + login.Hash(j.Entry, j.Request) }

func minuteKey(j *login.Join, t time.Time) string {
	return "visitors/" + login.Hash(j.Entry, j.User, strconv.FormatInt(t.Unix()/60, 10))
}

func (b *batch) lendAddress(hint *login.Event) {
	j := hint.Link.Join
	note := func(key string) {
		all, _ := store.Get[visitors](b.tx, key)
		v := visitor{hint.IP, 1 << hint.Time.Second(), j.Request != ""}
		i := slices.IndexFunc(*all, func(o visitor) bool { return o.IP == v.IP && o.Tagged == v.Tagged })
		if i >= 0 {
			(*all)[i].Seconds |= v.Seconds
		} else if len(*all) < maxVisitors {
			*all = append(*all, v)
		}
		store.Put(b.tx, key, all, store.Options{Expires: b.tx.Now.Add(2*reach(hint) + min(b.grace, detect.Lateness) + time.Second)})
	}
	if j.Request != "" {
		note(requestKey(j))
	}
	if j.User != "" {
		note(minuteKey(j, hint.Time))
	}
}

// join gives e the address of its access line, or holds it back and reports
// false while lines that matter may be still to come.
func (b *batch) join(e *login.Event) bool {
	if b.replay || len(b.requestAddresses(e)) > 0 {
		b.resolve(e)
		return true
	}
	settles := b.tx.Now.Add(e.Link.Join.Window + flushDelay)
	store.Put(b.tx, "held/"+e.ID, e, store.Options{List: heldList, Sort: store.SortTime(settles) + e.ID})
	return false
}

func (b *batch) requestAddresses(e *login.Event) []netip.Addr {
	var addresses []netip.Addr
	if j := e.Link.Join; j.Request != "" {
		all, _ := store.Get[visitors](b.tx, requestKey(j))
		for _, v := range *all {
			addresses = append(addresses, v.IP)
		}
	}
	return addresses
}

func (b *batch) userAddresses(e *login.Event) []netip.Addr {
	j := e.Link.Join
	if j.User == "" {
		return nil
	}
	var addresses []netip.Addr
	for t := e.Time.Add(-j.Window).Truncate(time.Second); !t.After(e.Time.Add(j.Window)); t = t.Add(time.Second) {
		all, _ := store.Get[visitors](b.tx, minuteKey(j, t))
		if len(*all) == maxVisitors {
			return nil
		}
		for _, v := range *all {
			if v.Seconds&(1<<t.Second()) != 0 && (!v.Tagged || j.Request == "") {
				addresses = append(addresses, v.IP)
			}
		}
	}
	return addresses
}

// resolve charges an address only when the access lines agree on it: any other
// could be the owner's.
func (b *batch) resolve(e *login.Event) {
	addresses := b.requestAddresses(e)
	if len(addresses) == 0 {
		addresses = b.userAddresses(e)
	}
	differs := func(a netip.Addr) bool { return login.Client(a) != login.Client(addresses[0]) }
	if len(addresses) > 0 && !slices.ContainsFunc(addresses, differs) {
		e.IP = addresses[0]
	}
}

// Settle judges the errors that were waiting for their access lines. Every
// source must have been read up to caughtUp.
func (en *Engine) Settle(ctx context.Context, caughtUp time.Time) error {
	for {
		held, err := store.List[login.Event](ctx, en.DB, store.ListQuery{List: heldList, Before: store.SortTime(caughtUp), Limit: en.DB.BatchSize()})
		if err != nil || len(held) == 0 {
			return err
		}
		slices.SortFunc(held, func(a, b login.Event) int { return Compare(&a, &b) })
		err = en.DB.Update(ctx, func(tx *store.Tx) error {
			b := en.live(tx)
			for _, listed := range held {
				if e, found := store.Get[login.Event](tx, "held/"+listed.ID); found {
					tx.Delete("held/" + e.ID)
					b.resolve(e)
					b.judge(e, nil)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
}
