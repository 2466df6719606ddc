package dynamo_test

import (
	"testing"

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
