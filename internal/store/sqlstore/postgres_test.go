package sqlstore_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/sqlstore"
	"github.com/knockwatch/knockwatch/internal/store/storetest"
	"github.com/knockwatch/knockwatch/internal/testenv/postgres"
)

func connect(tb testing.TB, url string) *sqlstore.Postgres {
	tb.Helper()
	p, err := sqlstore.OpenPostgres(tb.Context(), url)
	if err != nil {
		tb.Fatal(err)
	}
	return p
}

func TestPostgres(t *testing.T) {
	server := postgres.Start(t)
	t.Run("conformance", func(t *testing.T) {
		storetest.Run(t, func(t *testing.T) store.Backend { return connect(t, server.Database(t)) })
	})
	t.Run("many migrate and write at once", func(t *testing.T) {
		url := server.Database(t)
		var wg sync.WaitGroup
		for range 6 {
			wg.Go(func() {
				p, err := sqlstore.OpenPostgres(t.Context(), url)
				if err == nil {
					defer p.Close()
					err = increment(t.Context(), p)
				}
				if err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		wantTotal(t, connect(t, url), 6)
	})
	t.Run("prune", func(t *testing.T) { testPrune(t, connect(t, server.Database(t))) })
	t.Run("a hot key costs each writer one more run at most", func(t *testing.T) { testHotKey(t, connect(t, server.Database(t))) })
	t.Run("refusals", func(t *testing.T) { testRefusals(t, server) })
	t.Run("restart", func(t *testing.T) {
		p := connect(t, server.Database(t))
		if err := increment(t.Context(), p); err != nil {
			t.Fatal(err)
		}
		server.Crash()
		if err := increment(t.Context(), p); err == nil || strings.Contains(err.Error(), postgres.Password) {
			t.Errorf("with no server, the error is %v", err)
		}
		server.Start()
		if err := increment(t.Context(), p); err != nil {
			t.Fatal(err)
		}
		wantTotal(t, p, 2)
	})
}

func testHotKey(t *testing.T, p *sqlstore.Postgres) {
	const writers, each = 12, 20
	db := store.New(p, time.Now)
	var wg sync.WaitGroup
	for range writers {
		wg.Go(func() {
			for range each {
				runs := 0
				err := db.Update(t.Context(), func(tx *store.Tx) error {
					runs++
					n, _ := store.Get[int](tx, "n")
					store.Put(tx, "n", new(*n+1), store.Options{})
					return nil
				})
				if err != nil || runs > 2 {
					t.Errorf("%d runs, %v", runs, err)
				}
			}
		})
	}
	wg.Wait()
	wantTotal(t, p, writers*each)
}

func testRefusals(t *testing.T, server *postgres.Server) {
	with := func(sql string) string {
		url := server.Database(t)
		conn, err := pgx.Connect(t.Context(), url)
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close(t.Context())
		if _, err := conn.Exec(t.Context(), sql); err != nil {
			t.Fatal(err)
		}
		return url
	}
	url := server.Database(t)
	for _, c := range []struct{ url, want string }{
		{with(`CREATE TABLE knockwatch_migrations (version INTEGER); INSERT INTO knockwatch_migrations VALUES (999)`), "newer Knockwatch"},
		{with(`CREATE TABLE incidents (theirs TEXT)`), `"incidents" already exists`},
		{strings.Replace(url, postgres.Password, postgres.Password+"x", 1), "password authentication failed"},
		{strings.Replace(url, "?", "x?", 1), "does not exist"},
		{strings.Replace(url, "sslmode=disable", "sslmode=perhaps", 1), "sslmode is invalid"},
		{fmt.Sprintf("postgres://u:%s%%zz@127.0.0.1:1/d", postgres.Password), "not valid"},
		{fmt.Sprintf("postgres://127.0.0.1:1/d?password=%s&connect_timeout=soon", postgres.Password), "connect_timeout"},
	} {
		_, err := sqlstore.OpenPostgres(t.Context(), c.url)
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), postgres.Password) {
			t.Errorf("error = %v, want one that says %q and has no password", err, c.want)
		}
	}
}
