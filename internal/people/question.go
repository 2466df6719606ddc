package people

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// AnswerPath is the page that a question's link opens, with the token in the query.
	AnswerPath = "/auth/answer"
	// LinkLife is how long the link works.
	LinkLife = 7 * duration.Day
)

var (
	// ErrExpired is returned for a token that is unknown or too old.
	ErrExpired = errors.New("the link has expired")
	// ErrChanged refuses a "yes" when there are sign-ins that the owner has not seen.
	ErrChanged = errors.New("there are more sign-ins now")
)

// question is what a link allows: to see, and answer for, some accounts of one case.
// It is stored under the hash of the link's token.
type question struct {
	Case string `json:"case"`
	// Evidence is the id of one of the sign-ins, by which they are found if the case is split.
	Evidence string            `json:"evidence"`
	Accounts []login.Principal `json:"accounts"`
}

func questionKey(token string) string { return "question/" + login.Hash("question", token) }

// NewLink stores a question, and returns the path and query of its link.
func NewLink(tx *store.Tx, caseID, evidenceID string, accounts []login.Principal) string {
	token := rand.Text()
	store.Put(tx, questionKey(token), &question{caseID, evidenceID, accounts}, store.Options{Expires: tx.Now.Add(LinkLife)})
	return AnswerPath + "?token=" + token
}

// Question is an owner's part of a case. It holds nothing about other people's accounts.
type Question struct {
	question
	SignIns []SignIn
}

// Disowned reports whether the owner has said "no".
func (q *Question) Disowned() bool {
	return slices.ContainsFunc(q.SignIns, func(s SignIn) bool { return s.Disowned })
}

// Confirmed reports whether the owner has said "yes" to every sign-in.
func (q *Question) Confirmed() bool {
	return !slices.ContainsFunc(q.SignIns, func(s SignIn) bool { return !s.Confirmed })
}

// Version changes when the list of sign-ins does.
func (q *Question) Version() string {
	var ids []string
	for _, s := range q.SignIns {
		ids = append(ids, s.ID)
	}
	return login.Hash(ids...)
}

// Questions reads and answers questions.
type Questions struct{ Cases *casestore.Store }

// Find returns the question that a token stands for, or [ErrExpired]. It changes nothing.
func (qs Questions) Find(ctx context.Context, token string) (*Question, error) {
	var q Question
	return &q, qs.Cases.DB.View(ctx, func(tx *store.Tx) error {
		stored, found := store.Get[question](tx, questionKey(token))
		if !found {
			return ErrExpired
		}
		r := casestore.Load(tx, stored.Case)
		if r == nil {
			return ErrExpired
		}
		r = casestore.Holder(tx, r, stored.Evidence)
		q.question = *stored
		q.Case = r.ID
		for _, e := range r.Evidence {
			own := slices.ContainsFunc(q.Accounts, func(who login.Principal) bool { return cases.SameAccount(&who, &e.Who) })
			if own && e.Verdict() != cases.Attack {
				q.SignIns = append(q.SignIns, Describe(tx, &e))
			}
		}
		if len(q.SignIns) == 0 {
			return ErrExpired // later events took the sign-ins out of the case
		}
		return nil
	})
}

// Yes records "that was me" for the sign-ins that the owner saw, whose [Question.Version] is
// version. It never takes back a "no", because whoever got in may have the link too.
func (qs Questions) Yes(ctx context.Context, q *Question, version string) error {
	if q.Disowned() {
		return nil
	}
	if version != q.Version() {
		return ErrChanged
	}
	_, err := qs.Cases.Confirm(ctx, q.Case, q.Accounts)
	return err
}

// No records "that was not me", also after a "yes".
func (qs Questions) No(ctx context.Context, q *Question) error {
	_, err := qs.Cases.Disown(ctx, q.Case, q.Accounts)
	return err
}
