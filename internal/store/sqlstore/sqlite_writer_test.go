package sqlstore

import (
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/store"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Each wait for the lock is long, so those in the queue must not take turns at it.
func TestAllWhoWaitLearnAtOnceThatTheDatabaseIsLocked(t *testing.T) {
	ctx, pool := t.Context(), must(sql.Open("sqlite", filepath.Join(t.TempDir(), "k.db")))
	defer pool.Close()
	holder := must(pool.Conn(ctx))
	defer holder.Close()
	must(holder.ExecContext(ctx, `BEGIN IMMEDIATE`))

	tasks := make([]*task, 5)
	w := &writer{work: make(chan *task, len(tasks)), closing: make(chan struct{}), log: &checkpointer{}}
	nothing := func(store.Reader) (*store.Changes, error) { return &store.Changes{}, nil }
	for i := range tasks {
		tasks[i] = &task{transaction: nothing, done: make(chan error, 1)}
		w.work <- tasks[i]
	}
	w.running.Go(func() { w.serve(must(pool.Conn(ctx))) })
	defer w.stop()
	locked := errors.Unwrap(<-tasks[0].done)
	for _, waiting := range tasks[1:] {
		if err := <-waiting.done; locked == nil || !errors.Is(err, locked) {
			t.Errorf("got %v from a try of its own, after %v", err, locked)
		}
	}
	must(holder.ExecContext(ctx, `ROLLBACK`))
	if err := w.submit(ctx, &task{transaction: nothing}); err != nil {
		t.Errorf("once the lock is free: %v", err)
	}
}

// Writers add and take coins. The purses are deleted when empty, listed by their
// sum, and so large that the cache keeps turning over.
func TestTheCacheAgreesWithTheDatabaseAsItTurnsOver(t *testing.T) {
	type purse struct {
		Coins   int
		Padding string
	}
	const purses, writers, moves, size = 300, 8, 60, generationSize / 64
	ctx, s := t.Context(), must(OpenSQLite(t.Context(), filepath.Join(t.TempDir(), "k.db")))
	defer s.Close()
	db, padding := store.New(s, time.Now), strings.Repeat("x", size)
	options := func(n, coins int) store.Options {
		return store.Options{List: fmt.Sprint("holding/", coins), Sort: fmt.Sprint(n)}
	}
	var want [writers][purses]int
	var wg sync.WaitGroup
	for i := range writers {
		wg.Go(func() {
			r := rand.New(rand.NewPCG(uint64(i), 0))
			for range moves {
				move := map[int]int{r.IntN(3): 2*r.IntN(2) - 1, 3 + r.IntN(purses-3): 2*r.IntN(2) - 1}
				err := db.Update(ctx, func(tx *store.Tx) error {
					for n, by := range move {
						if p, _ := store.Get[purse](tx, fmt.Sprint(n)); p.Coins+by == 0 {
							tx.Delete(fmt.Sprint(n))
						} else {
							store.Put(tx, fmt.Sprint(n), &purse{p.Coins + by, padding[:min(n/3, 1)*size]}, options(n, p.Coins+by))
						}
					}
					return nil
				})
				if err != nil {
					t.Error(err)
				}
				for n, by := range move {
					want[i][n] += by
				}
			}
		})
	}
	wg.Wait()
	for n := range purses {
		var coins int
		for i := range writers {
			coins += want[i][n]
		}
		var got purse
		found := must(s.Records(ctx, []string{fmt.Sprint(n)}))
		if (len(found) == 1 && (store.Decode(found[0].Value, &got) != nil || found[0].Options != options(n, coins))) || got.Coins != coins {
			t.Errorf("purse %d has %d coins, want %d, and to be listed by that number", n, got.Coins, coins)
		}
	}
}

func TestALongWALIsResetOnceTheCheckpointerHasSyncedIt(t *testing.T) {
	ctx, s := t.Context(), must(OpenSQLite(t.Context(), filepath.Join(t.TempDir(), "k.db")))
	defer s.Close()
	put := func(rows, size int) {
		must(0, store.New(s, time.Now).Update(ctx, func(tx *store.Tx) error {
			for n := range rows {
				store.Put(tx, fmt.Sprint(size, "/", n), new(strings.Repeat("x", size)), store.Options{})
			}
			return nil
		}))
	}
	put(1, resetPages*4096)
	// This reader keeps the checkpointer from catching up, as the writer does under load.
	reader := must(s.pool.QueryContext(ctx, `SELECT key FROM records`))
	put(checkpointRows, 1)
	for !s.writer.log.readyToReset.Load() {
		time.Sleep(time.Millisecond)
	}
	put(1, 2)
	must(0, errors.Join(reader.Err(), reader.Close()))
	put(1, 3)
	if pages, _ := checkpoint(s.readers); pages < 1 || pages > 10 {
		t.Errorf("the log has %d pages", pages)
	}
}

// Closing any file of the database drops all of the process's locks on it.
func TestCloseLeavesAReadThatGoesOnItsLock(t *testing.T) {
	for _, reading := range []bool{false, true} {
		s := must(OpenSQLite(t.Context(), filepath.Join(t.TempDir(), "k.db")))
		if reading {
			rows := must(s.pool.QueryContext(t.Context(), `SELECT version FROM knockwatch_migrations`))
			must(0, rows.Err())
			defer s.writer.log.file.Close()
			defer rows.Close()
		}
		must(0, s.Close())
		if _, err := s.writer.log.file.Stat(); (err == nil) != reading {
			t.Errorf("with a read going on: %v; the checkpointer's file returns %v", reading, err)
		}
	}
}
