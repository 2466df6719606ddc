package sqlstore_test

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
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

// Each store caches rows, while the other commits too.
func TestNoUpdateIsLostBetweenBusyProcesses(t *testing.T) {
	const writers, times = 8, 60
	path := filepath.Join(t.TempDir(), "k.db")
	first, second := open(t, path), open(t, path)
	defer second.Close()
	var wg sync.WaitGroup
	for i := range writers {
		wg.Go(func() {
			for range times {
				if err := increment(t.Context(), []*sqlstore.SQLite{first, second}[i%2]); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	wantTotal(t, first, writers*times)
}

func TestNothingDependsOnAFailedCommit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "k.db")
	s := open(t, path)
	other, err := sql.Open("sqlite", path)
	if err == nil {
		_, err = other.Exec(`CREATE TRIGGER fault BEFORE INSERT ON records WHEN new.key = 'fault' BEGIN SELECT RAISE(ABORT, 'a fault'); END`)
	}
	if err != nil || other.Close() != nil {
		t.Fatal(err)
	}
	var stored, failed atomic.Int64
	var wg sync.WaitGroup
	for i := range 4 {
		wg.Go(func() {
			for n := range 200 {
				err := store.New(s, time.Now).Update(t.Context(), func(tx *store.Tx) error {
					*store.Change[int](tx, "n", store.Options{})++
					if i == 0 && n%3 == 0 {
						store.Put(tx, "fault", &n, store.Options{})
					}
					return nil
				})
				map[bool]*atomic.Int64{true: &stored, false: &failed}[err == nil].Add(1)
			}
		})
	}
	wg.Wait()
	if stored.Load() == 0 || failed.Load() == 0 {
		t.Errorf("%d were stored, and %d failed", stored.Load(), failed.Load())
	}
	wantTotal(t, s, int(stored.Load()))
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
