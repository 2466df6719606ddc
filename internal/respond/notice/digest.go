package notice

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/stats"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	digestKey = "notify/digest"
	// digestHour is when a digest is sent: each day, or on Mondays.
	digestHour = 8
	// A digest counts up to this many incidents and cases.
	maxIncidents, maxCases = 20000, 1000
)

// Digest sums up the background for the operators, which also shows that Knockwatch is alive.
type Digest struct {
	Notices *Notices
	Stats   stats.Keeper
	// Every is notify.digest: "weekly", "daily" or "off".
	Every string
	// Zone is that of the hour at which it is sent.
	Zone *time.Location
}

// next returns when the first digest after t is due.
func (d *Digest) next(t time.Time) time.Time {
	year, month, day := t.In(d.Zone).Date()
	for ; ; day++ {
		at := time.Date(year, month, day, digestHour, 0, 0, 0, d.Zone)
		if at.After(t) && (d.Every == "daily" || at.Weekday() == time.Monday) {
			return at
		}
	}
}

// QueueIfDue queues a digest of the time since the last. Any number of processes can call it.
func (d *Digest) QueueIfDue(ctx context.Context) error {
	if d.Every == "off" || len(d.Notices.forPeople()) == 0 {
		return nil
	}
	db := d.Notices.Queue.DB
	now := db.Now()
	since, started, err := store.Read[time.Time](ctx, db, digestKey)
	if err != nil {
		return err
	}
	var m *message
	if started && since.Before(now.Add(time.Hour)) { // or else the clock has been set back
		if now.Before(d.next(*since)) {
			return nil
		}
		if m, err = d.write(ctx, *since, now); err != nil {
			return err
		}
	}
	return db.Update(ctx, func(tx *store.Tx) error {
		if stored, _ := store.Get[time.Time](tx, digestKey); !stored.Equal(*since) {
			return nil // another process was faster
		}
		store.Put(tx, digestKey, &now, store.Options{})
		if m != nil {
			d.Notices.broadcast(tx, m)
		}
		return nil
	})
}

func (d *Digest) write(ctx context.Context, since, until time.Time) (*message, error) {
	figures, err := d.Stats.Read(ctx, since, until)
	if err != nil {
		return nil, err
	}
	sources, err := d.Stats.Sources(ctx)
	if err != nil {
		return nil, err
	}
	period := store.Page{Since: since, Until: until, Limit: maxCases}
	recent, err := d.Notices.Cases.Records(ctx, casestore.Query{Page: period})
	if err != nil {
		return nil, err
	}
	open, err := d.Notices.Cases.Records(ctx, casestore.Query{Open: true, Page: store.Page{Limit: maxCases}})
	if err != nil {
		return nil, err
	}
	background, err := d.background(ctx, period)
	if err != nil {
		return nil, err
	}

	verdicts := map[string]int{}
	for _, r := range recent {
		verdicts[string(r.Verdict())]++
	}
	var heard, tried []string
	for _, s := range sources {
		heard = append(heard, s.App+" ("+s.Heard.In(d.Zone).Format("Jan 2 15:04")+")")
	}
	for _, top := range figures.Top.Accounts[:min(len(figures.Top.Accounts), 5)] {
		tried = append(tried, top.Name)
	}
	headline := "no sign that anyone got in"
	switch {
	case len(recent) == 1:
		headline = "1 new case"
	case len(recent) > 1:
		headline = atLeast(len(recent), maxCases) + " new cases"
	case len(open) > 0:
		headline = "no new cases, and " + atLeast(len(open), maxCases) + " still open"
	case figures.Attempts == 0:
		headline = "no sign-ins were seen"
	}
	const layout = "2006-01-02 15:04 MST"
	m := &message{
		ID:    "digest-" + strconv.FormatInt(since.Unix(), 10),
		Title: strings.ToUpper(d.Every[:1]) + d.Every[1:] + " digest: " + headline,
		Facts: Facts(
			Fact{"Period", since.In(d.Zone).Format(layout) + " to " + until.In(d.Zone).Format(layout)},
			Fact{"New cases", cmp.Or(listCounts(verdicts), "none")},
			Fact{"Open cases", atLeast(len(open), maxCases)},
			Fact{"Sign-ins", fmt.Sprintf("%d succeeded, %d failed", figures.Successes, figures.Failures)},
			Fact{"Background", cmp.Or(background, "none")},
			Fact{"Most tried", strings.Join(tried, ", ")},
			Fact{"Last heard from", strings.Join(heard, ", ")},
		),
	}
	if url := d.Notices.Cases.Setting().URL; url != "" {
		m.Link = Link{url + "/admin", "Open the dashboard"}
	}
	return m, nil
}

// background counts the period's background incidents by their rule's title.
func (d *Digest) background(ctx context.Context, period store.Page) (string, error) {
	counts := map[string]int{}
	for read := 0; read < maxIncidents; read += period.Limit {
		incidents, err := d.Notices.Queue.DB.Incidents(ctx, store.IncidentQuery{Page: period})
		if err != nil {
			return "", err
		}
		for _, inc := range incidents {
			period.Cursor = inc.ID
			if inc.Background {
				counts[inc.EventType]++
			}
		}
		if len(incidents) < period.Limit {
			return listCounts(counts), nil
		}
	}
	return fmt.Sprintf("%s, among the latest %d incidents", listCounts(counts), maxIncidents), nil
}

// listCounts returns "a (3), b (1)", the largest first.
func listCounts(counts map[string]int) string {
	names := slices.SortedFunc(maps.Keys(counts), func(a, b string) int { return cmp.Or(counts[b]-counts[a], strings.Compare(a, b)) })
	for i, name := range names {
		names[i] = fmt.Sprintf("%s (%d)", name, counts[name])
	}
	return strings.Join(names, ", ")
}

func atLeast(n, limit int) string {
	if n >= limit {
		return "at least " + strconv.Itoa(n)
	}
	return strconv.Itoa(n)
}
