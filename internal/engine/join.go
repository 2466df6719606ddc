package engine

import (
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Some applications log a failed sign-in without its IP address. This file joins such
// an error line with the web server's access line for the same request, which has it.

const (
	// longestRequest bounds the time between an error and its request's access line.
	longestRequest = 2 * time.Minute
	// flushDelay allows for the buffering of an access log.
	flushDelay = 2 * time.Second
	// maxVisitors limits the addresses stored under one key. With that many, none is used.
	maxVisitors = 16
)

// reach is how far apart in time a hint and the event that it completes can be.
func reach(hint *login.Event) time.Duration {
	if hint.Link.Join != nil {
		return max(hint.Link.Join.Window, longestRequest)
	}
	return detect.Lateness
}

// applyHint stores what a hint says, for the events that it may complete.
func (b *batch) applyHint(hint *login.Event) {
	if hint.Link.Join == nil {
		b.identify(hint)
	} else if hint.IP.IsValid() {
		b.storeVisitor(hint)
	}
}

// visitors are the addresses of the access lines with one request id, or of one
// user in one minute.
type visitors []visitor

type visitor struct {
	IP      netip.Addr `json:"ip"`
	Seconds uint64     `json:"seconds"` // a bit for each second of the minute
	// Tagged is set for lines with a request id. They never match an error line with a different id.
	Tagged bool `json:"tagged,omitempty"`
}

func requestKey(j *login.Join) string { return "request/" + login.Hash(j.Entry, j.Request) }

func minuteKey(j *login.Join, t time.Time) string {
	return "visitors/" + login.Hash(j.Entry, j.User, strconv.FormatInt(t.Unix()/60, 10))
}

func (b *batch) storeVisitor(hint *login.Event) {
	j := hint.Link.Join
	expires := b.tx.Now.Add(2*reach(hint) + min(b.grace, detect.Lateness) + time.Second)
	add := func(key string) {
		all, _ := store.Get[visitors](b.tx, key)
		v := visitor{hint.IP, 1 << hint.Time.Second(), j.Request != ""}
		i := slices.IndexFunc(*all, func(o visitor) bool { return o.IP == v.IP && o.Tagged == v.Tagged })
		if i >= 0 {
			(*all)[i].Seconds |= v.Seconds
		} else if len(*all) < maxVisitors {
			*all = append(*all, v)
		}
		store.Put(b.tx, key, all, store.Options{Expires: expires})
	}
	if j.Request != "" {
		add(requestKey(j))
	}
	if j.User != "" {
		add(minuteKey(j, hint.Time))
	}
}

// join sets e's IP address from its access line. If that line may not have been read
// yet, it holds e back for [Engine.Settle] and reports false.
func (b *batch) join(e *login.Event) bool {
	if b.replay || len(b.requestAddresses(e)) > 0 {
		b.setAddress(e)
		return true
	}
	b.hold(e, e.Link.Join.Window+flushDelay)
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

// setAddress sets e's IP address only if all matching access lines agree on it.
// Otherwise the failure could be blamed on the account's owner.
func (b *batch) setAddress(e *login.Event) {
	addresses := b.requestAddresses(e)
	if len(addresses) == 0 {
		addresses = b.userAddresses(e)
	}
	differs := func(a netip.Addr) bool { return login.Client(a) != login.Client(addresses[0]) }
	if len(addresses) > 0 && !slices.ContainsFunc(addresses, differs) {
		e.IP = addresses[0]
	}
}
