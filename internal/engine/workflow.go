package engine

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Some sources spread one sign-in over several log records, some with the user's name, some
// with the user's id and some with neither ([login.Event.NamedInSteps]). This file puts them together.

const (
	keepPerson = 400 * duration.Day
	// maxPerWorkflow is more prompts and tries than such a source allows in one
	// sign-in, and few enough to judge in one transaction on any store.
	maxPerWorkflow = 20
	maxUnnamed     = 20
)

// workflow is one such sign-in, and what its log records have shown about the user.
type workflow struct {
	Names   []typedName   `json:"names,omitempty"` // in order of time
	UserID  string        `json:"user_id,omitempty"`
	Waiting []login.Event `json:"waiting,omitempty"` // attempts that were stored with no user
	// PasswordAt is when a password step was passed.
	PasswordAt time.Time `json:"password_at,omitzero"`
}

type typedName struct {
	At   time.Time `json:"at"`
	User string    `json:"user"`
}

// person is stored under both the name and the id of a user.
type person struct {
	User   string `json:"user,omitempty"`
	UserID string `json:"user_id,omitempty"`
	// Unnamed lists the incidents that show the id because the name was not known.
	Unnamed []string `json:"unnamed,omitempty"`
}

func nameKey(p *login.Principal) string {
	return "person/" + login.Hash("name", p.Account, strings.ToLower(p.User))
}

func idKey(p *login.Principal) string { return "person/" + login.Hash("id", p.Account, p.UserID) }

// identify fills in the user of an event or hint from its workflow.
// Once the user is known, it judges the attempts that were waiting for that.
func (b *batch) identify(e *login.Event) {
	if e.Link.Workflow == "" {
		b.completeUser(e)
		return
	}
	w := change[workflow](b, detect.Key{Name: "workflow/" + login.Hash(e.Link.Workflow), Keep: 2 * detect.Lateness})
	w.learn(e)
	w.detectSecondFactor(e)
	w.fillIn(e)
	if !e.Named() {
		if e.Kind != login.Hint && len(w.Waiting) < maxPerWorkflow {
			w.Waiting = append(w.Waiting, *e)
		}
		return
	}
	b.completeUser(e)
	for _, waiting := range w.Waiting {
		b.count(&waiting, -1)
		waiting.Account = cmp.Or(waiting.Account, e.Account)
		w.fillIn(&waiting)
		b.completeUser(&waiting)
		b.putAttempt(&waiting)
		b.count(&waiting, 1)
		b.updateCases(&waiting)
		b.runRules(detect.Input{Event: &waiting, NamedLate: true})
	}
	w.Waiting = nil
}

// detectSecondFactor sets MFA on a failed step that follows the right password. The
// record of a wrong emailed code does not say whether a password came first.
func (w *workflow) detectSecondFactor(e *login.Event) {
	if e.Kind == login.Hint && e.Method == login.Password {
		w.PasswordAt = e.Time
		return
	}
	afterPassword := !w.PasswordAt.IsZero() && !e.Time.Before(w.PasswordAt)
	if e.Outcome == login.Failure && e.Method == "" && afterPassword && w.onePerson() {
		e.Method = login.Password
		e.MFA = login.MFAFailed
	}
}

// onePerson reports whether at most one name was typed.
func (w *workflow) onePerson() bool {
	return !slices.ContainsFunc(w.Names, func(n typedName) bool { return !strings.EqualFold(n.User, w.Names[0].User) })
}

func (w *workflow) learn(e *login.Event) {
	w.UserID = cmp.Or(e.UserID, w.UserID)
	name := typedName{e.Time, e.User}
	if e.User != "" && len(w.Names) < maxPerWorkflow && !slices.Contains(w.Names, name) {
		w.Names = append(w.Names, name)
		slices.SortStableFunc(w.Names, func(a, b typedName) int { return a.At.Compare(b.At) })
	}
}

// fillIn sets the name and id that e lacks. If several names were typed, e gets the one that
// came last before it, and no name is paired with an id.
func (w *workflow) fillIn(e *login.Event) {
	onePerson := w.onePerson()
	if e.User == "" && (onePerson || e.UserID == "") {
		for i, name := range w.Names {
			if i == 0 || !name.At.After(e.Time) {
				e.User = name.User
			}
		}
	}
	if onePerson {
		e.UserID = cmp.Or(e.UserID, w.UserID)
	}
}

// completeUser looks up the name or id that e lacks. If e has both, it stores the pair.
func (b *batch) completeUser(e *login.Event) {
	switch {
	case e.User != "" && e.UserID != "":
		b.pairUser(e)
	case e.User != "":
		p, _ := store.Get[person](b.tx, nameKey(&e.Principal))
		e.UserID = p.UserID
	case e.UserID != "":
		p, _ := store.Get[person](b.tx, idKey(&e.Principal))
		e.User = p.User
	}
}

// pairUser records that a name and an id are the same account. It moves a streak that was
// counted under the name to the id, and puts the name on incidents that lacked it.
func (b *batch) pairUser(e *login.Event) {
	byID, _ := store.Get[person](b.tx, idKey(&e.Principal))
	for _, id := range byID.Unnamed {
		if inc := b.tx.Incident(id); inc != nil {
			inc.Resource, inc.Meta.User = e.Resource(), e.User
			b.tx.PutIncident(inc)
		}
	}
	for _, key := range []string{idKey(&e.Principal), nameKey(&e.Principal)} {
		store.Put(b.tx, key, &person{User: e.User, UserID: e.UserID}, b.keep(keepPerson))
	}
	nameOnly := e.Principal
	nameOnly.UserID = ""
	oldKey := b.Detector.StreakKey(&nameOnly).Name
	if old, found := store.Get[detect.Streak](b.tx, oldKey); found {
		b.tx.Delete(oldKey)
		evidence := e.AsSignIn()
		b.applyFindings(b.rules().MergeStreak(old, evidence), evidence)
	}
}

// addNameLater remembers an incident that shows only a user's id, for [batch.pairUser].
func (b *batch) addNameLater(incidentID string, p *login.Principal) {
	if !p.HasDirectoryID() || p.User != "" {
		return
	}
	byID := change[person](b, detect.Key{Name: idKey(p), Keep: keepPerson})
	byID.Unnamed = append(byID.Unnamed[max(len(byID.Unnamed)-maxUnnamed, 0):], incidentID)
}
