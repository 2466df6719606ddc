package stats_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/stats"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/dynamo"
	"github.com/knockwatch/knockwatch/internal/store/memory"
	"github.com/knockwatch/knockwatch/internal/store/sqlstore"
	"github.com/knockwatch/knockwatch/internal/testenv/dynamofake"
)

const day = 24 * time.Hour

var start = time.Date(2026, 1, 5, 0, 0, 0, 0, time.UTC)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func keeper(backend store.Backend) stats.Keeper {
	return stats.Keeper{DB: store.New(backend, time.Now), Retention: day}
}

func sqlite(t *testing.T, path string) store.Backend {
	backend := must(sqlstore.OpenSQLite(t.Context(), path))
	t.Cleanup(func() { backend.Close() })
	return backend
}

// put stores events as the gate does: first with no outcome, and then with one.
func put(t *testing.T, k stats.Keeper, events []login.Event) {
	for part := range slices.Chunk(events, k.DB.BatchSize()) {
		if err := k.DB.Update(t.Context(), func(tx *store.Tx) error {
			batch := stats.NewBatch(tx)
			for _, e := range part {
				asked := e
				if e.Decision != nil {
					asked.Outcome = login.Unknown
					stats.Count(tx, batch, &asked, 1)
					stats.Count(tx, batch, &asked, -1)
				}
				stats.Count(tx, batch, &e, 1)
				tx.PutAttempt(store.Attempt{Event: e, Expires: tx.Now.Add(day)})
			}
			return nil
		}); err != nil {
			t.Error(err)
		}
	}
}

// moment is in a few busy minutes around a midnight, or anywhere in ten days.
func moment(rng *rand.Rand) time.Time {
	at := start.Add(time.Duration(rng.Int64N(int64(10 * day))))
	if rng.IntN(2) == 0 {
		at = start.Add(3*day - 6*time.Minute + time.Duration(rng.Int64N(int64(12*time.Minute))))
	}
	return at.Truncate([]time.Duration{time.Millisecond, time.Second, time.Minute, time.Hour}[rng.IntN(4)])
}

func traffic(rng *rand.Rand, n int) []login.Event {
	events := make([]login.Event, n)
	for i := range events {
		e := &events[i]
		e.ID, e.Time, e.App, e.User = fmt.Sprint(i), moment(rng), "shop", fmt.Sprint("user", rng.IntN(30))
		e.Outcome = []login.Outcome{login.Success, login.Failure, login.UnknownUser, login.Denied, login.Unknown}[rng.IntN(5)]
		e.IP = netip.AddrFrom4([4]byte{203, 0, 113, byte(rng.IntN(40))})
		if i%4 == 0 {
			e.MFA = login.MFAFailed
		}
		switch rng.IntN(3) {
		case 0:
			e.Decision = &login.Decision{Action: login.Allow, Reasons: []login.Reason{{Factor: "ip", Points: 5}, {Factor: "honeypot"}}}
		case 1:
			e.Decision = &login.Decision{Action: login.Challenge, Abnormal: true, Challenged: true, Reasons: []login.Reason{
				{Factor: "ip", Points: 35, Detail: "another country: BR"}, {Factor: "ip", Points: 1}, {Factor: "language", Points: 5},
			}}
		}
	}
	return events
}

func compare(t *testing.T, k stats.Keeper, events []login.Event, since, until time.Time) {
	t.Helper()
	got := must(k.Read(t.Context(), since, until))
	var want stats.Figures
	var scored int64
	attacked, steps := map[string]int64{}, map[int64]int64{}
	for _, e := range events {
		if e.Time.Before(since) || !e.Time.Before(until) {
			continue
		}
		want.Attempts++
		steps[e.Time.Unix()/got.Step]++
		abnormal := e.Decision != nil && e.Decision.Abnormal
		for counter, applies := range map[*int64]bool{
			&want.Stopped:   e.Outcome == login.Success && e.MFA == login.MFAFailed,
			&want.SignedIn:  e.Outcome == login.Success && e.MFA == "",
			&want.Successes: e.Outcome == login.Success, &want.Failures: e.Outcome.Failed(), &want.Abnormal: abnormal, &scored: e.Decision != nil,
		} {
			if applies {
				*counter++
			}
		}
		if abnormal || e.Outcome.Failed() {
			attacked["shop/"+e.User]++
		}
	}
	factors := map[string]int64{"ip": scored, "language": want.Abnormal, "anonymous": 0, "user_agent": 0, "referer": 0}
	if got.Figures != want || got.Foreign != want.Abnormal || got.Challenges != want.Abnormal || !maps.Equal(got.Factors, factors) {
		t.Fatalf("from %v until %v: got %+v %v, want %+v %v", since, until, got.Figures, got.Factors, want, factors)
	}
	for _, p := range got.Series {
		if want := steps[p.Time.Unix()/got.Step]; p.Attempts != want {
			t.Fatalf("from %v until %v: the step at %v has %d attempts, want %d", since, until, p.Time, p.Attempts, want)
		}
	}
	ranked := []stats.Ranked{}
	for name, n := range attacked {
		ranked = append(ranked, stats.Ranked{Name: name, Count: n})
	}
	slices.SortFunc(ranked, func(a, b stats.Ranked) int { return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Name, b.Name)) })
	if ranked = ranked[:min(len(ranked), 10)]; !got.Top.Approximate && !slices.Equal(got.Top.Accounts, ranked) {
		t.Fatalf("from %v until %v: top accounts %v, want %v", since, until, got.Top.Accounts, ranked)
	}
}

// readOnly is a store whose disk has filled up.
type readOnly struct{ store.Backend }

func (readOnly) Transact(context.Context, func(store.Reader) (*store.Changes, error)) error {
	return errors.New("the disk is full")
}

