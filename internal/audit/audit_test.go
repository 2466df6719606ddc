package audit_test

import (
	"context"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/audit"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

func TestEntriesComeNewestFirstAndOutliveTheirRequest(t *testing.T) {
	now := time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)
	db := store.New(memory.New(), func() time.Time { return now })
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	for _, target := range []string{"a", "b\x00", "c"} {
		now = now.Add(time.Millisecond)
		if err := audit.Write(gone, db, audit.Entry{Action: "block", Target: target}); err != nil {
			t.Fatal(err)
		}
	}
	got, cursor := "", ""
	for range 3 {
		page, err := audit.List(t.Context(), db, cursor, 2)
		if err != nil {
			t.Fatal(err)
		}
		for _, e := range page {
			got, cursor = got+e.Target, e.Cursor
		}
	}
	if want := "cb\uFFFDa"; got != want {
		t.Errorf("targets = %q, want %q", got, want)
	}
}
