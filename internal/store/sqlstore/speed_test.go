package sqlstore_test

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
	"github.com/knockwatch/knockwatch/internal/testenv/postgres"
)

func owner(n int) login.Event {
	return login.Event{
		Kind: login.Native, Outcome: login.Success, Time: time.Now().UTC(), Principal: login.Principal{App: "shop", User: fmt.Sprint("user", n)},
		IP: netip.AddrFrom4([4]byte{11, 0, byte(n >> 8), byte(n)}), Device: login.DeviceID(fmt.Sprint(n)), AcceptLanguage: "en-US",
		UserAgent: "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/143.0.0.0 Safari/537.36",
	}
}

// BenchmarkAssess has 64 callers ask the gate about many accounts. What memory
// takes is the engine's share.
func BenchmarkAssess(b *testing.B) {
	const accounts = 20_000
	for name, backend := range map[string]func(*testing.B) store.Backend{
		"memory":     func(*testing.B) store.Backend { return memory.New() },
		"SQLite":     func(b *testing.B) store.Backend { return open(b, filepath.Join(b.TempDir(), "k.db")) },
		"PostgreSQL": func(b *testing.B) store.Backend { return connect(b, postgres.Start(b).Database(b)) },
	} {
		b.Run(name, func(b *testing.B) {
			a, err := app.New(new(config.Default()), backend(b), slog.New(slog.DiscardHandler), time.Now)
			if err != nil {
				b.Fatal(err)
			}
			defer a.Close()
			first := make([]login.Event, accounts)
			for n := range first {
				first[n] = owner(n)
				first[n].ID = login.Hash(fmt.Sprint(n))
			}
			if _, err := a.Engine.Ingest(b.Context(), first, nil); err != nil {
				b.Fatal(err)
			}
			b.SetParallelism(max(64/runtime.GOMAXPROCS(0), 1))
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					if _, err := a.Engine.Assess(b.Context(), risk.Request{Event: new(owner(rand.N(accounts)))}); err != nil {
						b.Error(err)
					}
				}
			})
			b.StopTimer()
		})
	}
}

// BenchmarkSearch reads a page of 100 among a million attempts.
func BenchmarkSearch(b *testing.B) {
	s, now := open(b, filepath.Join(b.TempDir(), "k.db")), time.Now()
	defer s.Close()
	for first := 0; first < 1_000_000; first += 10_000 {
		fill(b, s, first, 10_000, now)
	}
	for name, q := range map[string]store.AttemptQuery{
		"all": {}, "rare outcome": {App: "shop", Outcome: login.Success}, "rare app": {App: "blog", Outcome: login.Failure},
		"account": {App: "shop", Resource: "shop/abcd"}, "address": {Client: "10.0.0.1"},
	} {
		q.Limit = 100
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := s.Attempts(b.Context(), q); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
