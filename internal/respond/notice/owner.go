package notice

import (
	"cmp"
	"context"
	"slices"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const ownerResponder = "mail"

// Letter is a mail to an account's owner.
type Letter struct {
	Subject string
	Items   []Item
}

// Letters holds the letter for each kind of action, such as [FailureWarning] for [incident.Mail].
type Letters map[incident.ActionKind]func(*incident.Incident) Letter

// Mailer sends letters.
type Mailer interface {
	// SendLetter sends to one address. The same id gives the same Message-ID.
	SendLetter(ctx context.Context, id, to string, l Letter) error
}

// Directory finds the email addresses of accounts' owners.
type Directory interface {
	// Email returns a [respond.SkipError] if there is no such user or address.
	Email(ctx context.Context, who login.Principal) (string, error)
}

// OwnerMail mails the owners of accounts.
type OwnerMail struct {
	Queue *respond.Queue
	// Mailer and Directory are nil if they are not set up.
	Mailer    Mailer
	Directory Directory
	Letters   Letters
	Checks    []respond.Check
}

// Responder returns the responder that sends the mail.
func (m *OwnerMail) Responder() respond.Responder {
	r := respond.Responder{
		Info: respond.Info{Name: ownerResponder, Title: "Mail to owners", Setting: "smtp.host", Checks: m.Checks},
		Plan: m.planWarning, Retry: m.retry, Parallel: 4,
	}
	if m.Mailer != nil {
		r.Mode = respond.Enforce
	}
	if m.unavailable() == "" {
		r.Handle = m.handle
	}
	return r
}

// unavailable returns why this process cannot mail owners, or "".
func (m *OwnerMail) unavailable() string {
	switch {
	case m.Mailer == nil:
		return "smtp.host is not set"
	case m.Directory == nil:
		return "identity_center.store_id is not set, so the user's address cannot be found"
	}
	return ""
}

// Send adds the action to the incident, and queues the letter for its kind.
func (m *OwnerMail) Send(tx *store.Tx, inc *incident.Incident, a incident.Action, who login.Principal) {
	if reason := m.unavailable(); reason != "" {
		respond.Skip(tx, inc, a, reason)
		return
	}
	a.Until = tx.Now.Add(retryFor)
	enqueueLetter(tx, respond.AddAction(tx, inc, a), &a, who)
}

func enqueueLetter(tx *store.Tx, ref respond.ActionRef, a *incident.Action, who login.Principal) {
	respond.AddTask(tx, ownerResponder, ref.Action, &respond.Task{ActionRef: ref, Kind: a.Kind, Who: who, Start: tx.Now, Deadline: a.Until})
}

// planWarning queues one warning for a streak, whether or not it can be delivered.
func (m *OwnerMail) planWarning(tx *store.Tx, t respond.Trigger) {
	inc := t.Incident
	queued := func(a incident.Action) bool { return a.Kind == incident.Mail && !a.Until.IsZero() }
	if t.Finding.Rule.Response != incident.Mail || slices.ContainsFunc(inc.Actions, queued) {
		return
	}
	a := incident.Action{Kind: incident.Mail, Target: inc.Resource, Detail: "mail " + cmp.Or(t.Event.User, t.Event.UserID)}
	switch stale := m.Queue.Stale(tx, t.Finding); {
	case stale != "":
		respond.Skip(tx, inc, a, stale)
	case t.Finding.Told:
		respond.Skip(tx, inc, a, "the user has already been told about these failures")
	default:
		m.Send(tx, inc, a, t.Event.Principal)
	}
}

func (m *OwnerMail) retry(tx *store.Tx, ref respond.ActionRef) (bool, error) {
	inc, a := ref.Find(tx)
	if m.Letters[a.Kind] == nil {
		return false, nil
	}
	if reason := m.unavailable(); reason != "" {
		return true, respond.Refuse("%s", reason)
	}
	a.Until = tx.Now.Add(retryFor)
	enqueueLetter(tx, ref, a, respond.Subject(tx, inc))
	return true, nil
}

func (m *OwnerMail) handle(ctx context.Context, lease *respond.Lease) (respond.Next, error) {
	kinds := map[incident.ActionKind]respond.TaskFunc{}
	for kind := range m.Letters {
		kinds[kind] = m.deliver
	}
	return respond.Next{}, lease.RunTask(ctx, kinds)
}

func (m *OwnerMail) deliver(ctx context.Context, t *respond.Task, inc *incident.Incident) error {
	to, err := m.Directory.Email(ctx, t.Who)
	if err != nil {
		return err
	}
	return m.Mailer.SendLetter(ctx, t.Action, to, m.Letters[t.Kind](inc))
}
