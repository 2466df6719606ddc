package cases

import (
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

const maxIncidents = 16

// IncidentRef is what cases remember of a recent incident.
type IncidentRef struct {
	ID   string    `json:"id"`
	Time time.Time `json:"time"` // its first event
	// Client is where a successful sign-in came from. It is empty for failures.
	Client string `json:"client,omitempty"`

	// The rest is set only for an incident that is evidence by itself.
	Verdict Verdict   `json:"verdict,omitempty"`
	Title   string    `json:"title,omitempty"`
	Last    time.Time `json:"last,omitzero"`
	Group   string    `json:"group,omitempty"`
}

// NoteIncident adds an incident about the account, or brings it up to date, and
// reports whether that was a change. One with a verdict becomes evidence.
func (a *Account) NoteIncident(ref IncidentRef, who *login.Principal, file Filer) bool {
	unchanged := func(old IncidentRef) bool {
		return old.ID == ref.ID && old.Time.Equal(ref.Time) && old.Last.Equal(ref.Last)
	}
	if slices.ContainsFunc(a.Incidents, unchanged) {
		return false
	}
	a.Incidents = remember(a.Incidents, ref)
	a.Republish(who, file)
	return true
}

// WithdrawIncident takes an incident back, also from any case.
func (a *Account) WithdrawIncident(id string, who *login.Principal, file Filer) {
	i := slices.IndexFunc(a.Incidents, func(ref IncidentRef) bool { return ref.ID == id })
	if i < 0 {
		return
	}
	ref := a.Incidents[i]
	a.Incidents = slices.Delete(a.Incidents, i, i+1)
	if ref.Group != "" {
		file(Evidence{ID: id, Who: *who, Time: ref.Time, Incident: &IncidentRef{}}, ref.Group)
	}
	a.Republish(who, file)
}

// Republish passes on all of the account's evidence, so that its incidents are
// looked up again.
func (a *Account) Republish(who *login.Principal, file Filer) {
	var latest time.Time
	for _, ref := range a.Incidents {
		latest = later(latest, later(ref.Time, ref.Last))
	}
	for i := range a.Incidents {
		ref := &a.Incidents[i]
		if ref.Verdict != "" && (ref.Group == "" || latest.Sub(ref.Last) <= AccountGap) {
			ref.Group = file(Evidence{ID: ref.ID, Who: *who, Time: ref.Time, Client: ref.Client, Incident: new(*ref)}, ref.Group)
		}
	}
	for _, s := range a.Recent {
		s.changed = s.changed || s.Group != ""
	}
	a.Publish(who, file)
}

// NoteIncident adds an incident about the address.
func (a *Address) NoteIncident(ref IncidentRef) { a.Incidents = remember(a.Incidents, ref) }

// WithdrawIncident takes an incident about the address back.
func (a *Address) WithdrawIncident(id string) {
	a.Incidents = slices.DeleteFunc(a.Incidents, func(ref IncidentRef) bool { return ref.ID == id })
}

// Suspects lists the accounts whose cases an incident that began at t may belong to.
func (a *Address) Suspects(t time.Time) []login.Principal {
	var accounts []login.Principal
	for _, v := range a.Visitors {
		if a.Group != "" && microsOf(t) <= v.Time.add(sprayAfter) {
			accounts = append(accounts, v.Who)
		}
	}
	return accounts
}

// remember adds or replaces an incident. In a full list, the oldest that is not evidence gives way.
func remember(list []IncidentRef, ref IncidentRef) []IncidentRef {
	if i := slices.IndexFunc(list, func(old IncidentRef) bool { return old.ID == ref.ID }); i >= 0 {
		ref.Group = list[i].Group
		list[i] = ref
		return list
	}
	list = slices.DeleteFunc(list, func(old IncidentRef) bool { return ref.Time.Sub(later(old.Time, old.Last)) > AddressGap })
	if len(list) >= maxIncidents {
		drop := max(slices.IndexFunc(list, func(old IncidentRef) bool { return old.Verdict == "" }), 0)
		list = slices.Delete(list, drop, drop+1)
	}
	return append(list, ref)
}

// Relate fills in the incidents that are about the same activity as the evidence:
// the account's from around that time and, if its password is known to someone
// else, those of the address. address may be nil.
func (e *Evidence) Relate(account *Account, address *Address) {
	from, until := e.Began().Add(-afterwards), e.Last().Add(afterwards)
	for _, ref := range account.Incidents {
		sameActivity := ref.Client == "" || ref.Client == e.Client || e.Client == ""
		if ref.ID == e.ID || (sameActivity && !ref.Time.Before(from) && !ref.Time.After(until) && ref.Verdict == "") {
			e.Related = append(e.Related, ref.ID)
		}
	}
	if address == nil || !e.Verdict().Compromised() {
		return
	}
	for _, ref := range address.Incidents {
		if ref.Time.After(e.Time.Add(-sprayBefore)) && ref.Time.Before(e.Time.Add(sprayAfter)) {
			e.Related = append(e.Related, ref.ID)
		}
	}
}

// Began is the time of the first failure that led up to the evidence, or its own.
func (e *Evidence) Began() time.Time {
	began := e.Time
	if s := e.SignIn; s != nil {
		for _, failures := range []Failures{s.Own, s.Others} {
			if failures.Count > 0 && failures.First.Before(began) {
				began = failures.First
			}
		}
	}
	return began
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
