package admin

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/web/page"
)

const (
	pageRows = 100
	// searchRows is how many attempts a page searches when a filter has no index.
	searchRows = 3000
	// maxSameName is how many accounts one filter can list.
	maxSameName = 20
)

// The log's filter can ask for these two parts of [login.Success].
const (
	signedIn login.Outcome = "signed_in"
	stopped  login.Outcome = "stopped"
)

// filter chooses attempts. An empty field matches all.
type filter struct {
	store.AttemptQuery
	Resources []string // any of them
	Text      string   // in lower case
	Risk      string   // "abnormal", "challenged", or an action of the gate
	Country   string
	ASN       string
	// OutcomeChoice is Outcome, or else signedIn or stopped.
	OutcomeChoice login.Outcome
	Range         string // how far back Since is
}

func (q *request) filter() filter {
	f := filter{Text: strings.ToLower(q.field("q")), Risk: q.field("risk"), Country: strings.ToUpper(q.field("country")), ASN: q.field("asn")}
	f.App = strings.ToLower(q.field("app"))
	f.OutcomeChoice = login.Outcome(q.field("outcome"))
	f.Outcome = f.OutcomeChoice
	if f.Outcome == signedIn || f.Outcome == stopped {
		f.Outcome = login.Success
	}
	f.Cursor = q.field("cursor")
	f.Client = q.field("client")
	if d, err := duration.Parse(q.field("range")); err == nil && d > 0 {
		f.Range, f.Since = q.field("range"), q.DB.Now().Add(-d)
	}
	for _, resource := range q.r.Form["resource"] {
		if len(f.Resources) < maxSameName {
			f.Resources = append(f.Resources, resourceName(resource))
		}
	}
	if addr, ok := login.ParseAddr(f.Text); ok && f.Client == "" {
		f.Client, f.Text = login.FormatNetwork(login.Client(addr)), ""
	}
	return f
}

// resourceName cleans a resource, which can be longer than one field.
func resourceName(typed string) string {
	parts := strings.SplitN(typed, "/", 3)
	for i, part := range parts {
		parts[i] = strings.ToValidUTF8(strings.ReplaceAll(part[:min(len(part), login.MaxField)], "\x00", "\uFFFD"), "\uFFFD")
	}
	return strings.ToLower(strings.TrimSpace(strings.Join(parts, "/")))
}

// Query returns the filter as a URL query.
func (f filter) Query() string {
	values := url.Values{"resource": f.Resources}
	for name, value := range map[string]string{
		"q": f.Text, "risk": f.Risk, "country": f.Country, "asn": f.ASN, "app": f.App, "outcome": string(f.OutcomeChoice), "client": f.Client,
		"range": f.Range,
	} {
		if value != "" {
			values.Set(name, value)
		}
	}
	return values.Encode()
}

// Link returns path with the filter as its query.
func (f filter) Link(path string) string { return strings.TrimSuffix(path+"?"+f.Query(), "?") }

// needsScan reports whether the filter has a field that the store does not index.
func (f filter) needsScan() bool {
	return cmp.Or(f.Text, f.Risk, f.Country, f.ASN) != "" || f.Outcome != f.OutcomeChoice
}

func (f filter) match(e *login.Event) bool {
	return f.Match(e) && (len(f.Resources) == 0 || slices.Contains(f.Resources, e.Resource())) &&
		(f.Country == "" || f.Country == e.Country) && (f.ASN == "" || f.ASN == strconv.FormatUint(uint64(e.ASN), 10)) &&
		(f.Outcome == f.OutcomeChoice || e.Verified() == (f.OutcomeChoice == signedIn)) &&
		f.matchRisk(e.Decision) && (f.Text == "" || strings.Contains(searchable(e), f.Text))
}

func (f filter) matchRisk(d *login.Decision) bool {
	switch {
	case f.Risk == "":
		return true
	case d == nil:
		return false
	case f.Risk == "abnormal":
		return d.Abnormal
	case f.Risk == "challenged":
		return d.Challenged
	default:
		return f.Risk == string(d.Action)
	}
}

func searchable(e *login.Event) string {
	address := ""
	if e.IP.IsValid() {
		address = e.IP.String()
	}
	return strings.ToLower(strings.Join([]string{
		e.App, e.Resource(), e.Account, address, e.City + ", " + e.Country, page.Country(e.Country), e.Network,
		page.Device(e.Agent), e.UserAgent, e.Referer, e.AcceptLanguage, e.EventID,
	}, "\n"))
}

// history is a page of attempts, newest first.
type history struct {
	Attempts []login.Event
	Filter   filter
	// Next is the cursor of the following page, if there may be one.
	Next string
	// Searched is how far back the search got, if it stopped before the page was full.
	Searched time.Time
}

// include inserts, in order, the attempts that belong on the page and are missing from it.
func (h *history) include(attempts []login.Event) {
	for _, e := range attempts {
		if h.Filter.match(&e) && store.AttemptCursor(&e) > h.Next {
			if i, there := slices.BinarySearchFunc(h.Attempts, e, newestFirst); !there {
				h.Attempts = slices.Insert(h.Attempts, i, e)
			}
		}
	}
}

func newestFirst(a, b login.Event) int {
	return strings.Compare(store.AttemptCursor(&b), store.AttemptCursor(&a))
}

func (q *request) history(f filter, rows int) (history, error) {
	h := history{Filter: f}
	query := f.AttemptQuery
	query.Limit = rows + 1
	if f.needsScan() {
		query.Limit = max(query.Limit, searchRows/6)
	}
	for searched := 0; ; {
		found, err := q.attempts(query, f.Resources)
		if err != nil {
			return h, err
		}
		for i := range found {
			if e := &found[i]; f.match(e) {
				if len(h.Attempts) == rows {
					h.Next = store.AttemptCursor(&h.Attempts[rows-1])
					return h, nil
				}
				h.Attempts = append(h.Attempts, *e)
			}
		}
		if len(found) < query.Limit {
			return h, nil
		}
		last := &found[len(found)-1]
		query.Cursor = store.AttemptCursor(last)
		searched += len(found)
		if searched >= searchRows {
			h.Next, h.Searched = query.Cursor, last.Time
			return h, nil
		}
	}
}

// attempts is the store's query for several resources at once.
func (q *request) attempts(query store.AttemptQuery, resources []string) ([]login.Event, error) {
	if len(resources) == 0 {
		return q.DB.Attempts(q.ctx, query)
	}
	var all []login.Event
	for _, query.Resource = range slices.Compact(slices.Sorted(slices.Values(resources))) {
		found, err := q.DB.Attempts(q.ctx, query)
		if err != nil {
			return nil, err
		}
		all = append(all, found...)
	}
	slices.SortFunc(all, newestFirst)
	return all[:min(len(all), query.Limit)], nil
}
