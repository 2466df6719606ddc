package admin

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
)

const caseRows = 50

type casesPage struct {
	*frame
	Query casestore.Query
	// Status is "OPEN", "ALL", "WITHDRAWN" or one of Statuses.
	Status string
	// Subject is the account or address that the cases must be about.
	Subject  string
	Statuses []incident.Status
	Verdicts []cases.Verdict
	Cases    []cases.Record
	Next     string
}

// caseFilter reads the filter from the query, or from the form that closes all matching cases.
func (q *request) caseFilter() (p casesPage, err error) {
	p.Status = cmp.Or(q.statusFilter(), "OPEN")
	switch p.Status {
	case "OPEN":
		p.Query.Open = true
	case "WITHDRAWN":
		p.Query.Withdrawn = true
	case "ALL":
	default:
		if err := p.Query.Status.UnmarshalText([]byte(p.Status)); err != nil {
			return p, refuse(err)
		}
	}
	if err := p.Query.Verdict.UnmarshalText([]byte(q.field("verdict"))); err != nil {
		return p, refuse(err)
	}
	resource, err := q.typedResource()
	about := caseQueryFor(resource)
	p.Query.Address, p.Query.Resource = about.Address, about.Resource
	p.Subject = cmp.Or(p.Query.Address, p.Query.Resource)
	return p, err
}

// caseQueryFor asks for the cases about an account, or about an address such as "ip/203.0.113.9".
func caseQueryFor(resource string) casestore.Query {
	if address, ok := strings.CutPrefix(resource, "ip/"); ok {
		return casestore.Query{Address: address}
	}
	return casestore.Query{Resource: resource}
}

func (q *request) caseList() error {
	p, err := q.caseFilter()
	if err != nil {
		return err
	}
	p.frame = q.frame("cases")
	p.Statuses = statuses
	p.Verdicts = cases.Verdicts()
	// A cursor is "verdict.id", since open cases are sorted by both.
	verdict, id, _ := strings.Cut(q.field("cursor"), ".")
	p.Query.Page = store.Page{Cursor: id, Limit: caseRows + 1}
	if p.Query.Open && p.Query.Verdict == "" {
		p.Cases, err = q.worstFirst(p.Query, cases.Verdict(verdict))
	} else {
		p.Cases, err = q.Cases.Records(q.ctx, p.Query)
	}
	if err != nil {
		return err
	}
	if len(p.Cases) > caseRows {
		p.Cases = p.Cases[:caseRows]
		last := &p.Cases[caseRows-1]
		p.Next = string(last.Verdict()) + "." + last.ID
	}
	return q.show("cases", p)
}

// worstFirst lists cases by verdict, and then newest first. The query's cursor is within the verdict from.
func (q *request) worstFirst(query casestore.Query, from cases.Verdict) ([]cases.Record, error) {
	var all []cases.Record
	verdicts := cases.Verdicts()
	for _, verdict := range verdicts[max(slices.Index(verdicts, from), 0):] {
		query.Verdict = verdict
		found, err := q.Cases.Records(q.ctx, query)
		if err != nil {
			return nil, err
		}
		all = append(all, found...)
		query.Cursor = ""
		query.Limit -= len(found)
	}
	return all, nil
}

// casesAbout lists the cases that match any of the queries: open ones first, then by verdict.
func (q *request) casesAbout(queries ...casestore.Query) ([]cases.Record, error) {
	var all []cases.Record
	for _, query := range queries {
		query.Limit = caseRows
		found, err := q.Cases.Records(q.ctx, query)
		if err != nil {
			return nil, err
		}
		all = append(all, found...)
	}
	weight := func(r *cases.Record) int {
		if r.Open() {
			return r.Verdict().Rank()
		}
		return 0
	}
	slices.SortFunc(all, func(a, b cases.Record) int { return cmp.Or(weight(&b)-weight(&a), strings.Compare(b.ID, a.ID)) })
	all = slices.CompactFunc(all, func(a, b cases.Record) bool { return a.ID == b.ID })
	return all[:min(len(all), subjectIncidents)], nil
}

// lastSeen is the time of the latest activity in a case's evidence.
func lastSeen(r cases.Record) time.Time {
	latest := slices.MaxFunc(r.Evidence, func(a, b cases.Evidence) int { return a.Last().Compare(b.Last()) })
	return latest.Last()
}
