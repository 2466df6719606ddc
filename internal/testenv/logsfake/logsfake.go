// Package logsfake adds CloudWatch Logs' FilterLogEvents to an [awsfake.Server].
// Its pages are short, and every second one is empty, as AWS's can be.
package logsfake

import (
	"cmp"
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
)

// PageSize is the most events on a page.
const PageSize = 25

type event struct {
	ID        string `json:"eventId"`
	Stream    string `json:"logStreamName"`
	Timestamp int64  `json:"timestamp"`
	Message   string `json:"message"`
}

// Query is a request. A filter pattern is terms, all of which a message must hold.
type Query struct {
	LogGroupName, FilterPattern, NextToken string
	StartTime, EndTime                     int64
}

// Logs holds the groups. Its methods may be called from any goroutine.
type Logs struct {
	mu      sync.Mutex
	groups  map[string][]event
	queries []Query
}

// Start serves the logs at s.
func Start(s *awsfake.Server) *Logs {
	l := &Logs{groups: map[string][]event{}}
	s.Handle("logs", l)
	return l
}

// Put adds messages of one time to a group, which it creates if it is missing.
func (l *Logs) Put(group string, at time.Time, messages ...string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	events := l.groups[group]
	for _, message := range messages {
		events = append(events, event{strconv.Itoa(len(events)), "stream", at.UnixMilli(), message})
	}
	slices.SortStableFunc(events, func(a, b event) int { return cmp.Compare(a.Timestamp, b.Timestamp) })
	l.groups[group] = events
}

// Queries lists the first request of each query so far.
func (l *Logs) Queries() []Query {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.queries)
}

func (l *Logs) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var q Query
	err := json.NewDecoder(r.Body).Decode(&q)
	events, exists := l.groups[q.LogGroupName]
	if err != nil || !exists {
		http.Error(w, `{"__type": "ResourceNotFoundException", "message": "The specified log group does not exist."}`, http.StatusBadRequest)
		return
	}
	if q.NextToken == "" {
		l.queries = append(l.queries, q)
	}
	events = slices.DeleteFunc(slices.Clone(events), func(e event) bool {
		lacks := func(term string) bool { return !strings.Contains(e.Message, strings.Trim(term, `"`)) }
		return e.Timestamp < q.StartTime || (q.EndTime != 0 && e.Timestamp > q.EndTime) || slices.ContainsFunc(strings.Fields(q.FilterPattern), lacks)
	})
	n, _ := strconv.Atoi(q.NextToken) // the first page has none
	from := min((n+1)/2*PageSize, len(events))
	to := min(from+(1-n%2)*PageSize, len(events))
	page := struct {
		Events    []event `json:"events"`
		NextToken string  `json:"nextToken,omitempty"`
	}{Events: events[from:to]}
	if to < len(events) {
		page.NextToken = strconv.Itoa(n + 1)
	}
	_ = json.NewEncoder(w).Encode(page) // fails only when the client has gone
}
