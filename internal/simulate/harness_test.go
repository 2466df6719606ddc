package simulate_test

import (
	"log/slog"
	"math"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/simulate"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

const day = 24 * time.Hour

var end = time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)

func newApp(tb testing.TB) *app.App {
	cfg := config.Default()
	cfg.Geo.Dir = tb.TempDir()
	a, err := app.New(&cfg, memory.New(), slog.New(slog.DiscardHandler), func() time.Time { return end })
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { a.Close() })
	return a
}

// event returns the login as a file would have it: with what a second factor would come to.
func event(i int, l *simulate.Login) *login.Event {
	e := &login.Event{
		ID: login.Hash(strconv.Itoa(i)), EventID: strconv.Itoa(i), Time: l.Time, Kind: login.Native, Outcome: l.Outcome,
		Principal: login.Principal{App: l.App, User: l.User}, IP: l.IP, UserAgent: l.UserAgent, AcceptLanguage: l.Language,
		Device: login.DeviceID(l.Device), Place: login.Place{Country: l.Country, City: l.City, ASN: l.ASN, Anonymous: &l.Anonymous},
	}
	if l.Outcome == login.Success {
		e.MFA = l.SecondFactor()
	}
	return e
}

// replay is scan --decisions, on a new install. It adds the answers to score, and
// returns how many campaigns were found.
func replay(tb testing.TB, traffic []simulate.Login, score *simulate.Score) int {
	a := newApp(tb)
	events := make([]*login.Event, len(traffic))
	for i := range traffic {
		events[i] = event(i, &traffic[i])
	}
	_, err := a.Engine.Replay(tb.Context(), slices.Values(events), time.Time{}, func(e *login.Event) {
		i, _ := strconv.Atoi(e.EventID)
		score.Add(&traffic[i], e.Decision.Action)
	})
	if err != nil {
		tb.Fatal(err)
	}
	campaigns, err := a.DB.Incidents(tb.Context(), store.IncidentQuery{Rule: "stuffing_campaign", Page: store.Page{Limit: math.MaxInt}})
	if err != nil {
		tb.Fatal(err)
	}
	return len(campaigns)
}
