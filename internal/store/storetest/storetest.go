// Package storetest is the suite that every [store.Backend] passes: see [Run].
package storetest

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

var start = time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)

// awkward is text that breaks careless quoting.
const awkward = "o'; DROP TABLE x; -- \"%_\\ 한글 \n#:$1"

type suite struct {
	*testing.T
	db  *store.DB
	now time.Time
}

// Run tests a backend. open returns an empty one each time it is called.
func Run(t *testing.T, open func(*testing.T) store.Backend) {
	for name, test := range map[string]func(*suite){
		"records": testRecords, "expiry": testExpiry, "all or nothing": testAllOrNothing, "races": testRaces,
		"lists": testLists, "attempts": testAttempts,
		"assessed attempts": testAssessedAttempts, "incidents": testIncidents, "counters": testCounters,
		"write skew": testWriteSkew, "transfers": testTransfers, "sequence": testSequence, "counters never conflict": testCountersNeverConflict,
		"odd text": testOddText, "large": testLarge, "list places": testListPlaces, "canceled": testCanceled, "paging": testPaging,
		"deleting incidents": testDeleteIncident,
	} {
		t.Run(name, func(t *testing.T) {
			s := &suite{T: t, now: start}
			s.db = store.New(open(t), func() time.Time { return s.now })
			defer func() { s.must(s.db.Close()) }()
			test(s)
		})
	}
}

func (s *suite) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *suite) update(fn func(tx *store.Tx)) {
	s.Helper()
	s.must(s.db.Update(s.Context(), func(tx *store.Tx) error { fn(tx); return nil }))
}

func (s *suite) read(key string) string {
	s.Helper()
	value, found, err := store.Read[string](s.Context(), s.db, key)
	s.must(err)
	if !found {
		return "absent"
	}
	return *value
}

func equal[T any](s *suite, what string, got, want T) {
	s.Helper()
	if !reflect.DeepEqual(got, want) {
		s.Errorf("%s = %+v, want %+v", what, got, want)
	}
}

func testRecords(s *suite) {
	s.update(func(tx *store.Tx) {
		store.Put(tx, "a", new(awkward), store.Options{})
		store.Put(tx, "b", new("first"), store.Options{})
		store.Put(tx, "c", new("doomed"), store.Options{})
	})
	s.update(func(tx *store.Tx) {
		store.Put(tx, "b", new("second"), store.Options{})
		tx.Delete("c")
		tx.Delete("never there")
		b, _ := store.Get[string](tx, "b")
		_, found := store.Get[string](tx, "c")
		store.Put(tx, "seen", new(fmt.Sprint(*b, " ", found)), store.Options{})
	})
	equal(s, "records", []string{s.read("a"), s.read("b"), s.read("c"), s.read("seen")},
		[]string{awkward, "second", "absent", "second false"})
}

func testExpiry(s *suite) {
	s.update(func(tx *store.Tx) {
		store.Put(tx, "brief", new("x"), store.Options{Expires: start.Add(time.Hour), List: "l", Sort: "1"})
		store.Put(tx, "lasting", new("y"), store.Options{List: "l", Sort: "2"})
		tx.PutAttempt(store.Attempt{Event: login.Event{ID: "young", Time: start}, Expires: start.Add(2 * time.Hour)})
	})
	s.now = start.Add(time.Hour - time.Second)
	s.must(s.db.Prune(s.Context(), s.now))
	equal(s, "just before expiry", s.read("brief"), "x")

	s.now = start.Add(time.Hour)
	equal(s, "expired but not pruned", s.read("brief"), "absent")
	listed, err := store.List[string](s.Context(), s.db, store.ListQuery{List: "l", Limit: 1})
	s.must(err)
	equal(s, "list", listed, []string{"y"})
	s.update(func(tx *store.Tx) {
		if _, found := store.Get[string](tx, "brief"); !found {
			store.Put(tx, "brief", new("again"), store.Options{})
		}
	})
	s.must(s.db.Prune(s.Context(), s.now))
	equal(s, "after pruning", []string{s.read("brief"), s.read("lasting")}, []string{"again", "y"})
	_, err = s.db.Attempt(s.Context(), "young")
	s.must(err)
}

