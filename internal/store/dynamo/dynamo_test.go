package dynamo_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/dynamo"
	"github.com/knockwatch/knockwatch/internal/store/storetest"
	"github.com/knockwatch/knockwatch/internal/testenv/dynamofake"
)

func open(tb testing.TB, server *dynamofake.Server, o dynamo.Options) *dynamo.Store {
	tb.Helper()
	s, err := dynamo.Open(tb.Context(), server.Config(), o)
	if err != nil {
		tb.Fatal(err)
	}
	return s
}

// onBoth runs a test on kumo and on dynalite.
func onBoth(t *testing.T, test func(*testing.T, *dynamofake.Server)) {
	t.Run("kumo", func(t *testing.T) { test(t, dynamofake.Start(t)) })
	t.Run("dynalite", func(t *testing.T) { test(t, dynamofake.Strict(t)) })
}

func TestConformance(t *testing.T) {
	onBoth(t, func(t *testing.T, server *dynamofake.Server) {
		storetest.Run(t, func(t *testing.T) store.Backend { return open(t, server, dynamo.Options{Table: server.Table(t)}) })
	})
}

func TestALostAnswerCountsOnce(t *testing.T) {
	server := dynamofake.Start(t)
	db := store.New(open(t, server, dynamo.Options{Table: server.Table(t)}), time.Now)
	server.LoseAnswers(1)
	err := db.Update(t.Context(), func(tx *store.Tx) error {
		tx.Count("n", start, 1)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	counts, err := db.Counts(t.Context(), start, start.Add(store.Bucket))
	if n, sent := counts[store.Counter{Name: "n", Start: start.Unix()}], server.Requests()["TransactWriteItems"]; err != nil || n != 1 || sent != 2 {
		t.Errorf("counted %d in %d requests, %v", n, sent, err)
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	server := dynamofake.Start(t)
	for table, want := range map[string]string{"missing": dynamo.HowToCreate, server.Table(t): "touches 101 items"} {
		err := store.New(open(t, server, dynamo.Options{Table: table}), time.Now).Update(t.Context(), func(tx *store.Tx) error {
			store.Get[int](tx, "read")
			for i := range 100 {
				store.Put(tx, strconv.Itoa(i), &i, store.Options{})
			}
			return nil
		})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want one that says %q", err, want)
		}
	}
}
