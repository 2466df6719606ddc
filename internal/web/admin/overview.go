package admin

import (
	"cmp"
	"errors"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/stats"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/web/page"
)

const (
	// With fewer than fewAttempts, the portal is assumed to be used only by operators.
	fewAttempts  = 20
	waitingLines = 6
	rankingLines = 6
)

var ranges = []string{"1h", "24h", "7d", "30d", "90d"}

type overviewPage struct {
	*frame
	*stats.Report
	Ranges []string
	Range  string
	// Latest is set when the last day had nothing, so that the time of the data is shown instead.
	Latest time.Time
	// Empty is set while nothing has arrived but the operators' own sign-ins.
	Empty   bool
	Open    engine.Open
	Answer  answer
	Waiting waiting
	// Background counts the background incidents among the latest [engine.OpenLimit] of
	// the range. MoreBackground is set if the range has more incidents than that.
	Background     int
	MoreBackground bool
	// FailingResponders is how many responders are not working.
	FailingResponders int
	// StoppedEnforcers is how many firewalls and bouncers have stopped or are failing.
	StoppedEnforcers int
	Chart            chart
	Pie              []slice
	Rankings         []ranking
}

func (q *request) overview() error {
	p := overviewPage{frame: q.frame("overview"), Ranges: append(slices.Clip(ranges), "all"), Range: cmp.Or(q.field("range"), "24h")}
	var err error
	if p.Report, err = q.report(p.Range); err != nil {
		return err
	}
	sources, err := q.Stats.Sources(q.ctx)
	if err != nil {
		return err
	}
	// An operator's own sign-in must not hide that the rest of the data is old.
	others := slices.DeleteFunc(sources, func(s stats.Source) bool { return s.App == q.Accounts.App && s.Attempts < fewAttempts })
	first, last := extent(others)
	p.Empty = len(others) == 0
	if !p.Empty && q.field("range") == "" && (last.Before(p.Since) || first.After(p.Until)) {
		p.Range, p.Latest = "", last
		if p.Report, err = q.reportOn(others); err != nil {
			return err
		}
	}
	if err := q.triage(&p, others); err != nil {
		return err
	}
	p.Chart = newChart(p.Report)
	p.Pie = newPie(p.Report)
	p.Rankings = []ranking{
		newRanking("Most attacked accounts", p.Top.Accounts, func(name string) (string, string) { return name, pageOf(name) }),
		newRanking("Top addresses", p.Top.Addresses, func(name string) (string, string) { return name, pageOf("ip/" + name) }),
		newRanking("Top networks", p.Top.Networks, func(name string) (string, string) {
			asn, _, _ := strings.Cut(name, " ")
			return name, p.Log("asn", strings.TrimPrefix(asn, "AS"))
		}),
		newRanking("Top countries", p.Top.Countries, func(code string) (string, string) {
			return page.Country(code), p.Log("country", code)
		}),
	}
	return q.show("overview", p)
}

// Log returns the URL of the live log for the page's range, with one more filter if value is set.
func (p overviewPage) Log(name, value string) string {
	query := url.Values{}
	if slices.Contains(ranges, p.Range) {
		query.Set("range", p.Range)
	}
	if value != "" {
		query.Set(name, value)
	}
	return strings.TrimSuffix("/admin/live?"+query.Encode(), "?")
}

// report reads the statistics for a range such as "24h" or "all".
func (q *request) report(length string) (*stats.Report, error) {
	if length == "all" {
		sources, err := q.Stats.Sources(q.ctx)
		if err != nil {
			return nil, err
		}
		if len(sources) > 0 {
			return q.reportOn(sources)
		}
		length = "24h"
	}
	d, err := duration.Parse(length)
	if err != nil || d <= 0 {
		return nil, account.Refusal("write the range like 1h, 7d or all")
	}
	return q.Stats.Read(q.ctx, q.DB.Now().Add(-d).Truncate(time.Second), time.Time{})
}

// reportOn reads the statistics for the whole time that the sources' attempts span.
func (q *request) reportOn(sources []stats.Source) (*stats.Report, error) {
	first, last := extent(sources)
	if first.Unix() < 0 { // the statistics begin in 1970
		first = time.Unix(0, 0)
	}
	return q.Stats.Read(q.ctx, first.Truncate(store.Bucket), last.Truncate(store.Bucket).Add(store.Bucket))
}

func extent(sources []stats.Source) (first, last time.Time) {
	for i, s := range sources {
		if i == 0 || s.First.Before(first) {
			first = s.First
		}
		if s.Last.After(last) {
			last = s.Last
		}
	}
	return first, last
}

// triage fills in the answer, what waits for a decision, and the background.
func (q *request) triage(p *overviewPage, sources []stats.Source) error {
	condition, conditionErr := q.condition()
	open, openErr := q.Engine.Open(q.ctx, q.Blocks, q.Locks)
	waiting, waitingErr := q.waiting(open.Incidents)
	incidents, err := q.DB.Incidents(q.ctx, store.IncidentQuery{Page: store.Page{Since: p.Since, Until: p.Until, Limit: engine.OpenLimit}})
	if err := errors.Join(conditionErr, openErr, waitingErr, err); err != nil {
		return err
	}
	p.Open = open
	p.Waiting = waiting
	p.MoreBackground = len(incidents) == engine.OpenLimit
	p.Background = len(slices.DeleteFunc(incidents, func(inc incident.Incident) bool { return !inc.Background }))
	p.StoppedEnforcers = condition.stoppedEnforcers()
	for _, responder := range condition.Responders {
		if responder.Problem != "" {
			p.FailingResponders++
		}
	}
	p.Answer, err = q.answer(p, newCoverage(p, sources, condition))
	return err
}

// ranking is a top list, ready to draw.
type ranking struct {
	Title string
	Lines []rankingLine
}

type rankingLine struct {
	Name, URL string
	Count     int64
	Width     float64 // in percent of the first
}

func newRanking(title string, ranked []stats.Ranked, describe func(name string) (shown, url string)) ranking {
	r := ranking{Title: title}
	for _, line := range ranked[:min(len(ranked), rankingLines)] {
		name, url := describe(line.Name)
		r.Lines = append(r.Lines, rankingLine{name, url, line.Count, percent(line.Count, ranked[0].Count)})
	}
	return r
}
