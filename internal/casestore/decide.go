package casestore

import (
	"context"
	"slices"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

var statusWords = map[incident.Status]string{
	incident.New:           "reopened the case",
	incident.Acknowledged:  "acknowledged the case",
	incident.Resolved:      "resolved the case",
	incident.FalsePositive: "closed the case as a false positive",
}

// Review applies an operator's change. Closing a case closes its incidents. It
// returns [store.ErrNotFound] for an unknown id.
func (s *Store) Review(ctx context.Context, id string, change incident.Change) (cases.Case, error) {
	return s.decide(ctx, id, func(tx *store.Tx, r *cases.Record) {
		if change.Note != nil {
			r.Note = login.Text(*change.Note)
		}
		if change.Status != nil && *change.Status != r.Status {
			r.Status, r.ClosedAt = *change.Status, tx.Now
			r.Log(tx.Now, "An operator "+statusWords[r.Status]+".")
		}
		Put(tx, r)
	})
}

// Confirm records an owner's "yes, that was me" for the evidence about their
// accounts. That closes an unusual case once all of its evidence is confirmed,
// and makes the place usual for the owner's other accounts. It closes no case
// with another verdict, and the login gate learns nothing from it.
func (s *Store) Confirm(ctx context.Context, id string, accounts []login.Principal) (cases.Case, error) {
	return s.decide(ctx, id, func(tx *store.Tx, r *cases.Record) {
		u := update{Store: s, tx: tx}
		r = Current(tx, r)
		unusual, answered := r.Verdict() == cases.Unusual, ""
		for i := range r.Evidence {
			e := &r.Evidence[i]
			if !owns(accounts, e) || e.Confirmed {
				continue
			}
			e.Confirmed, answered = true, cases.Name(&e.Who)
			if unusual && e.SignIn != nil {
				u.teachPerson(&login.Event{Principal: e.Who, Time: e.Time, IP: e.SignIn.IP, Place: e.SignIn.Place})
			}
		}
		if answered == "" {
			return
		}
		r.Log(tx.Now, "The owner of "+answered+" said that it was them.")
		r.CloseIfConfirmed(tx.Now)
		Put(tx, r)
	})
}

// Disown records an owner's "no, that was not me" for the evidence about their
// accounts, which makes the case a takeover, also if it was closed or withdrawn.
func (s *Store) Disown(ctx context.Context, id string, accounts []login.Principal) (cases.Case, error) {
	return s.decide(ctx, id, func(tx *store.Tx, r *cases.Record) {
		u := update{Store: s, tx: tx}
		r = Current(tx, r)
		for _, e := range r.Evidence {
			if owns(accounts, &e) && !e.Disowned && e.Verdict() != cases.Attack {
				e.Disowned = true
				u.changeAccount(&e.Who, func(account *cases.Account) { account.DisownEvidence(e.ID) })
				u.unteachPerson(&e.Who, e.Time)
				u.changes = append(u.changes, change{r.Group, e})
			}
		}
		if len(u.changes) == 0 {
			return
		}
		r.Withdrawn = ""
		r.Log(tx.Now, disownedLine(&u.changes[0].evidence.Who))
		_, g := u.group(r.Group)
		if !slices.Contains(g.Cases, r.ID) { // the group has expired, or the case was withdrawn
			g.Cases = append(g.Cases, r.ID)
		}
		u.commit()
	})
}

func disownedLine(who *login.Principal) string {
	return "The owner of " + cases.Name(who) + " said that it was not them."
}

// DisownAttempt is [Store.Disown] for any attempt, whether or not it has a case.
// A wrong password that was not the owner's is expected, and changes nothing.
func (s *Store) DisownAttempt(tx *store.Tx, e *login.Event) {
	if !cases.RightPassword(e) {
		return
	}
	u := update{Store: s, tx: tx}
	u.changeAccount(&e.Principal, func(account *cases.Account) { account.Disown(e, cases.Context{Neutral: s.client(e.IP) == ""}) })
	u.unteachPerson(&e.Principal, e.Time)
	disowned := slices.Clone(u.changes)
	u.commit()
	for _, c := range disowned {
		_, g := u.group(c.group)
		for _, r := range loadAll(tx, g.Cases) {
			if c.evidence.Disowned && slices.ContainsFunc(r.Evidence, func(held cases.Evidence) bool { return held.ID == c.evidence.ID }) {
				r.Log(tx.Now, disownedLine(&e.Principal))
				Put(tx, r)
			}
		}
	}
}

func owns(accounts []login.Principal, e *cases.Evidence) bool {
	return slices.ContainsFunc(accounts, func(who login.Principal) bool { return cases.SameAccount(&who, &e.Who) })
}

// Current follows a case that has been merged to the one that holds its evidence now.
func Current(tx *store.Tx, r *cases.Record) *cases.Record {
	for r.MergedInto != "" {
		next := Load(tx, r.MergedInto)
		if next == nil {
			break
		}
		r = next
	}
	return r
}

// Holder returns the case that now holds evidence which was in r, after any merge
// or split. If there is none, it returns what [Current] does.
func Holder(tx *store.Tx, r *cases.Record, evidenceID string) *cases.Record {
	holds := func(r *cases.Record) bool {
		return slices.ContainsFunc(r.Evidence, func(e cases.Evidence) bool { return e.ID == evidenceID })
	}
	r = Current(tx, r)
	if holds(r) {
		return r
	}
	g, _ := store.Get[group](tx, groupKey(r.Group))
	for g.MergedInto != "" {
		g, _ = store.Get[group](tx, groupKey(g.MergedInto))
	}
	neighbours := loadAll(tx, g.Cases)
	if i := slices.IndexFunc(neighbours, holds); i >= 0 {
		return neighbours[i]
	}
	return r
}

// decide changes a case in one transaction and, if it is closed then, closes its
// incidents in as many more as the store needs. Repeating the call finishes those.
func (s *Store) decide(ctx context.Context, id string, change func(*store.Tx, *cases.Record)) (cases.Case, error) {
	r, err := store.Do(ctx, s.DB, func(tx *store.Tx) (cases.Record, error) {
		r := Load(tx, id)
		if r == nil {
			return cases.Record{}, ErrNotFound
		}
		change(tx, r)
		return *Current(tx, r), nil
	})
	if err != nil {
		return cases.Case{}, err
	}
	const perTransaction = 40
	for ids := range slices.Chunk(r.Incidents(), perTransaction) {
		if r.Open() || r.Withdrawn != "" {
			break
		}
		err := s.DB.Update(ctx, func(tx *store.Tx) error {
			for _, id := range ids {
				if inc := tx.Incident(id); inc != nil && closeWith(inc, &r) {
					inc.UpdatedAt = tx.Now
					tx.PutIncident(inc)
				}
			}
			return nil
		})
		if err != nil {
			return cases.Case{}, err
		}
	}
	return s.Get(ctx, r.ID)
}

// closeWith gives an open incident the status of its closed case, and reports whether it did.
func closeWith(inc *incident.Incident, r *cases.Record) bool {
	if r.Open() || (inc.Status != incident.New && inc.Status != incident.Acknowledged) {
		return false
	}
	inc.Status = r.Status
	return true
}
