package admin

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/stats"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/web/page"
)

const (
	// overlap is how many of the newest attempts a page reads by key, because a
	// store's index may not list them yet.
	overlap = 50
	// One response of the feed returns at most feedRows attempts, and searches at most feedSearchRows.
	feedRows       = 1000
	feedSearchRows = 2000
	// longPollTimeout is how long the feed waits for a new attempt. It is short, because a browser
	// has six connections for all its tabs.
	longPollTimeout = 4 * time.Second
	feedPoll        = 100 * time.Millisecond
)

type livePage struct {
	*frame
	history
	Search   string
	Outcomes []login.Outcome
	Sources  []stats.Source
	// Named are the accounts whose name is what was searched for.
	Named  []string
	Ranges []string
	// Head is the position in the arrival log at which the feed starts.
	Head int64
}

func (q *request) live() (err error) {
	f := q.filter()
	p := livePage{frame: q.frame("live"), Search: q.field("q"), Ranges: ranges}
	p.Outcomes = []login.Outcome{signedIn, stopped, login.Success, login.Failure, login.UnknownUser, login.Denied, login.Unknown}
	// Read the position first, so that no attempt is missed between the list and the feed.
	if p.Head, err = q.Stats.Head(q.ctx); err != nil {
		return err
	}
	if p.history, err = q.history(f, pageRows); err != nil {
		return err
	}
	recent, _, err := q.Stats.Arrived(q.ctx, max(p.Head-overlap, 0), p.Head)
	if err != nil {
		return err
	}
	p.include(recent)
	if p.Sources, err = q.Stats.Sources(q.ctx); err != nil {
		return err
	}
	if f.Text != "" {
		if p.Named, err = q.accountsNamed(f.Text); err != nil {
			return err
		}
	}
	return q.show("live", p)
}

// feedResponse is one response of the live log's feed.
type feedResponse struct {
	// Next is the position to ask from next time, and Head where the log ends.
	Next int64 `json:"next"`
	Head int64 `json:"head"`
	// Rows are HTML, the last to arrive first. Skipped arrived before those and did not fit.
	Rows    string `json:"rows"`
	Skipped int64  `json:"skipped"`
}

// feed answers with the attempts after a position in the arrival log. That
// position is all the state a reader has, so any server can answer.
func (q *request) feed() error {
	f := q.filter()
	after, err := strconv.ParseInt(q.field("after"), 10, 64)
	if err != nil || after < 0 {
		return account.Refusal("after must be a position in the log")
	}
	limit := int64(feedRows)
	if asked, err := strconv.ParseInt(q.field("limit"), 10, 64); err == nil {
		limit = min(max(asked, 0), feedRows)
	}
	n := feedResponse{Next: after}
	if n.Head, err = q.await(after); err != nil {
		return err
	}
	if limit > 0 { // a paused page only wants to know how many are waiting
		from := min(after, n.Head) // a restored backup has a shorter log
		n.Next = min(from+feedSearchRows, n.Head)
		if f.Query() == "" {
			n.Next, n.Skipped = n.Head, max(n.Head-limit-from, 0)
		}
		attempts, lost, err := q.Stats.Arrived(q.ctx, from+n.Skipped, n.Next)
		if err != nil {
			return err
		}
		attempts = slices.DeleteFunc(attempts, func(e login.Event) bool { return !f.match(&e) })
		shown := min(int64(len(attempts)), limit)
		var rows strings.Builder
		if err := q.pages.Fragment(&rows, "attempt-rows", attempts[:shown]); err != nil {
			return err
		}
		n.Rows, n.Skipped = rows.String(), n.Skipped+lost+int64(len(attempts))-shown
	}
	q.w.Header().Set("Content-Type", "application/json")
	encoder := json.NewEncoder(q.w)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(n) // fails only when the client has gone
	return nil
}

// await returns the head of the arrival log, once it has moved from position or the wait times out.
func (q *request) await(position int64) (int64, error) {
	for waited := time.Duration(0); ; waited += feedPoll {
		head, err := q.Stats.Head(q.ctx)
		if err != nil || head != position || waited >= longPollTimeout || q.field("wait") == "no" || q.Stopping.Err() != nil {
			return head, err
		}
		select {
		case <-time.After(feedPoll):
		case <-q.ctx.Done():
			return 0, q.ctx.Err()
		}
	}
}

