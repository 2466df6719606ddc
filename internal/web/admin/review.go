package admin

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// bulkTime is how long one request goes on changing all that match a filter.
	bulkTime = 20 * time.Second
	// bulkBatch incidents, with their copies, fit in one DynamoDB transaction.
	bulkBatch = 40
)

// statusFilter returns a list's filter by status. The form that closes all matches
// calls it "in_status", because there "status" is the status to set.
func (q *request) statusFilter() string {
	if q.reads() {
		return strings.ToUpper(q.field("status"))
	}
	return strings.ToUpper(q.field("in_status"))
}

// reviewForm reads a change of status or note, and words it for the audit trail.
func (q *request) reviewForm() (change incident.Change, detail string, err error) {
	var details []string
	if status := q.field("status"); status != "" {
		change.Status = new(incident.Status)
		if err := change.Status.UnmarshalText([]byte(status)); err != nil {
			return change, "", refuse(err)
		}
		details = append(details, "status "+string(*change.Status))
	}
	if q.r.Form.Has("note") {
		note := strings.ReplaceAll(q.r.FormValue("note"), "\r\n", "\n")
		if len(note) > login.MaxField {
			return change, "", refuse(fmt.Errorf("the note is over %d bytes; go back to shorten it", login.MaxField))
		}
		change.Note = &note
		details = append(details, "note: "+note)
	}
	return change, strings.Join(details, ", "), nil
}

// reviewTicked applies the form's change to each id that it names. noun is "case" or "incident".
func (q *request) reviewTicked(noun string, apply func(id string, change incident.Change) error) error {
	change, detail, err := q.reviewForm()
	if err != nil {
		return err
	}
	ids := q.r.Form["id"]
	if len(ids) == 0 || len(ids) > max(incidentRows, caseRows) || detail == "" {
		return account.Refusal("tick the " + noun + "s to change")
	}
	for _, id := range ids {
		if err := apply(login.Text(id), change); err != nil {
			return err
		}
		q.record("review", id, detail)
	}
	if change.Status == nil {
		return q.finish("good", "the note is saved")
	}
	return q.finish("good", "marked as "+strings.ToLower(words(*change.Status)))
}

func (q *request) reviewIncidents() error {
	return q.reviewTicked("incident", func(id string, change incident.Change) error {
		_, err := q.Engine.Review(q.ctx, id, change)
		return err
	})
}

func (q *request) reviewCases() error {
	return q.reviewTicked("case", func(id string, change incident.Change) error {
		_, err := q.Cases.Review(q.ctx, id, change)
		return err
	})
}

// bulkClose is one request to close all that match a filter.
type bulkClose struct {
	noun   string
	status incident.Status
	// shown is when the operator's page was made. What happened since stays open.
	shown, deadline time.Time
	closed, skipped int
}

var errOutOfTime = errors.New("out of time")

func (q *request) newBulkClose(noun string) (*bulkClose, error) {
	b := &bulkClose{noun: noun, status: incident.Status(q.field("status")), deadline: time.Now().Add(bulkTime)}
	if b.status != incident.Resolved && b.status != incident.FalsePositive {
		return nil, account.Refusal("close them as resolved or as false positives")
	}
	var err error
	if b.shown, err = time.Parse(time.RFC3339Nano, q.field("shown")); err != nil {
		return nil, account.Refusal("the form is out of date; load the page again")
	}
	return b, nil
}

// finishBulkClose records and reports what was closed, also if err cut the work short.
func (q *request) finishBulkClose(b *bulkClose, err error) error {
	if b.closed > 0 {
		filter := []string{"status " + string(b.status)}
		for _, name := range []string{"in_status", "verdict", "severity", "rule", "resource", "background"} {
			if value := q.field(name); value != "" {
				filter = append(filter, name+"="+value)
			}
		}
		q.record("close all", plural(b.closed, b.noun), strings.Join(filter, ", "))
	}
	done := "closed " + plural(b.closed, b.noun)
	switch {
	case errors.Is(err, errOutOfTime):
		return q.finish("warn", done+" so far; do it again to close the rest")
	case err != nil:
		return err
	case b.skipped > 0:
		return q.finish("warn", done+", and left "+plural(b.skipped, b.noun)+" open because of activity since the page was loaded")
	default:
		return q.finish("good", done)
	}
}

func (q *request) closeAllCases() error {
	b, bulkErr := q.newBulkClose("case")
	p, err := q.caseFilter()
	if err := cmp.Or(bulkErr, err); err != nil {
		return err
	}
	if !p.Query.Open {
		return account.Refusal("only the list of open cases can be closed at once")
	}
	return q.finishBulkClose(b, q.closeCases(b, &p))
}

// closeCases leaves alone what the operator cannot have seen: a case that has had activity,
// been opened or got worse since the page was made, or one that is worse than any on it.
func (q *request) closeCases(b *bulkClose, p *casesPage) error {
	worstShown := cases.Verdict(q.field("worst"))
	p.Query.Limit = caseRows
	for {
		found, err := q.Cases.Records(q.ctx, p.Query)
		if err != nil || len(found) == 0 {
			return err
		}
		for _, r := range found {
			alarmed, err := notice.LastAlarm(q.ctx, q.DB, r.ID)
			if err != nil {
				return err
			}
			if lastSeen(r).After(b.shown) || alarmed.After(b.shown) || r.Verdict().Rank() > worstShown.Rank() {
				b.skipped++
				continue
			}
			if time.Now().After(b.deadline) {
				return errOutOfTime
			}
			if _, err := q.Cases.Review(q.ctx, r.ID, incident.Change{Status: &b.status}); err != nil {
				return err
			}
			b.closed++
		}
		p.Query.Cursor = found[len(found)-1].ID
	}
}

func (q *request) closeAllIncidents() error {
	b, bulkErr := q.newBulkClose("incident")
	p, err := q.incidentFilter()
	if err := cmp.Or(bulkErr, err); err != nil {
		return err
	}
	for _, status := range openStatuses {
		if err == nil && (p.Status == "" || slices.Contains(p.wantedStatuses(), status)) {
			p.Query.Status = status
			err = q.closeIncidents(b, p.Query)
		}
	}
	return q.finishBulkClose(b, err)
}

func (q *request) closeIncidents(b *bulkClose, query store.IncidentQuery) error {
	query.Limit = bulkBatch * min(q.DB.BatchSize(), 10)
	for time.Now().Before(b.deadline) {
		found, err := q.DB.Incidents(q.ctx, query)
		if err != nil || len(found) == 0 {
			return err
		}
		var closed, skipped int
		err = q.DB.Update(q.ctx, func(tx *store.Tx) error {
			closed, skipped = 0, 0
			for _, listed := range found {
				switch inc := tx.Incident(listed.ID); {
				case inc == nil || inc.Status != query.Status: // the list can lag
				case inc.CreatedAt.After(b.shown):
					skipped++
				default:
					inc.Status = b.status
					inc.UpdatedAt = tx.Now
					tx.PutIncident(inc)
					closed++
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		b.closed += closed
		b.skipped += skipped
		query.Cursor = found[len(found)-1].ID
	}
	return errOutOfTime
}
