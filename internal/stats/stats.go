// Package stats keeps the site-wide figures, and the order in which attempts
// arrived. Transactions call [Count]; everything else starts at [Keeper].
//
// An event's transaction only adds to counters and leaves one record of
// arrivals, so it never races another. [Keeper.RollUp] later moves those
// records into the top lists, the finer and coarser totals, and a numbered log.
// It deletes each in the transaction that uses it, so any number of processes
// can run it and every arrival counts once.
package stats

import (
	"crypto/rand"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Keeper rolls up and reads the figures of one store.
type Keeper struct {
	DB *store.DB
	// Retention is how long names and addresses stay in the top lists.
	Retention time.Duration
}

// The names of the counters. Those that end in a slash are prefixes.
const (
	outcomeCounter   = "attempts/"
	actionCounter    = "action/"
	factorCounter    = "factor/"
	stoppedCounter   = "stopped"
	abnormalCounter  = "abnormal"
	challengeCounter = "challenges"
	foreignCounter   = "foreign"
)

const (
	arrivalList = "arrivals"
	// maxName is how many bytes of a name a top list keeps, which bounds its record.
	maxName = 160
)

// arrival is an attempt that was stored or, with N of -1, is about to change.
type arrival struct {
	ID       string   `json:"id"`
	Second   int64    `json:"t"` // the attempt's own time
	N        int64    `json:"n"`
	App      string   `json:"app"`
	Counters []string `json:"c"`
	// Names has the attempt's name in each top list. Only a suspect attempt has any.
	Names [lists]string `json:"top,omitzero"`
}

// The top lists.
const (
	accounts = iota
	addresses
	networks
	countries
	lists
)

// NewBatch returns the key under which one transaction lists its arrivals.
func NewBatch(tx *store.Tx) string {
	key := arrivalList + "/" + store.SortTime(tx.Now) + rand.Text()
	putBatch(tx, key, &[]arrival{})
	return key
}

func putBatch(tx *store.Tx, key string, arrivals *[]arrival) {
	store.Put(tx, key, arrivals, store.Options{List: arrivalList, Sort: strings.TrimPrefix(key, arrivalList+"/")})
}

// Count adds an attempt to the figures or, with n of -1, takes back one that is
// about to change. batch is from [NewBatch] in the same transaction.
func Count(tx *store.Tx, batch string, e *login.Event, n int64) {
	a := describe(e, n)
	for _, name := range a.Counters {
		tx.Count(name, e.Time, n)
	}
	arrivals, _ := store.Get[[]arrival](tx, batch)
	*arrivals = append(*arrivals, a)
	putBatch(tx, batch, arrivals)
}

func describe(e *login.Event, n int64) arrival {
	a := arrival{ID: e.ID, Second: e.Time.Unix(), N: n, App: truncate(e.App), Counters: []string{outcomeCounter + string(e.Outcome)}}
	count := func(name string, applies bool) {
		if applies && !slices.Contains(a.Counters, name) {
			a.Counters = append(a.Counters, name)
		}
	}
	count(stoppedCounter, e.Outcome == login.Success && !e.Verified())
	d := e.Decision
	if d != nil {
		count(actionCounter+string(d.Action), true)
		count(abnormalCounter, d.Abnormal)
		count(challengeCounter, d.Challenged)
		for _, r := range d.Reasons {
			count(factorCounter+r.Factor, r.Points > 0)
			count(foreignCounter, r.Points > 0 && r.Factor == "ip" && strings.HasPrefix(r.Detail, "another country"))
		}
	}
	if e.Outcome.Failed() || (d != nil && (d.Abnormal || d.Action == login.Deny)) {
		a.Names = [lists]string{accounts: truncate(e.Resource()), addresses: store.AttemptClient(e), countries: truncate(e.Country)}
		if e.ASN != 0 {
			a.Names[networks] = truncate(strings.TrimSpace("AS" + strconv.FormatUint(uint64(e.ASN), 10) + " " + e.Network))
		}
	}
	return a
}

func truncate(name string) string {
	if len(name) <= maxName {
		return name
	}
	return strings.ToValidUTF8(name[:maxName], "") + "…"
}

// totals holds counters by name.
type totals map[string]int64

func (t totals) count(a *arrival) {
	for _, name := range a.Counters {
		t[name] += a.N
	}
}