// client is the status of an IP address: blocked, allowed or neither.
type client struct {
	*frame
	// Name is empty when there is no address.
	Name      string
	Block     *block.Block
	Coverage  block.Coverage
	Firewalls []block.Enforcement
	Allowance *block.Allowance
	// NeverBlocked is set for an address that the settings keep from being blocked.
	NeverBlocked bool
	// AtAWS is set beside an AWS sign-in, which no block can stop, so none is offered.
	AtAWS bool
}

func (q *request) client(f *frame, address string) (c client, err error) {
	c.frame = f
	network, invalid := block.ParseTarget(address)
	if invalid != nil {
		return c, nil //nolint:nilerr // a record's source need not be an address
	}
	c.Name, c.NeverBlocked = login.FormatNetwork(network), q.Blocks.Allow.Overlaps(network) || q.Blocks.Proxies.Overlaps(network)
	err = q.DB.View(q.ctx, func(tx *store.Tx) error {
		c.Allowance = block.Allowed(tx, network)
		if c.Block = q.Blocks.Find(tx, network.Addr()); c.Block != nil {
			c.Coverage = q.Blocks.Coverage(tx, *c.Block)
			c.Firewalls = q.Blocks.Enforcement(tx, []block.Block{*c.Block})
		}
		return nil
	})
	return c, err
}

// attempt renders the details of an expanded row.
func (q *request) attempt() error {
	e, err := q.DB.Attempt(q.ctx, login.Text(q.r.PathValue("id")))
	if err != nil {
		return fmt.Errorf("an attempt with that id: %w", err)
	}
	c, err := q.client(q.frame("live"), store.AttemptClient(&e))
	if err != nil {
		return err
	}
	c.AtAWS = e.AtAWS()
	return q.show("attempt", struct {
		*frame
		Attempt *login.Event
		Client  client
	}{c.frame, &e, c})
}

func (q *request) download(name string) *csv.Writer {
	q.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	q.w.Header().Set("Content-Disposition", `attachment; filename="`+name+`"`)
	return csv.NewWriter(q.w)
}

// export streams all the attempts that the filter chooses.
func (q *request) export() error {
	f := q.filter()
	h, err := q.history(f, feedRows)
	if err != nil {
		return err
	}
	out := q.download("attempts.csv")
	rows := [][]string{{
		"time", "app", "user", "account", "outcome", "mfa", "ip", "country", "city", "asn", "network", "anonymous",
		"device", "user_agent", "referer", "accept_language", "score", "action", "reasons", "id", "signed_in",
	}}
	for ; err == nil; h, err = q.history(f, feedRows) {
		for i := range h.Attempts {
			rows = append(rows, cells(&h.Attempts[i]))
		}
		_ = http.NewResponseController(q.w).SetWriteDeadline(time.Now().Add(time.Minute)) // else the server's own limit holds
		if out.WriteAll(rows) != nil || h.Next == "" {
			return nil //nolint:nilerr // the client has gone
		}
		f.Cursor, rows = h.Next, nil
	}
	if q.ctx.Err() == nil {
		q.Log.Error("cannot finish an export", "error", err)
	}
	panic(http.ErrAbortHandler) // the browser then shows a failed download, and not a short file
}

func cells(e *login.Event) []string {
	var address, asn, score, action string
	var reasons []string
	if e.IP.IsValid() {
		address = e.IP.String()
	}
	if e.ASN != 0 {
		asn = strconv.FormatUint(uint64(e.ASN), 10)
	}
	if d := e.Decision; d != nil {
		score, action = strconv.Itoa(d.Score), string(d.Action)
		for _, r := range d.Reasons {
			reasons = append(reasons, fmt.Sprintf("%s %d: %s", r.Factor, r.Points, r.Detail))
		}
	}
	return report.Cells(
		e.Time.Format(time.RFC3339Nano), e.App, e.User, e.Resource(), string(e.Outcome), string(e.MFA), address, e.Country, e.City,
		asn, e.Network, strconv.FormatBool(e.Anonymized()), page.Device(e.Agent), e.UserAgent, e.Referer, e.AcceptLanguage,
		score, action, strings.Join(reasons, " | "), e.ID, strconv.FormatBool(e.Verified()),
	)
}
