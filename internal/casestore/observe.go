package casestore

import (
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Keys names the records that an event usually needs, so that they can be fetched
// in one request with those of the rules.
func (s *Store) Keys(e *login.Event) []string {
	if !e.Named() {
		return nil
	}
	keys := []string{accountKey(&e.Principal), s.personKey(&e.Principal)}
	if client := s.client(e.IP); client != "" {
		keys = append(keys, addressKey(client))
	}
	return keys
}

// Background is what the engine knows about an account and its application.
type Background interface {
	// UnderCampaign reports whether the event came during credential stuffing.
	UnderCampaign(e *login.Event) bool
	// PastSignIns returns what a release without cases remembered of the account before e.
	PastSignIns(e *login.Event) []login.Event
}

// Observe takes an event whose outcome is known. It is called again each time a
// second factor is tried.
func (s *Store) Observe(tx *store.Tx, e *login.Event, background Background) {
	if !e.Named() {
		return
	}
	u := update{Store: s, tx: tx}
	if cases.RightPassword(e) {
		u.signIn(e, background)
	} else if e.Outcome.Guess() && e.Method.Guessable() {
		u.failure(e)
	}
	u.commit()
}

func (u *update) failure(e *login.Event) {
	client := u.client(e.IP)
	if u.Allow.Contains(e.IP) {
		return
	}
	var account *cases.Account
	key := ""
	if e.Outcome != login.UnknownUser {
		key = accountKey(&e.Principal)
		account, _ = store.Get[cases.Account](u.tx, key)
	}
	var address *cases.Address
	if client != "" {
		address = u.changeAddress(client)
		address.Fail(e, account)
	}
	if account != nil && account.Fail(e, client, address) {
		u.save(key, &e.Principal, account)
	}
	u.spread(client, address, e.Time)
}

func (u *update) signIn(e *login.Event, background Background) {
	key, client := accountKey(&e.Principal), u.client(e.IP)
	account, _ := store.Get[cases.Account](u.tx, key)
	if account.Habits.Since == 0 {
		account.Import(background.PastSignIns(e))
	}
	context := cases.Context{Neutral: client == ""}
	if client != "" && account.IsNew(e) {
		context.Campaign = background.UnderCampaign(e)
		context.Address = &cases.Address{}
		if e.Method.Guessable() && e.Kind != login.Role {
			context.Address = u.changeAddress(client)
			context.Address.Visit(e, e.Verified())
		}
	}
	person := u.personKey(&e.Principal)
	if person != "" {
		context.Person, _ = store.Get[cases.Habits](u.tx, person)
	}
	if account.SignIn(e, context) {
		u.save(key, &e.Principal, account)
	}
	u.spread(client, context.Address, e.Time)
	if e.Verified() && !account.Suspects(e) {
		u.teachPerson(e)
	}
}

// teachPerson makes the place of a sign-in usual for all of its owner's accounts.
func (u *update) teachPerson(e *login.Event) {
	key := u.personKey(&e.Principal)
	if key == "" {
		return
	}
	habits, _ := store.Get[cases.Habits](u.tx, key)
	if habits.Learn(e) {
		store.Put(u.tx, key, habits, u.keep(cases.KeepHabits))
	}
}

// unteachPerson takes back what a disowned sign-in taught, as after a mistaken "yes".
func (u *update) unteachPerson(who *login.Principal, at time.Time) {
	if key := u.personKey(who); key != "" {
		store.Change[cases.Habits](u.tx, key, u.keep(cases.KeepHabits)).Unlearn(at)
	}
}

// spread tells the accounts that signed in from an address what it has done since.
func (u *update) spread(client string, address *cases.Address, at time.Time) {
	if address == nil {
		return
	}
	for _, who := range u.accountsNow(client, address.Affected(at)) {
		u.changeAccount(&who, func(account *cases.Account) { account.Sprayed(&who, client, address) })
	}
}

// Subject says what an incident is about, and whether it makes a case by itself.
type Subject struct {
	// Who is nil for an incident about an IP address.
	Who     *login.Principal
	Verdict cases.Verdict
}

// NoteIncident takes an incident that has just been raised, whose evidence is e.
// One that has a verdict must also be passed each time it grows.
func (s *Store) NoteIncident(tx *store.Tx, inc *incident.Incident, e *login.Event, subject Subject) {
	inc.Background = inc.CaseID == ""
	u := update{Store: s, tx: tx}
	ref := cases.IncidentRef{ID: inc.ID, Time: inc.FirstSeen}
	if e.Outcome == login.Success && subject.Who == &e.Principal {
		ref.Client = cases.ClientOf(e.IP)
	}
	if subject.Verdict != "" && e.Kind != login.Role { // a role's sessions and CI runners are everywhere
		// To the minute, so that a flood does not rewrite the case for each event.
		ref.Verdict, ref.Title, ref.Last = subject.Verdict, inc.EventType, inc.LastSeen.Truncate(time.Minute)
	}
	switch who := subject.Who; {
	case who == nil:
		u.changeAddressIncidents(e, inc, func(address *cases.Address) { address.NoteIncident(ref) })
	case who.Named() && (e.Outcome != login.UnknownUser || ref.Verdict != ""):
		key := accountKey(who)
		account, _ := store.Get[cases.Account](tx, key)
		if account.NoteIncident(ref, who, u.filer(account)) {
			u.save(key, who, account)
		}
	}
	u.commit()
}

// WithdrawIncident takes an incident out of any case. e is the event that disproved it.
func (s *Store) WithdrawIncident(tx *store.Tx, inc *incident.Incident, e *login.Event, subject Subject) {
	u := update{Store: s, tx: tx}
	if who := subject.Who; who == nil {
		u.changeAddressIncidents(e, inc, func(address *cases.Address) { address.WithdrawIncident(inc.ID) })
	} else {
		u.changeAccount(who, func(account *cases.Account) { account.WithdrawIncident(inc.ID, who, u.filer(account)) })
	}
	u.commit()
}

func (u *update) changeAddressIncidents(e *login.Event, inc *incident.Incident, change func(*cases.Address)) {
	client := cases.ClientOf(e.IP)
	address := u.changeAddress(client)
	change(address)
	for _, who := range u.accountsNow(client, address.Suspects(inc.FirstSeen)) {
		u.changeAccount(&who, func(account *cases.Account) { account.Republish(&who, u.filer(account)) })
	}
}

// InCampaign notes that an account's password was right during a campaign that
// began at since, but before anyone knew of the campaign.
func (s *Store) InCampaign(tx *store.Tx, who *login.Principal, since time.Time) {
	u := update{Store: s, tx: tx}
	u.changeAccount(who, func(account *cases.Account) { account.InCampaign(since) })
	u.commit()
}

// AdmitDevice notes that the owner has proved a device to be theirs.
func (s *Store) AdmitDevice(tx *store.Tx, who *login.Principal, device string) {
	u := update{Store: s, tx: tx}
	u.changeAccount(who, func(account *cases.Account) { account.Admit(device, tx.Now) })
	u.commit()
}

// RenameDevice notes that one of an account's devices has a new id.
func (s *Store) RenameDevice(tx *store.Tx, who *login.Principal, old, id string) {
	u := update{Store: s, tx: tx}
	u.changeAccount(who, func(account *cases.Account) { account.RenameDevice(old, id) })
	u.commit()
}