func testAllOrNothing(s *suite) {
	refusal := errors.New("refused")
	err := s.db.Update(s.Context(), func(tx *store.Tx) error {
		store.Put(tx, "a", new("x"), store.Options{})
		tx.PutAttempt(attempt(1, "alice", "203.0.113.1", login.Failure))
		tx.PutIncident(sample(1, "new_ip", incident.High))
		tx.Count("n", start, 1)
		return refusal
	})
	equal(s, "the error comes back", errors.Is(err, refusal), true)
	equal(s, "record", s.read("a"), "absent")
	_, err = s.db.Attempt(s.Context(), "e1")
	equal(s, "attempt is not found", errors.Is(err, store.ErrNotFound), true)
	_, err = s.db.Incident(s.Context(), sample(1, "new_ip", incident.High).ID)
	equal(s, "incident is not found", errors.Is(err, store.ErrNotFound), true)
	counts, err := s.db.Counts(s.Context(), start, start.Add(time.Hour))
	s.must(err)
	equal(s, "counters", len(counts), 0)
}

// testRaces has eight writers each try all of ten events, of which each must count once.
func testRaces(s *suite) {
	id := sample(0, "new_ip", incident.High).ID
	var wg sync.WaitGroup
	for writer := range 8 {
		wg.Go(func() {
			for i := range 10 {
				dedupe := fmt.Sprint("dedupe/", (i+writer)%10)
				err := s.db.Update(s.Context(), func(tx *store.Tx) error {
					if _, seen := store.Get[bool](tx, dedupe); seen {
						return nil
					}
					store.Put(tx, dedupe, new(true), store.Options{})
					total, _ := store.Get[string](tx, "total")
					store.Put(tx, "total", new(*total+"x"), store.Options{})
					inc := tx.Incident(id)
					if inc == nil {
						inc = sample(0, "new_ip", incident.High)
					}
					inc.Count++
					tx.PutIncident(inc)
					tx.Count("n", start, 1)
					return nil
				})
				if err != nil {
					s.Error(err)
				}
			}
		})
	}
	wg.Wait()
	equal(s, "record", s.read("total"), "xxxxxxxxxx")
	inc, err := s.db.Incident(s.Context(), id)
	s.must(err)
	equal(s, "incident's count", inc.Count, 10)
	counts, err := s.db.Counts(s.Context(), start, start.Add(time.Hour))
	s.must(err)
	equal(s, "counter", counts, map[store.Counter]int64{{Name: "n", Start: start.Unix()}: 10})
}

func testLists(s *suite) {
	s.update(func(tx *store.Tx) {
		for _, name := range []string{"b", "a", "D", "c", "e"} {
			store.Put(tx, name, new(name), store.Options{List: "l", Sort: name})
		}
		store.Put(tx, "other", new("other"), store.Options{List: "m", Sort: "b"})
	})
	list := func(q store.ListQuery) []string {
		q.List = "l"
		values, err := store.List[string](s.Context(), s.db, q)
		s.must(err)
		return values
	}
	equal(s, "all", list(store.ListQuery{}), []string{"D", "a", "b", "c", "e"})
	equal(s, "between", list(store.ListQuery{After: "a", Before: "e"}), []string{"b", "c"})
	equal(s, "limited", list(store.ListQuery{Limit: 2}), []string{"D", "a"})
	s.update(func(tx *store.Tx) {
		store.Put(tx, "a", new("a"), store.Options{List: "l", Sort: "z"})
		store.Put(tx, "b", new("b"), store.Options{})
		tx.Delete("c")
	})
	equal(s, "moved, unlisted and deleted", list(store.ListQuery{}), []string{"D", "e", "a"})
}

