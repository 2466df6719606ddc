package sqlstore_test

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/sqlstore"
	"github.com/knockwatch/knockwatch/internal/store/storetest"
)

func open(t *testing.T, path string) *sqlstore.SQLite {
	t.Helper()
	s, err := sqlstore.OpenSQLite(t.Context(), path)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) store.Backend {
		return open(t, filepath.Join(t.TempDir(), "new folder", "odd?#%20.db"))
	})
}

func TestRefusesWhatIsNotItsOwn(t *testing.T) {
	for want, statement := range map[string]string{
		"newer Knockwatch": `CREATE TABLE knockwatch_migrations (version INTEGER); INSERT INTO knockwatch_migrations VALUES (999)`,
		"another program":  `CREATE TABLE recipes (name TEXT)`,
	} {
		path := filepath.Join(t.TempDir(), "k.db")
		db, err := sql.Open("sqlite", path)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := db.Exec(statement); err != nil {
			t.Fatal(err)
		}
		db.Close()
		if _, err := sqlstore.OpenSQLite(t.Context(), path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want one that says %q", err, want)
		}
	}
}

func TestManyOpenAndWriteOneNewFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "k.db")
	var wg sync.WaitGroup
	for range 6 {
		wg.Go(func() {
			s, err := sqlstore.OpenSQLite(t.Context(), path)
			if err != nil {
				t.Error(err)
				return
			}
			defer s.Close()
			err = store.New(s, time.Now).Update(t.Context(), func(tx *store.Tx) error {
				n, _ := store.Get[int](tx, "n")
				store.Put(tx, "n", new(*n+1), store.Filing{})
				return nil
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	s := open(t, path)
	defer s.Close()
	copyPath := filepath.Join(t.TempDir(), "copy.db")
	if err := s.Backup(t.Context(), copyPath); err != nil {
		t.Fatal(err)
	}
	if err := s.Backup(t.Context(), copyPath); !errors.Is(err, os.ErrExist) {
		t.Errorf("a backup over an existing file gave %v", err)
	}
	restored := store.New(open(t, copyPath), time.Now)
	defer restored.Close()
	if n, _, err := store.Read[int](t.Context(), restored, "n"); err != nil || *n != 6 {
		t.Errorf("n = %d, %v; want 6", *n, err)
	}
}

func TestPruneFreesEverythingExpired(t *testing.T) {
	db := store.New(open(t, filepath.Join(t.TempDir(), "k.db")), time.Now)
	defer db.Close()
	err := db.Update(t.Context(), func(tx *store.Tx) error {
		for i := range 1500 {
			store.Put(tx, fmt.Sprint(i), &i, store.Filing{Expires: tx.Now, List: "l", Sort: fmt.Sprint(i)})
		}
		tx.PutAttempt(store.Attempt{Event: login.Event{ID: "old"}, Expires: tx.Now})
		return nil
	})
	if err = errors.Join(err, db.Prune(t.Context(), time.Now())); err != nil {
		t.Fatal(err)
	}
	if left, err := db.List(t.Context(), store.ListQuery{List: "l", Limit: 10}); err != nil || len(left) != 0 {
		t.Errorf("%d records left, %v", len(left), err)
	}
	if _, err := db.Attempt(t.Context(), "old"); !errors.Is(err, store.ErrNotFound) {
		t.Errorf("the attempt is left: %v", err)
	}
}
