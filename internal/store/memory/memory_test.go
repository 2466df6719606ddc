package memory_test

import (
	"errors"
	"runtime"
	"slices"
	"testing"
	"time"
	"weak"

	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
	"github.com/knockwatch/knockwatch/internal/store/storetest"
)

func TestConformance(t *testing.T) {
	storetest.Run(t, func(*testing.T) store.Backend { return memory.New() })
}

func TestBulkKeepsLiveRecordsAndFreesExpiredOnes(t *testing.T) {
	now := time.Date(2026, 1, 5, 0, 0, 0, 0, time.UTC)
	db := store.New(memory.New(), func() time.Time { return now })
	var brief weak.Pointer[[64]int]
	err := db.Bulk(t.Context(), func(tx *store.Tx) error {
		brief = weak.Make(store.Change[[64]int](tx, "brief", store.Options{Expires: now.Add(time.Second)}))
		total := store.Change[int](tx, "total", store.Options{List: "l", Sort: "a"})
		tx.Finally(func() { *total++ })
		tx.Now = now.Add(time.Minute)
		tx.EndBatch()
		runtime.GC()
		if *total != 1 || brief.Value() != nil {
			t.Errorf("after a batch, the total is %d and the expired record is at %p", *total, brief.Value())
		}
		*store.Change[int](tx, "total", store.Options{List: "l", Sort: "b"}) += 10
		return nil
	})
	total, _, readErr := store.Read[int](t.Context(), db, "total")
	listed, listErr := store.List[int](t.Context(), db, store.ListQuery{List: "l"})
	if err := errors.Join(err, readErr, listErr); err != nil || *total != 11 || !slices.Equal(listed, []int{11}) {
		t.Errorf("read %d and listed %v, %v; want 11", *total, listed, err)
	}
}

func TestAFailedBulkStoresNothing(t *testing.T) {
	db, failure := store.New(memory.New(), time.Now), errors.New("failure")
	err := db.Bulk(t.Context(), func(tx *store.Tx) error {
		store.Put(tx, "a", new(1), store.Options{})
		tx.EndBatch()
		return failure
	})
	if _, found, _ := store.Read[int](t.Context(), db, "a"); found || !errors.Is(err, failure) {
		t.Errorf("got %v; the record is stored: %v", err, found)
	}
}