func testCounters(s *suite) {
	for range 2 {
		s.update(func(tx *store.Tx) {
			tx.Count("a", start.Add(-time.Second), 1)
			tx.Count("a", start, 2)
			tx.Count("a", start.Add(store.Bucket-time.Second), 3)
			tx.Count("b", start.Add(store.Bucket), -1)
			tx.Count("b", start.Add(2*store.Bucket), 1)
		})
	}
	counts, err := s.db.Counts(s.Context(), start, start.Add(2*store.Bucket))
	s.must(err)
	equal(s, "counters", counts, map[store.Counter]int64{
		{Name: "a", Start: start.Unix()}: 10, {Name: "b", Start: start.Add(store.Bucket).Unix()}: -2,
	})
}

func minute(n int) time.Time { return start.Add(time.Duration(n) * time.Minute) }

func attempt(n int, user, ip string, outcome login.Outcome) store.Attempt {
	return store.Attempt{Expires: start.Add(time.Hour), Event: login.Event{
		ID: fmt.Sprint("e", n), Time: minute(n), Kind: login.Native, Outcome: outcome,
		Principal: login.Principal{App: "shop", User: user}, IP: netip.MustParseAddr(ip),
		UserAgent: awkward, Place: login.Place{Country: "KR", Anonymous: new(false)},
	}}
}

func testAttempts(s *suite) {
	tied := attempt(5, "bob", "2001:db8::2", login.Failure)
	tied.Time, tied.App = minute(4), "blog"
	s.update(func(tx *store.Tx) {
		tx.PutAttempt(attempt(2, "Alice", "203.0.113.1", login.Success))
		tx.PutAttempt(attempt(1, "alice", "203.0.113.2", login.Failure))
		tx.PutAttempt(attempt(3, "", "203.0.113.1", login.Failure))
		tx.PutAttempt(attempt(4, "bob", "2001:db8::1", login.Failure))
		tx.PutAttempt(tied)
	})
	renamed := attempt(3, awkward, "203.0.113.1", login.Failure)
	s.update(func(tx *store.Tx) { tx.PutAttempt(renamed) })
	got, err := s.db.Attempt(s.Context(), "e3")
	s.must(err)
	equal(s, "attempt", got, renamed.Event)

	all := store.Page{Limit: 10}
	for want, q := range map[string]store.AttemptQuery{
		"e5e4e3e2e1": {Page: all},
		"e2e1":       {Page: all, Resource: "shop/alice"},
		"e3":         {Page: all, Resource: renamed.Resource()},
		"e5e4":       {Page: all, Client: "2001:db8::/64"},
		"e5":         {Page: all, App: "blog"},
		"e2":         {Page: store.Page{Limit: 1}, Client: "203.0.113.1", Outcome: login.Success},
		"e3e2":       {Page: store.Page{Limit: 10, Since: minute(2), Until: minute(4)}},
		"e4e3":       {Page: store.Page{Limit: 2, Cursor: store.AttemptCursor(&tied.Event)}},
		"":           {Page: store.Page{Limit: 10, Since: minute(4), Until: minute(2)}},
	} {
		found, err := s.db.Attempts(s.Context(), q)
		s.must(err)
		ids := ""
		for _, e := range found {
			ids += e.ID
		}
		equal(s, fmt.Sprintf("attempts of %+v", q), ids, want)
	}
}

