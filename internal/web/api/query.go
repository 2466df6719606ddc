package api

import (
	"encoding"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	defaultLimit = 100
	maxLimit     = 1000
)

// query reads the parameters of a URL and collects their errors. An unknown
// parameter is an error too: a misspelled filter must not look like no match.
type query struct {
	values   url.Values
	now      time.Time
	known    []string
	problems []string
}

func (s *Server) query(r *http.Request) *query {
	values, err := url.ParseQuery(r.URL.RawQuery)
	q := &query{values: values, now: s.DB.Now()}
	q.check("the query", err)
	return q
}

func (q *query) check(name string, err error) {
	if err != nil {
		q.problems = append(q.problems, name+": "+err.Error())
	}
}

func (q *query) text(name string) string {
	q.known = append(q.known, name)
	return login.Text(q.values.Get(name))
}

func (q *query) lower(name string) string { return strings.ToLower(q.text(name)) }

func (q *query) into(name string, value encoding.TextUnmarshaler) {
	if text := q.text(name); text != "" {
		q.check(name, value.UnmarshalText([]byte(text)))
	}
}

func (q *query) oneOf(name string, choices ...string) string {
	text := q.lower(name)
	if text != "" && !slices.Contains(choices, text) {
		q.check(name, fmt.Errorf("use one of %s", strings.Join(choices, ", ")))
	}
	return text
}

func (q *query) time(name string) (t time.Time) {
	if text := q.text(name); text != "" {
		// The plus of an offset arrives as a space when the client did not escape it.
		if i := strings.LastIndexByte(text, ' '); i > len(time.DateOnly) {
			text = text[:i] + "+" + text[i+1:]
		}
		var err error
		t, err = duration.ParseTime(text, q.now, time.UTC)
		q.check(name, err)
	}
	return t
}

// page reads limit and cursor. It asks for one item more than the limit, so
// that [cut] can tell whether there is a next page.
func (q *query) page() store.Page {
	limit := defaultLimit
	if text := q.text("limit"); text != "" {
		var err error
		limit, err = strconv.Atoi(text)
		if err != nil || limit < 1 || limit > maxLimit {
			q.check("limit", fmt.Errorf("use a number from 1 to %d", maxLimit))
		}
	}
	cursor, err := base64.RawURLEncoding.DecodeString(q.text("cursor"))
	if err != nil || (len(cursor) > 0 && !strings.HasPrefix(string(cursor), cursorPrefix)) {
		q.check("cursor", errors.New(`pass the "next" value of the previous page`))
	}
	return store.Page{Limit: limit + 1, Cursor: login.Text(strings.TrimPrefix(string(cursor), cursorPrefix))}
}

func (q *query) timedPage() store.Page {
	page := q.page()
	page.Since, page.Until = q.time("since"), q.time("until")
	return page
}

func (q *query) err() error {
	for _, name := range slices.Sorted(maps.Keys(q.values)) {
		if !slices.Contains(q.known, name) {
			q.check(name, fmt.Errorf("no such parameter; use %s", strings.Join(q.known, ", ")))
		}
	}
	if len(q.problems) > 0 {
		return fail(http.StatusBadRequest, "%s", strings.Join(q.problems, ". "))
	}
	return nil
}

// cursorPrefix distinguishes a cursor from other base64 text.
const cursorPrefix = "1:"

// cut returns a page's items, never nil, and the cursor of the next page if there is one.
func cut[T any](items []T, page store.Page, cursor func(*T) string) ([]T, string) {
	if len(items) < page.Limit {
		return append([]T{}, items...), ""
	}
	items = items[:page.Limit-1]
	return items, base64.RawURLEncoding.EncodeToString([]byte(cursorPrefix + cursor(&items[len(items)-1])))
}
