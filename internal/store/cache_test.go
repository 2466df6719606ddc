package store_test

import (
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

func TestGetCachedSharesAValueOnlyWhileItIsTheStoredOne(t *testing.T) {
	now := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	db := store.New(memory.New(), func() time.Time { return now })
	// peek returns what a transaction sees after it has done something.
	getCached := func(first func(*store.Tx)) *int {
		t.Helper()
		n, err := store.Do(t.Context(), db, func(tx *store.Tx) (*int, error) {
			first(tx)
			return store.GetCached[int](tx, "n"), nil
		})
		if err != nil {
			t.Fatal(err)
		}
		return n
	}
	nothing := func(*store.Tx) {}
	put := func(n int) func(*store.Tx) {
		return func(tx *store.Tx) { store.Put(tx, "n", &n, store.Options{Expires: now.Add(time.Hour)}) }
	}
	for _, step := range []struct {
		name string
		do   func(*store.Tx)
		want int
	}{
		{"absent", nothing, 0},
		{"put", put(1), 1},
		{"put again", put(2), 2},
		{"changed after a peek", func(tx *store.Tx) {
			before := store.GetCached[int](tx, "n")
			*store.Change[int](tx, "n", store.Options{}) = 3
			if *before != 2 {
				t.Error("the change reached the shared value")
			}
		}, 3},
		{"deleted", func(tx *store.Tx) { tx.Delete("n") }, 0},
		{"back", put(4), 4},
	} {
		within, after, later := getCached(step.do), getCached(nothing), getCached(nothing)
		if *within != step.want || *after != step.want || (step.want != 0 && after != later) {
			t.Errorf("%s: %d, then %d; want %d, decoded once", step.name, *within, *after, step.want)
		}
	}
	now = now.Add(time.Hour)
	if *getCached(nothing) != 0 {
		t.Error("an expired record is still seen")
	}

	getCached(func(tx *store.Tx) { store.Put(tx, "text", new("x"), store.Options{}) })
	for range 2 {
		err := db.View(t.Context(), func(tx *store.Tx) error { store.GetCached[int](tx, "text"); return nil })
		if err == nil || !strings.Contains(err.Error(), "decode record text") {
			t.Errorf("a record that cannot be decoded gave %v", err)
		}
	}
}