// testAssessedAttempts finds an attempt once, both before and after its outcome.
func testAssessedAttempts(s *suite) {
	found := func(outcome login.Outcome) (counts []int) {
		for _, q := range []store.AttemptQuery{{}, {App: "shop"}, {Resource: "shop/alice"}, {Client: "203.0.113.1"}, {Resource: "shop/bob"}} {
			q.Limit, q.Outcome = 10, outcome
			attempts, err := s.db.Attempts(s.Context(), q)
			s.must(err)
			counts = append(counts, len(attempts))
		}
		return counts
	}
	allowed, denied := attempt(1, "alice", "203.0.113.1", login.Unknown), attempt(2, "alice", "203.0.113.1", login.Unknown)
	allowed.Decision, denied.Decision = &login.Decision{Action: login.Allow}, &login.Decision{Action: login.Deny}
	s.update(func(tx *store.Tx) {
		tx.PutAttempt(allowed)
		tx.PutAttempt(denied)
	})
	equal(s, "with no outcome", found(login.Unknown), []int{2, 2, 2, 2, 0})
	allowed.Outcome = login.Success
	s.update(func(tx *store.Tx) { tx.PutAttempt(allowed) })
	equal(s, "still with no outcome", found(login.Unknown), []int{1, 1, 1, 1, 0})
	equal(s, "with any", found(""), []int{2, 2, 2, 2, 0})
}

func sample(n int, rule string, severity incident.Severity) *incident.Incident {
	return &incident.Incident{
		ID: incident.NewID(rule, fmt.Sprint(n), minute(n)), Rule: rule, Resource: fmt.Sprint("shop/user", n%2),
		Severity: severity, Status: incident.New, Count: n, Summary: awkward, CreatedAt: minute(n),
		Actions: []incident.Action{{ID: "a", Kind: incident.Block, State: incident.Triggered}},
	}
}

func testIncidents(s *suite) {
	second, fourth := sample(2, "new_ip", incident.High), sample(4, "new_ip", incident.High)
	s.update(func(tx *store.Tx) {
		tx.PutIncident(sample(3, "root_login", incident.Low))
		tx.PutIncident(sample(1, "new_ip", incident.High))
		tx.PutIncident(sample(2, "new_ip", incident.High))
		tx.PutIncident(sample(4, "new_ip", incident.High))
	})
	s.update(func(tx *store.Tx) {
		inc := tx.Incident(second.ID)
		inc.Status = incident.Resolved
		inc.Background = true
		tx.PutIncident(inc)
		inc = tx.Incident(fourth.ID)
		inc.Withdrawn = "undone"
		tx.PutIncident(inc)
	})
	s.update(func(tx *store.Tx) { tx.Incident(second.ID).Actions[0].State = incident.Failed }) // not put
	got, err := s.db.Incident(s.Context(), second.ID)
	s.must(err)
	second.Status = incident.Resolved
	second.Background = true
	equal(s, "incident", got, *second)

	all := store.Page{Limit: 10}
	for _, c := range []struct {
		q    store.IncidentQuery
		want []int
	}{
		{store.IncidentQuery{Page: all}, []int{3, 2, 1}},
		{store.IncidentQuery{Page: store.Page{Limit: 2}, HideBackground: true}, []int{3, 1}},
		{store.IncidentQuery{Page: all, HideBackground: true, Rule: "new_ip"}, []int{1}},
		{store.IncidentQuery{Page: all, HideBackground: true, Resource: second.Resource}, nil},
		{store.IncidentQuery{Page: all, Resource: second.Resource}, []int{2}},
		{store.IncidentQuery{Page: all, Withdrawn: true}, []int{4}},
		{store.IncidentQuery{Page: all, Rule: "new_ip"}, []int{2, 1}},
		{store.IncidentQuery{Page: all, Resource: "shop/user1"}, []int{3, 1}},
		{store.IncidentQuery{Page: all, Severity: incident.Low}, []int{3}},
		{store.IncidentQuery{Page: store.Page{Limit: 1}, Status: incident.New, Rule: "new_ip"}, []int{1}},
		{store.IncidentQuery{Page: store.Page{Limit: 10, Since: minute(2), Until: minute(3)}}, []int{2}},
		{store.IncidentQuery{Page: store.Page{Limit: 10, Cursor: second.ID}}, []int{1}},
	} {
		found, err := s.db.Incidents(s.Context(), c.q)
		s.must(err)
		if !slices.EqualFunc(found, c.want, func(inc incident.Incident, n int) bool { return inc.Count == n }) {
			s.Errorf("incidents of %+v = %+v, want numbers %v", c.q, found, c.want)
		}
	}
}
