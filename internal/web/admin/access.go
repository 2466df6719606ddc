package admin

import (
	"errors"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/audit"
	"github.com/knockwatch/knockwatch/internal/token"
)

// errReauthenticate sends the visitor to the page where they prove who they are.
const errReauthenticate forbidden = "confirm it's you first; nothing was changed"

// changesAccess reports whether a POST to the path changes users, roles or tokens.
func changesAccess(path string) bool {
	section, _, _ := strings.Cut(strings.TrimPrefix(path, "/admin/"), "/")
	return section == "users" || section == "invitations" || section == "tokens" || strings.HasSuffix(path, "/reset")
}

// recordAccessChange adds a change of users, roles or tokens to the audit trail, and mails it to the admins.
func (q *request) recordAccessChange(action, target, detail string) {
	q.record(action, target, detail)
	if err := q.Accounts.NotifyAdmins(q.ctx, q.entry(action, target, detail).Describe()); err != nil {
		q.Log.Error("cannot queue the mail to the admins", "action", action, "target", target, "error", err)
	}
}

func (q *request) users() error {
	search := account.Fold(q.field("q"))
	users, usersErr := q.usersFrom(search, q.field("cursor"))
	invitations, err := q.Accounts.Invitations(q.ctx)
	if err := errors.Join(usersErr, err); err != nil {
		return err
	}
	next := ""
	if len(users) > pageRows {
		users, next = users[:pageRows], users[pageRows-1].Email
	}
	return q.show("users", struct {
		*frame
		Users       []account.User
		Invitations []account.Invitation
		App, Next   string
		Search      string
	}{q.frame("users"), users, invitations, q.Accounts.App, next, search})
}

// usersFrom lists the users after cursor whose email address begins with prefix.
func (q *request) usersFrom(prefix, cursor string) ([]account.User, error) {
	users, err := q.Accounts.List(q.ctx, max(prefix, cursor), pageRows+1)
	if err != nil || prefix == "" {
		return users, err
	}
	exact, err := q.Accounts.Find(q.ctx, prefix)
	if exact != nil && cursor == "" {
		users = slices.Insert(users, 0, *exact)
	}
	return slices.DeleteFunc(users, func(u account.User) bool { return !strings.HasPrefix(u.Email, prefix) }), err
}

func (q *request) changeUser() (err error) {
	email := account.Fold(q.field("email"))
	action := q.field("do")
	var done, detail string
	switch action {
	case "set role":
		detail = q.field("role")
		done = "has a new role"
		err = q.Accounts.SetRole(q.ctx, email, account.Role(detail))
	case "sign out":
		done = "is signed out everywhere"
		err = q.Accounts.SignOut(q.ctx, email)
	case "disable":
		done = "is signed out and disabled"
		err = q.Accounts.SetDisabled(q.ctx, email, true)
	case "enable":
		done = "can sign in again"
		err = q.Accounts.SetDisabled(q.ctx, email, false)
	case "remove 2FA":
		done = "no longer has an authenticator app"
		err = q.Accounts.RemoveTOTP(q.ctx, email)
	case "delete":
		done = "is deleted"
		err = q.Accounts.Delete(q.ctx, email)
	default:
		err = account.Refusal("choose what to do")
	}
	if err != nil {
		return err
	}
	q.recordAccessChange(action, email, detail)
	return q.finish("good", email+" "+done)
}

// showSecret shows a secret in the response to the form itself, so it is shown only once.
func (q *request) showSecret(section, title, text, secret string) error {
	return q.show("secret", struct {
		*frame
		Title, Text, Secret string
	}{q.frame(section), title, text, secret})
}

// linkAdvice tells the admin how a link reaches its user.
func (q *request) linkAdvice(email string) string {
	if q.CanMail {
		return "The link is being mailed to " + email + ". You can also pass it on yourself. It works once."
	}
	return "No mail server is set up (smtp.host), so pass this link to " + email + " yourself. It works once."
}

func (q *request) resetUser() error {
	email := account.Fold(q.field("email"))
	link, err := q.Portal.ForceReset(q.ctx, email)
	if err != nil {
		return err
	}
	q.recordAccessChange("force reset", email, "")
	return q.showSecret("users", "The old password no longer works", q.linkAdvice(email), link)
}

func (q *request) invite() error {
	email, role := account.Fold(q.field("email")), q.field("role")
	link, err := q.Portal.Invite(q.ctx, email, account.Role(role))
	if err != nil {
		return err
	}
	q.recordAccessChange("invite", email, role)
	return q.showSecret("users", "The invitation is ready", q.linkAdvice(email), link)
}

func (q *request) withdrawInvitation() error {
	email := account.Fold(q.field("email"))
	if err := q.Accounts.Withdraw(q.ctx, email); err != nil {
		return err
	}
	q.recordAccessChange("withdraw invitation", email, "")
	return q.finish("good", "the invitation to "+email+" is withdrawn")
}

func (q *request) tokens() error {
	tokens, err := token.List(q.ctx, q.DB)
	if err != nil {
		return err
	}
	return q.show("tokens", struct {
		*frame
		Tokens []token.Token
	}{q.frame("tokens"), tokens})
}

func (q *request) createToken() error {
	name := q.field("name")
	chosen := q.r.Form["scope"]
	scopes := slices.DeleteFunc([]token.Scope{token.Ingest, token.Read, token.Admin}, func(s token.Scope) bool {
		return !slices.Contains(chosen, string(s))
	})
	if name == "" || len(scopes) == 0 || len(scopes) != len(chosen) {
		return account.Refusal("give the token a name, and one or more of the scopes ingest, read and admin")
	}
	secret, t, err := token.Create(q.ctx, q.DB, name, scopes, q.field("app"))
	if err != nil {
		return err
	}
	q.recordAccessChange("create token", t.ID, name+": "+strings.Join(chosen, ", "))
	return q.showSecret("tokens", "The token is ready", "Copy it now: only its hash is stored, so it cannot be shown again.", secret)
}

func (q *request) revokeToken() error {
	if err := token.Revoke(q.ctx, q.DB, q.field("id")); err != nil {
		return err
	}
	q.recordAccessChange("revoke token", q.field("id"), "")
	return q.finish("good", "the token is revoked")
}

func (q *request) auditTrail() error {
	entries, err := audit.List(q.ctx, q.DB, q.field("cursor"), pageRows+1)
	if err != nil {
		return err
	}
	next := ""
	if len(entries) > pageRows {
		entries, next = entries[:pageRows], entries[pageRows-1].Cursor
	}
	return q.show("audit", struct {
		*frame
		Entries []audit.Entry
		Next    string
	}{q.frame("audit"), entries, next})
}
