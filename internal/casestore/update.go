package casestore

import (
	"slices"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// update collects the evidence that one event changes, and [update.commit] then
// revises the cases once.
type update struct {
	*Store
	tx      *store.Tx
	changes []change
}

type change struct {
	group    string
	evidence cases.Evidence
}

// group lists the cases that could still merge, because they share an account or
// an IP address. Groups only ever merge, so a record that points to one stays right.
type group struct {
	Cases      []string  `json:"cases,omitempty"`
	Evidence   int       `json:"evidence"`
	Last       time.Time `json:"last"`
	MergedInto string    `json:"merged_into,omitempty"`
}

// A full group takes no more evidence, which keeps a case within one DynamoDB
// item and its neighbours within one transaction.
const maxEvidence, maxCases = 100, 16

func (g *group) fits(other *group) bool {
	return g.Evidence+other.Evidence < maxEvidence && len(g.Cases)+len(other.Cases) < maxCases
}

func (u *update) keep(d time.Duration) store.Options {
	return store.Options{Expires: u.tx.Now.Add(d + time.Hour)}
}

func (u *update) changeAddress(client string) *cases.Address {
	return store.Change[cases.Address](u.tx, addressKey(client), u.keep(cases.KeepFailures))
}

func (u *update) changeAccount(who *login.Principal, change func(*cases.Account)) {
	key := accountKey(who)
	account, _ := store.Get[cases.Account](u.tx, key)
	change(account)
	u.save(key, who, account)
}

// save stores a changed account, and files what has become evidence.
func (u *update) save(key string, who *login.Principal, account *cases.Account) {
	if len(account.Recent) > 0 {
		account.Publish(who, u.filer(account))
	}
	store.Put(u.tx, key, account, u.keep(account.Keep()))
}

func (u *update) filer(account *cases.Account) cases.Filer {
	return func(e cases.Evidence, groupID string) string {
		if e.Verdict() == "" {
			u.changes = append(u.changes, change{groupID, e})
			return ""
		}
		var address *cases.Address
		if e.FromNewAddress() {
			address, _ = store.Get[cases.Address](u.tx, addressKey(e.Client))
		}
		e.Relate(account, address)
		if groupID == "" && address == nil {
			groupID = u.join(&e, account.Group)
			account.Group = groupID
		} else if groupID == "" {
			groupID = u.join(&e, account.Group, address.Group)
			account.Group, u.changeAddress(e.Client).Group = groupID, groupID
		}
		u.changes = append(u.changes, change{groupID, e})
		return groupID
	}
}

// join finds the group for new evidence: its neighbours' groups merged, or else a new one.
func (u *update) join(e *cases.Evidence, neighbours ...string) string {
	joinedID, joined := "", &group{}
	for _, id := range neighbours {
		if id == "" {
			continue
		}
		id, g := u.group(id)
		switch {
		case id == joinedID || e.Time.Sub(g.Last) > cases.AddressGap || !joined.fits(g):
		case joinedID == "":
			joinedID, joined = id, g
		default:
			joined.Cases = append(joined.Cases, g.Cases...)
			joined.Evidence += g.Evidence
			*g = group{MergedInto: joinedID}
		}
	}
	if joinedID == "" {
		joinedID, joined = u.group(login.Hash("group", e.ID))
	}
	if e.Time.After(joined.Last) {
		joined.Last = e.Time
	}
	return joinedID
}

// group loads a group for changing, or the one that it has been merged into.
func (u *update) group(id string) (string, *group) {
	for {
		g := store.Change[group](u.tx, groupKey(id), u.keep(cases.KeepFailures))
		if g.MergedInto == "" {
			return id, g
		}
		id = g.MergedInto
	}
}

// commit revises the cases of each group whose evidence has changed.
func (u *update) commit() {
	for len(u.changes) > 0 {
		id, g := u.group(u.changes[0].group)
		var evidence []cases.Evidence
		u.changes = slices.DeleteFunc(u.changes, func(c change) bool {
			other, _ := u.group(c.group)
			if other == id {
				evidence = append(evidence, c.evidence)
			}
			return other == id
		})
		u.revise(id, g, evidence)
	}
}

func (u *update) revise(groupID string, g *group, evidence []cases.Evidence) {
	revisions := cases.Regroup(loadAll(u.tx, g.Cases), evidence, u.tx.Now)
	g.Cases, g.Evidence = nil, 0
	for _, rev := range revisions {
		r := rev.After
		if r.ID == "" {
			r.ID = u.freeID(&r.Evidence[0])
			Put(u.tx, r)
		}
		if r.Withdrawn != "" {
			continue
		}
		g.Cases = append(g.Cases, r.ID)
		g.Evidence += len(r.Evidence)
		for _, e := range r.Evidence {
			if e.Last().After(g.Last) {
				g.Last = e.Last()
			}
		}
	}
	u.linkIncidents(groupID, revisions)
	revisions = slices.DeleteFunc(revisions, func(rev *cases.Revision) bool { return !rev.Changed })
	for _, rev := range revisions {
		rev.After.Group = groupID
		if rev.Successor != nil {
			rev.After.MergedInto = rev.Successor.ID
		}
		Put(u.tx, rev.After)
	}
	for _, rev := range revisions {
		if u.Watcher != nil {
			u.Watcher.CaseChanged(u.tx, rev)
		}
	}
}

func loadAll(tx *store.Tx, ids []string) []*cases.Record {
	keys := make([]string, len(ids))
	for i, id := range ids {
		keys[i] = caseKey(id)
	}
	tx.Fetch(keys...)
	var records []*cases.Record
	for _, id := range slices.Sorted(slices.Values(ids)) {
		if r := Load(tx, id); r != nil {
			records = append(records, r)
		}
	}
	return records
}

// freeID derives the id of a new case. After a split, the plain one may be taken.
func (u *update) freeID(first *cases.Evidence) string {
	for n := 0; ; n++ {
		id := cases.NewID(first, strconv.Itoa(n))
		if Load(u.tx, id) == nil {
			return id
		}
	}
}

// linkIncidents makes each incident that has joined or left a case point to the
// case that holds it now, or marks it as background.
func (u *update) linkIncidents(groupID string, revisions []*cases.Revision) {
	var records []*cases.Record
	var moved []string
	for _, rev := range revisions {
		var after []string
		if rev.After.Withdrawn == "" {
			records = append(records, rev.After)
			after = rev.After.Incidents()
		}
		before := rev.Before.Incidents()
		for _, id := range slices.Concat(before, after) {
			if slices.Contains(before, id) != slices.Contains(after, id) {
				moved = append(moved, id)
			}
		}
	}
	u.link(u.incidentsNow(groupID, moved), records)
}

// link makes each incident point to the one of the cases that holds it, an open one if there is a choice.
func (u *update) link(ids []string, records []*cases.Record) {
	if len(ids) == 0 {
		return
	}
	holders := map[string]*cases.Record{}
	for _, r := range records {
		for _, id := range r.Incidents() {
			if holders[id] == nil || r.Open() {
				holders[id] = r
			}
		}
	}
	for _, id := range ids {
		inc := u.tx.Incident(id)
		if inc == nil {
			continue
		}
		inc.CaseID, inc.Background = "", true
		if r := holders[id]; r != nil {
			inc.CaseID, inc.Background = r.ID, false
			closeWith(inc, r)
		}
		u.tx.PutIncident(inc)
	}
}
