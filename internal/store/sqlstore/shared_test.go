package sqlstore_test

import (
	"context"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

func increment(ctx context.Context, backend store.Backend) error {
	return store.New(backend, time.Now).Update(ctx, func(tx *store.Tx) error {
		n, _ := store.Get[int](tx, "n")
		store.Put(tx, "n", new(*n+1), store.Options{})
		return nil
	})
}

// wantTotal checks what [increment] has come to, and closes the backend.
func wantTotal(t *testing.T, backend store.Backend, want int) {
	t.Helper()
	defer backend.Close()
	if n, _, err := store.Read[int](t.Context(), store.New(backend, time.Now), "n"); err != nil || *n != want {
		t.Errorf("n = %d, %v; want %d", *n, err, want)
	}
}

// fill stores n attempts of many users, a listed record for each, and a counter
// too old to keep.
func fill(tb testing.TB, backend store.Backend, first, n int, expires time.Time) {
	tb.Helper()
	err := store.New(backend, time.Now).Update(tb.Context(), func(tx *store.Tx) error {
		for i := first; i < first+n; i++ {
			id := login.Hash(fmt.Sprint(i))
			store.Put(tx, id, &i, store.Options{Expires: expires, List: "l", Sort: id})
			tx.PutAttempt(store.Attempt{Expires: expires, Event: login.Event{
				ID: id, Time: expires.Add(time.Duration(i) * time.Second), Outcome: login.Failure,
				Principal: login.Principal{App: "shop", User: id[:4]}, IP: netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}),
			}})
		}
		tx.Count("old", tx.Now.Add(-store.KeepCounters-time.Hour), 1)
		return nil
	})
	if err != nil {
		tb.Fatal(err)
	}
}

func testPrune(t *testing.T, backend store.Backend) {
	defer backend.Close()
	now := time.Now()
	fill(t, backend, 0, 600, now)
	fill(t, backend, 600, 3, now.Add(time.Second))
	// Each record is read and stored again, with an expiry that has moved.
	for key, expiries := range map[string][]time.Time{
		"later": {now, now.Add(time.Second)}, "sooner": {now.Add(time.Second), now}, "never": {now, {}}, "at last": {{}, now},
	} {
		for _, expires := range expiries {
			if err := store.New(backend, time.Now).Update(t.Context(), func(tx *store.Tx) error {
				tx.Fetch(key)
				store.Put(tx, key, &key, store.Options{Expires: expires, List: "moved", Sort: key})
				return nil
			}); err != nil {
				t.Fatal(err)
			}
		}
	}
	prune := func(now time.Time, want string) {
		t.Helper()
		err := backend.Prune(t.Context(), now)
		left, listErr := backend.List(t.Context(), store.ListQuery{List: "moved", Limit: 10})
		got := ""
		for _, r := range left {
			got += r.Key + " "
		}
		if err != nil || listErr != nil || got != want {
			t.Errorf("left %q, %v, %v; want %q", got, err, listErr, want)
		}
	}
	prune(now, "later never ")
	if left, err := backend.List(t.Context(), store.ListQuery{List: "l", Limit: 10}); err != nil || len(left) != 3 {
		t.Errorf("%d records left, %v; want 3", len(left), err)
	}
	if left, err := backend.Attempts(t.Context(), store.AttemptQuery{Page: store.Page{Limit: 10}}); err != nil || len(left) != 3 {
		t.Errorf("%d attempts left, %v; want 3", len(left), err)
	}
	if left, err := backend.Counts(t.Context(), time.Time{}, now); err != nil || len(left) != 0 {
		t.Errorf("counters left: %v, %v", left, err)
	}
	prune(now.Add(time.Second), "never ")
}
