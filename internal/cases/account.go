package cases

import (
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	// afterwards is how long after a sign-in the events on its account still bear on it.
	afterwards = time.Hour
	// learning is how long new networks and keys count as an account's first sign-ins.
	learning   = duration.Day
	maxSignIns = 24
)

// Account is what cases remember about one account.
type Account struct {
	Habits   Habits   `json:"habits,omitzero"`
	Guessing guessing `json:"guessing,omitzero"`
	// Recent holds the sign-ins that have a case, or that later events could give one.
	Recent    []*tracked    `json:"recent,omitempty"`
	Incidents []IncidentRef `json:"incidents,omitempty"`
	// Imported is set when the habits come from a release that did not record keys.
	Imported bool `json:"imported,omitempty"`
	// Group is where the evidence about this account was last put.
	Group string `json:"group,omitempty"`
}

type tracked struct {
	SignIn
	// Group is where the sign-in is filed as evidence. It is empty while it is background.
	Group string `json:"group,omitempty"`
	// changed is set until [Account.Publish] has passed the change on.
	changed bool
}

// Context is what the caller knows about a sign-in beyond its own account.
type Context struct {
	// Neutral is set when the event has no IP address, or one that is never new.
	Neutral bool
	// Address is the client's record. It is nil unless the address is new to the account.
	Address *Address
	// Person is the habits of all accounts of the same owner, or nil.
	Person   *Habits
	Campaign bool
}

// RightPassword reports whether the event proves that its password or key was right.
func RightPassword(e *login.Event) bool {
	return e.Outcome == login.Success || (e.MFA == login.MFAFailed && e.Kind != login.Native)
}

// Fail notes a wrong password from client, whose record address has already
// counted it. It reports whether the account changed.
func (a *Account) Fail(e *login.Event, client string, address *Address) bool {
	t := microsOf(e.Time)
	changed := a.Guessing.add(t, client)
	if e.AlwaysProbed() && address != nil && address.scans() {
		changed = a.Guessing.addScanner(t, client) || changed
	}
	for _, s := range a.Recent {
		if address != nil && !e.Time.After(s.Time) && ClientOf(s.IP) == client {
			s.noteOwnFailures(address.failuresOn(&e.Principal, microsOf(s.Time)))
			changed = true
		}
	}
	if changed {
		a.review(t)
	}
	return changed
}

// noteOwnFailures takes a late failure into account. The address keeps exact
// times only for its first few, so a higher count from before stands.
func (s *tracked) noteOwnFailures(now Failures) {
	if now.Count <= s.Own.Count {
		now.Count, now.Last = s.Own.Count+1, s.Own.Last
		now.Occasions = max(now.Occasions, s.Own.Occasions)
	}
	s.Own, s.changed = now, true
}

// IsNew reports whether the account had not used the event's IP address before it.
func (a *Account) IsNew(e *login.Event) bool {
	return !a.Habits.knowsAddress(ClientOf(e.IP), microsOf(e.Time))
}

// SignIn notes a right password or key, and reports whether the account changed.
func (a *Account) SignIn(e *login.Event, c Context) bool {
	t := microsOf(e.Time)
	changed := a.prune(e.Time)
	s := a.find(e)
	if s == nil && a.deservesTracking(e, c) {
		s = a.track(e)
	}
	if s != nil {
		s.add(e, c)
		changed = true
	}
	if e.Verified() {
		changed = a.Habits.Learn(e) || changed
	}
	if changed {
		a.review(t)
	}
	return changed
}

// deservesTracking reports whether anything could make a case of the event.
func (a *Account) deservesTracking(e *login.Event, c Context) bool {
	t, h := microsOf(e.Time), &a.Habits
	if !e.Verified() {
		return !h.Devices.knows(e.Device, t)
	}
	newKey := e.Credential != "" && !h.Keys.knows(e.Credential, t)
	newAddress := c.Address != nil && (e.Kind != login.Role || e.Method == login.Key)
	return newKey || newAddress || a.failedFactors(e.Device, ClientOf(e.IP), e.Time) >= manyGuesses
}

// find returns the sign-in that e repeats, if any.
func (a *Account) find(e *login.Event) *tracked {
	for _, s := range a.Recent {
		same := s.Stopped != e.Verified() && s.Device == e.Device && s.Credential == e.Credential && s.Method.Guessable() == e.Method.Guessable()
		if same && (e.Device != "" || s.Browser == e.Summary()) && login.Client(s.IP) == login.Client(e.IP) && s.Time.Sub(e.Time) < AddressGap {
			return s
		}
	}
	return nil
}

