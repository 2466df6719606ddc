// Package metrics serves one process's metrics to Prometheus: see [New].
package metrics

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/health"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Metrics holds the counters and serves them. No label holds users' text, so the
// number of series is bounded.
type Metrics struct {
	http.Handler
	events, decisions, incidents, actions, errors *prometheus.CounterVec
	lag                                           prometheus.Histogram
}

// New returns metrics that also report the parts on board, and the open cases.
func New(board *health.Board, caseStore *casestore.Store) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), parts{board})
	registry.MustRegister(openCases{caseStore})
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return promauto.With(registry).NewCounterVec(prometheus.CounterOpts{Namespace: "knockwatch", Name: name, Help: help}, labels)
	}
	m := &Metrics{
		Handler:   promhttp.HandlerFor(registry, promhttp.HandlerOpts{}),
		events:    counter("events_total", "Sign-ins received from logs and /v1/events.", "result"),
		decisions: counter("decisions_total", "Answers of the login gate.", "action"),
		incidents: counter("incidents_total", "Incidents raised on this store.", "severity"),
		actions:   counter("actions_total", "Actions on this store that reached a state.", "kind", "state"),
		errors:    counter("api_errors_total", "Requests to the API that were refused or failed.", "status"),
		lag: promauto.With(registry).NewHistogram(prometheus.HistogramOpts{
			Namespace: "knockwatch", Name: "event_lag_seconds", Help: "Delay between a sign-in and when it was stored.",
			Buckets: []float64{0.1, 1, 5, 30, 60, 300, 900, 3600, 86400},
		}),
	}
	// A series that first appears at 1 shows no increase, so alerts would miss it.
	m.Ingested(nil, engine.Counts{}, time.Time{})
	for _, action := range []login.Action{login.Allow, login.Challenge, login.AskMFA, login.Deny} {
		m.decisions.WithLabelValues(string(action))
	}
	for _, severity := range []incident.Severity{incident.Low, incident.Medium, incident.High, incident.Critical} {
		m.incidents.WithLabelValues(string(severity))
	}
	for _, kind := range []incident.ActionKind{
		incident.Lock, incident.Unlock, incident.DisableKeys, incident.DeleteLoginProfile,
		incident.RevokeSessions, incident.WAF, incident.Mail, incident.Notify,
	} {
		m.actions.WithLabelValues(string(kind), string(incident.Failed))
	}
	return m
}

// Ingested implements [engine.Watcher].
func (m *Metrics) Ingested(events []login.Event, c engine.Counts, now time.Time) {
	for result, n := range map[string]int{
		"success": c.Successes, "failure": c.Failures, "unknown": c.Logins - c.Successes - c.Failures, "duplicate": c.Duplicates,
	} {
		m.events.WithLabelValues(result).Add(float64(n))
	}
	for i := range events {
		m.lag.Observe(max(now.Sub(events[i].Time).Seconds(), 0))
	}
}

// Decided implements [engine.Watcher].
func (m *Metrics) Decided(action login.Action) { m.decisions.WithLabelValues(string(action)).Inc() }

// Published counts a message of the feed.
func (m *Metrics) Published(u incident.Update) {
	if u.Action == nil {
		m.incidents.WithLabelValues(string(u.Severity)).Inc()
	} else {
		m.actions.WithLabelValues(string(u.Action.Kind), string(u.Action.State)).Inc()
	}
}

// Refused counts an error of the API.
func (m *Metrics) Refused(status int) { m.errors.WithLabelValues(strconv.Itoa(status)).Inc() }

type parts struct{ *health.Board }

var partUp = prometheus.NewDesc("knockwatch_part_up", "Whether the last run of a background task succeeded.", []string{"part"}, nil)

func (parts) Describe(out chan<- *prometheus.Desc) { out <- partUp }

func (p parts) Collect(out chan<- prometheus.Metric) {
	for _, part := range p.Parts() {
		up := 0.0
		if part.Problem == "" {
			up = 1
		}
		out <- prometheus.MustNewConstMetric(partUp, prometheus.GaugeValue, up, login.Text(part.Name))
	}
}

type openCases struct{ store *casestore.Store }

var openCasesDesc = prometheus.NewDesc("knockwatch_open_cases", "Cases on this store that wait for a decision.", []string{"verdict"}, nil)

func (openCases) Describe(out chan<- *prometheus.Desc) { out <- openCasesDesc }

// Collect reports nothing while the store is down, since zero would be a false
// all-clear and an error would cost the scrape every other metric.
func (c openCases) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	counts, err := c.store.CountOpen(ctx, engine.OpenLimit)
	if err != nil {
		return
	}
	for _, verdict := range cases.Verdicts() {
		out <- prometheus.MustNewConstMetric(openCasesDesc, prometheus.GaugeValue, float64(counts[verdict]), string(verdict))
	}
}