func TestFiguresEqualIndependentCountsOverAnyRange(t *testing.T) {
	aws := dynamofake.Start(t)
	for name, c := range map[string]struct {
		backend        store.Backend
		events, ranges int
	}{
		"memory":   {memory.New(), 8000, 60},
		"sqlite":   {sqlite(t, filepath.Join(t.TempDir(), "db")), 1500, 30},
		"dynamodb": {must(dynamo.Open(t.Context(), aws.Config(), dynamo.Options{Table: aws.Table(t)})), 60, 3},
	} {
		t.Run(name, func(t *testing.T) {
			rng, k := rand.New(rand.NewPCG(1, 2)), keeper(c.backend)
			events := traffic(rng, c.events)
			put(t, k, events)
			check := func(k stats.Keeper, ranges int) {
				compare(t, k, events, time.Time{}, start.AddDate(5000, 0, 0))
				for range ranges {
					since, until := moment(rng), moment(rng).Add(time.Microsecond)
					if since.After(until) {
						since, until = until, since
					}
					compare(t, k, events, since, until)
				}
			}
			check(keeper(readOnly{c.backend}), c.ranges/3)
			if err := k.RollUp(t.Context()); err != nil {
				t.Fatal(err)
			}
			check(k, c.ranges)
			if must(k.Read(t.Context(), start, start.Add(10*day))).Top.Approximate {
				t.Error("a few names over whole days were not counted exactly")
			}
		})
	}
}

func TestAnOldLogOutlivesItsCounters(t *testing.T) {
	k, now := keeper(sqlite(t, filepath.Join(t.TempDir(), "db"))), start.AddDate(5, 0, 0)
	k.DB.Now = func() time.Time { return now }
	events := traffic(rand.New(rand.NewPCG(5, 6)), 200)
	put(t, k, events)
	must(0, errors.Join(k.RollUp(t.Context()), k.DB.Prune(t.Context(), now)))
	compare(t, k, events, start.Add(day+time.Minute), start.Add(5*day+12*time.Hour))
}

func TestSeveralProcessesLogEachArrivalOnceAndInOrder(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	servers := []stats.Keeper{keeper(sqlite(t, path)), keeper(sqlite(t, path)), keeper(sqlite(t, path))}
	events := traffic(rand.New(rand.NewPCG(3, 4)), 150)
	var want []string
	for i := range events {
		events[i].Decision, want = nil, append(want, events[i].ID)
	}
	for part := range slices.Chunk(events, 10) {
		var wg sync.WaitGroup
		put(t, servers[0], part[:5])
		wg.Go(func() { put(t, servers[1], part[5:]) })
		for _, k := range servers {
			wg.Go(func() { must(0, k.RollUp(t.Context())) })
		}
		wg.Wait()
	}
	compare(t, servers[2], events, start, start.Add(10*day))
	head := must(servers[2].Head(t.Context()))
	arrived, lost, err := servers[2].Arrived(t.Context(), 0, head)
	var got []string
	for _, e := range slices.Backward(arrived) {
		got = append(got, e.ID)
	}
	if err != nil || lost != 0 || head != 150 || !slices.Equal(got, want) {
		t.Errorf("the log has %d places, %d lost (%v): %v", head, lost, err, got)
	}
	servers[2].DB.Now = func() time.Time { return time.Now().Add(30 * day) }
	if _, lost, _ := servers[2].Arrived(t.Context(), 0, head); lost != head {
		t.Errorf("a reader who was away for a month gets %d lost positions", lost)
	}
}

func TestAFloodOfNamesStaysSmallAndHidesNoSteadyTarget(t *testing.T) {
	k := keeper(memory.New())
	const rounds, each = 40, 500
	for round := range rounds {
		events := make([]login.Event, each)
		for i := range events {
			e, n := &events[i], round*each+i
			e.ID, e.Time, e.Outcome, e.App = fmt.Sprint(n), start, login.Failure, "shop"
			e.User, e.IP = fmt.Sprint(n, strings.Repeat("<", 1000)), netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)})
			if i < 10 && round >= 10 {
				e.User = "victim"
			}
		}
		put(t, k, events)
		must(0, k.RollUp(t.Context()))
	}
	top := must(k.Read(t.Context(), start, start.Add(day))).Top
	if !top.Approximate || top.Accounts[0] != (stats.Ranked{Name: "shop/victim", Count: 300}) {
		t.Errorf("approximate is %v, and the first account %v", top.Approximate, top.Accounts[0])
	}
	key := fmt.Sprint("stats/top/86400/", start.Unix())
	if size := len(must(k.DB.Records(t.Context(), []string{key}))[0].Value); size > 200<<10 {
		t.Errorf("a day's top lists take %d bytes; DynamoDB's limit is 400 KB", size)
	}
}

func TestCountersWithoutStoppedAttemptsStillAddUp(t *testing.T) {
	k := keeper(memory.New())
	now := time.Now().Truncate(store.Bucket)
	held := login.Event{ID: "held", Time: now, Outcome: login.Success, Decision: &login.Decision{Action: login.AskMFA, Enforced: true}}
	must(0, k.DB.Update(t.Context(), func(tx *store.Tx) error {
		tx.Count("attempts/success", now, 3) // all that an earlier release stored
		batch := stats.NewBatch(tx)
		stats.Count(tx, batch, &held, -1)
		passed := held
		passed.MFA = login.MFAPassed
		stats.Count(tx, batch, &passed, 1)
		return nil
	}))
	got := must(k.Read(t.Context(), now, now.Add(store.Bucket))).Figures
	if want := (stats.Figures{Attempts: 3, Successes: 3, SignedIn: 3}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
