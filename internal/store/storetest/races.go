package storetest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

var errRefused = errors.New("refused")

// race commits fn repeatedly from several writers at once. fn may return errRefused.
func (s *suite) race(writers, times int, fn func(tx *store.Tx, writer, n int) error) {
	var wg sync.WaitGroup
	for writer := range writers {
		wg.Go(func() {
			for n := range times {
				if err := s.db.Update(s.Context(), func(tx *store.Tx) error { return fn(tx, writer, n) }); err != nil && !errors.Is(err, errRefused) {
					s.Error(err)
				}
			}
		})
	}
	wg.Wait()
}

// testWriteSkew has each writer take a seat of its own if it finds all of them
// free. No two write the same record, so only what they read keeps them apart.
func testWriteSkew(s *suite) {
	const writers, rounds = 6, 10
	seats := func(round int) (keys []string) {
		for writer := range writers {
			keys = append(keys, fmt.Sprint("seat/", round, "/", writer))
		}
		return keys
	}
	s.race(writers, rounds, func(tx *store.Tx, writer, round int) error {
		tx.Fetch(seats(round)...)
		for _, key := range seats(round) {
			if _, taken := store.Get[bool](tx, key); taken {
				return nil
			}
		}
		store.Put(tx, seats(round)[writer], new(true), store.Options{})
		return nil
	})
	for round := range rounds {
		taken, err := s.db.Records(s.Context(), seats(round))
		s.must(err)
		equal(s, "seats taken", len(taken), 1)
	}
}

// testTransfers moves amounts between records in any order, while others check
// the sum without writing.
func testTransfers(s *suite) {
	const accounts = 4
	s.race(6, 15, func(tx *store.Tx, writer, n int) error {
		sum := 0
		for i, account := range rand.New(rand.NewPCG(uint64(writer), uint64(n))).Perm(accounts) {
			balance, _ := store.Get[int](tx, strconv.Itoa(account))
			sum += *balance
			if writer%2 == 0 && i < 2 {
				store.Put(tx, strconv.Itoa(account), new(*balance+1-2*i), store.Options{})
			}
		}
		if sum != 0 {
			return errors.New("a transaction saw half of another")
		}
		return nil
	})
}

// testSequence numbers records from a head, as the feed does, so that a
// transaction that runs again writes other keys. Each also moves one record
// within a list without reading it, and adds to one attempt.
func testSequence(s *suite) {
	const writers, times = 6, 8
	s.race(writers, times, func(tx *store.Tx, writer, n int) error {
		head, _ := store.Get[int](tx, "head")
		store.Put(tx, "head", new(*head+1), store.Options{})
		store.Put(tx, strconv.Itoa(*head), head, store.Options{List: "l", Sort: fmt.Sprintf("%03d", *head)})
		store.Put(tx, "mover", head, store.Options{List: "m", Sort: fmt.Sprint(writer, n)})
		return nil
	})
	s.race(writers, times, func(tx *store.Tx, _, _ int) error {
		a := attempt(1, "alice", "203.0.113.1", login.Failure)
		if stored := tx.Attempt(a.ID); stored != nil {
			a.ASN = stored.ASN
		}
		a.ASN++
		tx.PutAttempt(a)
		return nil
	})
	numbers, err := store.List[int](s.Context(), s.db, store.ListQuery{List: "l"})
	s.must(err)
	equal(s, "records", len(numbers), writers*times)
	moved, err := store.List[int](s.Context(), s.db, store.ListQuery{List: "m"})
	s.must(err)
	equal(s, "the record that moved", moved, []int{writers*times - 1})
	stored, err := s.db.Attempt(s.Context(), "e1")
	s.must(err)
	equal(s, "changes of the attempt", stored.ASN, writers*times)
}

func testCountersNeverConflict(s *suite) {
	var runs [8][10]int
	s.race(len(runs), len(runs[0]), func(tx *store.Tx, writer, n int) error {
		runs[writer][n]++
		if runs[writer][n] > 1 {
			return errors.New("a transaction that only counts ran twice")
		}
		tx.Count("a", start, 1)
		tx.Count("b", start, 2)
		return nil
	})
	counts, err := s.db.Counts(s.Context(), start, start.Add(store.Bucket))
	s.must(err)
	equal(s, "counters", counts, map[store.Counter]int64{{Name: "a", Start: start.Unix()}: 80, {Name: "b", Start: start.Unix()}: 160})
}
