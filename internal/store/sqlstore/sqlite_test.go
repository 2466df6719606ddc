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

	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/sqlstore"
	"github.com/knockwatch/knockwatch/internal/store/storetest"
)

func open(t testing.TB, path string) *sqlstore.SQLite {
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
			if err := increment(t.Context(), s); err != nil {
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
	wantTotal(t, open(t, copyPath), 6)
}

func TestPrune(t *testing.T) { testPrune(t, open(t, filepath.Join(t.TempDir(), "k.db"))) }

func TestTheFileLevelsOff(t *testing.T) {
	path, now := filepath.Join(t.TempDir(), "k.db"), time.Now()
	var sizes []int64
	for round := range 6 {
		s := open(t, path)
		fill(t, s, round*1000, 1000, now)
		if err := errors.Join(s.Prune(t.Context(), now), s.Close()); err != nil {
			t.Fatal(err)
		}
		info, err := os.Stat(path)
		if err != nil {
			t.Fatal(err)
		}
		sizes = append(sizes, info.Size())
	}
	if sizes[5] > sizes[0]*11/10 {
		t.Errorf("the file keeps growing: %v", sizes)
	}
}

func TestAPanicIsItsCallersAlone(t *testing.T) {
	s := open(t, filepath.Join(t.TempDir(), "k.db"))
	defer func() {
		if cause := recover(); !strings.Contains(fmt.Sprint(cause), "a fault") {
			t.Errorf("recovered %v", cause)
		}
		if err := increment(t.Context(), s); err != nil {
			t.Error(err)
		}
		wantTotal(t, s, 1)
	}()
	t.Error(s.Transact(t.Context(), func(store.Reader) (*store.Changes, error) { panic("a fault") }))
}
