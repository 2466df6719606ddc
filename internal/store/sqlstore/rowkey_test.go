package sqlstore

import (
	"database/sql"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/testenv/postgres"
)

func TestRowKeysAreDistinctAndReversible(t *testing.T) {
	parts := []string{" ", "/", "é", login.Hash("a") + "/"}
	for _, kind := range accountKinds {
		if kind.more == 0 {
			parts = append(parts, kind.prefix)
		}
	}
	r := rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		key := ""
		for range 1 + r.IntN(4) {
			key += parts[r.IntN(len(parts))]
		}
		if got := recordKey(rowKey(key)); got != key {
			t.Fatalf("%q has the row key %q, and comes back as %q", key, rowKey(key), got)
		}
	}
}

func TestRecordsOfTheFirstFormatAreFound(t *testing.T) {
	account := login.Hash("account")
	keys := []string{
		"address/192.0.2.1/" + account, "campaign-accounts/" + login.Hash("round") + "/" + account, "campaign/" + account,
		"guard/" + account, "history/" + account, "known/" + account + "/2001:db8::/64", "known/global/192.0.2.1",
		"profile/" + account, "risky/" + account, "streak/account_failures/" + account, "streak/console_failures/" + account,
		"streak/identity_center_failures/an id with spaces", "user/guard/é",
	}
	check := func(t *testing.T, db *sql.DB, dialect *strings.Replacer, open func() store.Backend) {
		must(db.Exec(dialect.Replace(string(must(migrations.ReadFile("migrations/001_initial.sql"))))))
		must(db.Exec(`CREATE TABLE knockwatch_migrations (version INTEGER PRIMARY KEY); INSERT INTO knockwatch_migrations VALUES (1)`))
		for _, key := range keys {
			must(db.Exec(`INSERT INTO records (key, list, sort, body) VALUES ($1, 'all', $2, $3)`, key, key, key))
		}
		must(0, db.Close())
		s := open()
		defer s.Close()
		for how, found := range map[string][]store.Record{
			"by key":  must(s.Records(t.Context(), keys)),
			"by list": must(s.List(t.Context(), store.ListQuery{List: "all", Limit: 100})),
		} {
			if !slices.EqualFunc(found, keys, func(r store.Record, key string) bool { return r.Key == key && string(r.Value) == key }) {
				t.Errorf("found %s: %v", how, found)
			}
		}
	}
	t.Run("SQLite", func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "k.db")
		check(t, must(sql.Open("sqlite", path)), sqliteDialect, func() store.Backend { return must(OpenSQLite(t.Context(), path)) })
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		url := postgres.Start(t).Database(t)
		check(t, must(sql.Open("pgx", url)), strings.NewReplacer(), func() store.Backend { return must(OpenPostgres(t.Context(), url)) })
	})
}
