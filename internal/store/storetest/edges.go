package storetest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// incompressible returns text that does not compress.
func incompressible(size int) string {
	var b strings.Builder
	for b.Len() < size {
		b.WriteString(login.Hash(fmt.Sprint(b.Len())))
	}
	return b.String()
}

// testOddText uses, as keys and in searches, what a request can hold and a database may refuse.
func testOddText(s *suite) {
	long := incompressible(4000)
	texts := []string{"a\x00b", "ab", "a\xffb", awkward, long + "1", long + "2"}
	for i, text := range texts {
		s.update(func(tx *store.Tx) {
			store.Put(tx, text, new(fmt.Sprint(i)), store.Options{})
			tx.PutAttempt(attempt(i, strings.ToValidUTF8(text, "?"), "203.0.113.1", login.Failure))
		})
	}
	for i, text := range texts {
		equal(s, "record", s.read(text), fmt.Sprint(i))
		found, err := s.db.Attempts(s.Context(), store.AttemptQuery{Page: store.Page{Limit: 9}, Resource: "shop/" + strings.ToLower(strings.ToValidUTF8(text, "?"))})
		s.must(err)
		equal(s, "attempts of the user", len(found), 1)
		page := store.Page{Limit: 9, Cursor: text}
		_, err = s.db.Attempts(s.Context(), store.AttemptQuery{Page: page, App: text, Client: text, Outcome: login.Outcome(text)})
		s.must(err)
		_, err = s.db.Incidents(s.Context(), store.IncidentQuery{Page: page, Rule: text, Resource: text})
		s.must(err)
		_, err = s.db.List(s.Context(), store.ListQuery{List: text, After: text, Limit: 1})
		s.must(err)
	}
	for _, id := range append(texts, "") {
		_, attemptErr := s.db.Attempt(s.Context(), id)
		_, incidentErr := s.db.Incident(s.Context(), id)
		equal(s, "nothing is found", errors.Is(attemptErr, store.ErrNotFound) && errors.Is(incidentErr, store.ErrNotFound), true)
	}
}

func testLarge(s *suite) {
	large := strings.Repeat(incompressible(1000), 600)
	s.update(func(tx *store.Tx) { store.Put(tx, "large", &large, store.Options{}) })
	equal(s, "a record of 600 KB is whole", s.read("large") == large, true)

	var keys []string
	for i := range 250 {
		keys = append(keys, fmt.Sprintf("%03d", i))
	}
	for part := range slices.Chunk(keys, 25) {
		s.update(func(tx *store.Tx) {
			for _, key := range part {
				options := store.Options{List: "l", Sort: key}
				if key < "240" {
					options.Expires = start.Add(time.Second)
				}
				store.Put(tx, key, &key, options)
			}
		})
	}
	records, err := s.db.Records(s.Context(), keys)
	s.must(err)
	equal(s, "records read at once", len(records), len(keys))
	s.now = start.Add(time.Second)
	listed, err := store.List[string](s.Context(), s.db, store.ListQuery{List: "l", Limit: 100})
	s.must(err)
	equal(s, "what lies behind pages of expired records", listed, keys[240:])
}

func testListPlaces(s *suite) {
	put := func(tx *store.Tx, key, sort string) { store.Put(tx, key, &key, store.Options{List: "l", Sort: sort}) }
	s.update(func(tx *store.Tx) {
		put(tx, "a", "1")
		put(tx, "b", "2")
		store.Put(tx, "c", new("expired"), store.Options{List: "l", Sort: "3", Expires: start})
	})
	s.update(func(tx *store.Tx) {
		put(tx, "a", "2")
		put(tx, "b", "1")
		store.Get[string](tx, "c")
		put(tx, "c", "0")
	})
	records, err := s.db.List(s.Context(), store.ListQuery{List: "l", Limit: 9})
	s.must(err)
	var got []string
	for _, r := range records {
		got = append(got, r.Key+r.Sort)
	}
	equal(s, "after a swap, and the return of an expired record", got, []string{"c0", "b1", "a2"})
}

func testCanceled(s *suite) {
	ctx, cancel := context.WithCancel(s.Context())
	cancel()
	err := s.db.Update(ctx, func(tx *store.Tx) error {
		store.Put(tx, "a", new("x"), store.Options{})
		return nil
	})
	equal(s, "the error says why", errors.Is(err, context.Canceled), true)
	equal(s, "record", s.read("a"), "absent")
}

// testPaging walks every mix of filters in small pages, and compares the result with Match.
func testPaging(s *suite) {
	outcomes := []login.Outcome{login.Success, login.Failure, login.UnknownUser, login.Denied, login.Unknown}
	var attempts []login.Event
	var incidents []*incident.Incident
	for n := range 60 {
		a := attempt(n, fmt.Sprint("user", n%3), fmt.Sprint("203.0.113.", n%4), outcomes[n%5])
		a.ID, a.Time, a.App = fmt.Sprintf("e%02d", n), minute(n/3), []string{"shop", "blog"}[n%7%2]
		inc := sample(n, fmt.Sprint("rule", n%3), []incident.Severity{incident.Low, incident.High}[n%5%2])
		inc.Status, inc.Withdrawn = []incident.Status{incident.New, incident.Resolved}[n%7%2], []string{"undone", ""}[min(n%11, 1)]
		attempts, incidents = slices.Insert(attempts, 0, a.Event), slices.Insert(incidents, 0, inc)
		s.update(func(tx *store.Tx) {
			tx.PutAttempt(a)
			tx.PutIncident(inc)
		})
	}
	for mix := range 16 {
		page := store.Page{Limit: 7, Since: minute(2)}
		aq := store.AttemptQuery{
			Page: page, App: given(mix&1, "shop"), Resource: given(mix&2, "shop/user1"),
			Client: given(mix&4, "203.0.113.1"), Outcome: given(mix&8, login.Failure),
		}
		want := slices.DeleteFunc(slices.Clone(attempts), func(e login.Event) bool { return !aq.Match(&e) })
		walk(s, want, page.Limit, func(last *login.Event) ([]login.Event, error) {
			if last != nil {
				aq.Cursor = store.AttemptCursor(last)
			}
			return s.db.Attempts(s.Context(), aq)
		})
		iq := store.IncidentQuery{
			Page: page, Rule: given(mix&1, "rule1"), Resource: given(mix&2, "shop/user1"),
			Severity: given(mix&4, incident.High), Status: given(mix&8, incident.New),
		}
		var matching []incident.Incident
		for _, inc := range incidents {
			if iq.Match(inc) {
				matching = append(matching, *inc)
			}
		}
		walk(s, matching, page.Limit, func(last *incident.Incident) ([]incident.Incident, error) {
			if last != nil {
				iq.Cursor = last.ID
			}
			return s.db.Incidents(s.Context(), iq)
		})
	}
}

func given[T ~string](bit int, value T) T {
	if bit == 0 {
		return ""
	}
	return value
}

// walk checks that next returns want in full pages, and then nothing.
func walk[T any](s *suite, want []T, limit int, next func(last *T) ([]T, error)) {
	s.Helper()
	var last *T
	for wanted := range slices.Chunk(want, limit) {
		page, err := next(last)
		s.must(err)
		equal(s, "page", page, wanted)
		last = &wanted[len(wanted)-1]
	}
	page, err := next(last)
	s.must(err)
	equal(s, "items after the last page", len(page), 0)
}