func (a *Account) track(e *login.Event) *tracked {
	if len(a.Recent) == maxSignIns {
		drop := max(slices.IndexFunc(a.Recent, func(s *tracked) bool { return s.Group == "" }), 0)
		a.Recent = slices.Delete(a.Recent, drop, drop+1)
	}
	s := &tracked{SignIn: SignIn{ID: e.ID, Stopped: !e.Verified()}}
	if s.Stopped {
		s.ID += "-stopped" // the same attempt may yet get in
	}
	a.Recent = append(a.Recent, s)
	return s
}

// add counts e in the sign-in, which always describes its earliest attempt.
func (s *tracked) add(e *login.Event, c Context) {
	s.changed = true
	if s.LastID != e.ID {
		s.Count++
		s.LastID = e.ID
	}
	if e.Time.After(s.Last) {
		s.Last = e.Time
	}
	if e.MFA == login.MFAFailed {
		s.FailedFactors++
	}
	if d := e.Decision; d != nil && d.Enforced && d.Action == login.Deny && d.Abnormal {
		s.Refused = s.Refused || !slices.ContainsFunc(d.Reasons, func(r login.Reason) bool { return r.Points == 0 })
	}
	if s.AttemptID != "" && !e.Time.Before(s.Time) {
		return
	}
	s.AttemptID, s.Time, s.Kind = e.ID, e.Time, e.Kind
	s.IP, s.Place, s.Browser, s.Device = e.IP, e.Place, e.Summary(), e.Device
	s.Method, s.Host, s.Credential, s.Origin = e.Method, e.Host, e.Credential, e.Origin
	s.SecondFactor, s.Campaign, s.Neutral = e.MFA == login.MFAPassed, c.Campaign, c.Neutral
	t := microsOf(e.Time)
	if c.Address != nil {
		s.Own = c.Address.failuresOn(&e.Principal, t)
		s.Spray = c.Address.spray(&e.Principal, t, c.Address.shared())
	}
	if p := c.Person; p != nil {
		knownCountry := e.Country == "" || p.Countries.knows(e.Country, t)
		s.Vouched = p.knowsAddress(ClientOf(e.IP), t) ||
			(knownCountry && !e.Anonymized() && p.Networks.knows(networkOf(e.IP, e.Place), t))
	}
}

// prune drops the sign-ins that nothing can change any more, and reports whether
// there were any. What an intruder taught the account goes with their sign-in.
func (a *Account) prune(now time.Time) bool {
	before := len(a.Recent)
	a.Recent = slices.DeleteFunc(a.Recent, func(s *tracked) bool {
		if s.Group == "" {
			return now.Sub(s.Time) > sprayAfter+2*afterwards
		}
		over := now.Sub(s.Last) > AddressGap
		if over && s.Verdict() == Takeover {
			a.Habits.forget(microsOf(s.Time))
		}
		return over
	})
	return len(a.Recent) < before
}

// review works out again the facts of each sign-in that an event at t bears on.
// Older sign-ins keep theirs, since the failures around them may be gone.
func (a *Account) review(t micros) {
	for _, s := range a.Recent {
		at, horizon := microsOf(s.Time), microsOf(s.Time).add(afterwards)
		knownBy := at
		if s.Stopped {
			// It was the owner if the same device gets in soon after.
			horizon = microsOf(s.Last).add(afterwards)
			knownBy = horizon
		}
		if t > horizon {
			continue
		}
		before := s.SignIn
		s.New = a.novelty(&s.SignIn, knownBy)
		if !s.Stopped {
			s.Others, s.GuessedDaily = a.Guessing.around(at, ClientOf(s.IP), &a.Habits)
			s.FailedFactors = a.failedFactors(s.Device, ClientOf(s.IP), s.Time)
		}
		s.changed = s.changed || s.New != before.New || s.Others != before.Others ||
			s.GuessedDaily != before.GuessedDaily || s.FailedFactors != before.FailedFactors
	}
}

// novelty compares a sign-in with the habits that began before t.
func (a *Account) novelty(s *SignIn, t micros) Novelty {
	h := &a.Habits
	history := h.Since != 0 && h.Since < t
	settled := history && h.Since.add(learning) <= t
	n := Novelty{Address: !s.Neutral && !h.knowsAddress(ClientOf(s.IP), t)}
	if n.Address {
		n.Network = settled && !h.Networks.knows(networkOf(s.IP, s.Place), t)
		n.Country = s.Place.Country != "" && len(h.Countries.before(t)) > 0 && !h.Countries.knows(s.Place.Country, t)
		n.UsualCountry = h.Countries.knows(s.Place.Country, t)
	}
	if s.Credential != "" && !h.Keys.knows(s.Credential, t) {
		n.Key = settled && (!a.Imported || len(h.Keys.before(t)) > 0)
	}
	switch {
	case h.Devices.knows(s.Device, t):
		n.Device = KnownDevice
	case s.Device == "" && h.Browsers.knows(s.Browser, t):
		n.Device = SimilarDevice
	case history && (s.Device != "" || (s.Browser != "" && len(h.Browsers.before(t)) > 0)):
		n.Device = DifferentDevice
	}
	return n
}

// failedFactors counts the wrong second factors of a device, or without one of
// a client, in the day before a sign-in.
func (a *Account) failedFactors(device, client string, at time.Time) int {
	n := 0
	for _, s := range a.Recent {
		if s.Stopped && s.Device == device && !s.Time.After(at) && at.Sub(s.Last) < duration.Day && (device != "" || ClientOf(s.IP) == client) {
			n += s.FailedFactors
		}
	}
	return n
}

// Sprayed brings the sign-ins from client up to date with its failures on other accounts.
func (a *Account) Sprayed(who *login.Principal, client string, address *Address) {
	for _, s := range a.Recent {
		// An address that keeps spraying forgets the older names, which must not clear it.
		final := s.Spray.Wide && address.failedAfter(microsOf(s.Time).add(sprayAfter))
		if ClientOf(s.IP) == client && !s.Neutral && !final {
			s.Spray, s.changed = address.spray(who, microsOf(s.Time), address.shared()), true
		}
	}
}

// InCampaign notes that a stuffing campaign has been running since a time.
func (a *Account) InCampaign(since time.Time) {
	for _, s := range a.Recent {
		if !s.Campaign && !s.Time.Before(since) {
			s.Campaign, s.changed = true, true
		}
	}
}

// Admit notes that the owner has proved a device to be theirs, as by a mailed link.
func (a *Account) Admit(device string, at time.Time) {
	a.Habits.Devices.learn(device, "", microsOf(at), KeepHabits)
	a.review(microsOf(at))
}

// RenameDevice notes that a device has a new id. The old one is unknown from then on.
func (a *Account) RenameDevice(old, id string) {
	if old == "" {
		return
	}
	for i := range a.Habits.Devices {
		if d := &a.Habits.Devices[i]; d.Value == old {
			d.Value = id
		}
	}
	for _, s := range a.Recent {
		if s.Device == old {
			s.Device = id
		}
	}
}

// Disown notes the owner's word that the sign-in e was not theirs.
func (a *Account) Disown(e *login.Event, c Context) {
	s := a.find(e)
	if s == nil {
		s = a.track(e)
		s.add(e, c)
		a.review(microsOf(e.Time))
	}
	s.Disowned, s.changed = true, true
}

// DisownEvidence is [Account.Disown] for a sign-in that already is evidence.
func (a *Account) DisownEvidence(id string) {
	for _, s := range a.Recent {
		s.Disowned = s.Disowned || s.ID == id
	}
}

// Suspects reports whether the sign-in e is evidence in a case.
func (a *Account) Suspects(e *login.Event) bool {
	s := a.find(e)
	return s != nil && s.Group != ""
}

// Import starts the habits from sign-ins that an earlier release remembered.
func (a *Account) Import(past []login.Event) {
	for i := range past {
		a.Habits.Learn(&past[i])
		a.Imported = true
	}
}

// Keep is how long after its last change the record still matters.
func (a *Account) Keep() time.Duration {
	switch {
	case a.Habits.Since != 0 || len(a.Habits.Devices) > 0:
		return KeepHabits
	case len(a.Recent) > 0 || a.Group != "":
		return AddressGap
	default:
		return keepGuessing
	}
}

// Filer puts evidence into a case or, if it has no verdict, takes it out. It gets
// the group that the evidence is in, if any, and returns the one it is in now.
type Filer func(e Evidence, group string) string

// Publish passes on each sign-in that has changed and is, or was, evidence.
func (a *Account) Publish(who *login.Principal, file Filer) {
	for _, s := range a.Recent {
		if !s.changed {
			continue
		}
		s.changed = false
		if s.Group == "" && s.Reason() == Background {
			continue
		}
		signIn := s.SignIn
		signIn.Usual = a.Habits.usualAt(microsOf(s.Time))
		e := Evidence{ID: s.ID, Who: *who, Time: s.Time, Client: ClientOf(s.IP), SignIn: &signIn, Disowned: s.Disowned}
		s.Group = file(e, s.Group)
	}
}
