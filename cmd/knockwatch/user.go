package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/app/server"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/web/portal"
)

type userCmd struct {
	List      userListCmd      `cmd:"" default:"withargs" help:"List the users and the open invitations."`
	Add       userAddCmd       `cmd:"" help:"Create an account, and print the link that sets its password."`
	Invite    userInviteCmd    `cmd:"" help:"Print a link that creates an account."`
	Role      userRoleCmd      `cmd:"" help:"Change a user's role."`
	Reset     userResetCmd     `cmd:"" help:"Sign a user out, disable their password, and print the link that sets a new one."`
	Remove2FA userRemove2FACmd `cmd:"" name:"remove-2fa" help:"Remove a user's authenticator app and recovery codes, and sign them out."`
	Disable   userDisableCmd   `cmd:"" help:"Sign a user out and stop them from signing in."`
	Enable    userEnableCmd    `cmd:"" help:"Let a disabled user sign in again."`
	Delete    userDeleteCmd    `cmd:"" help:"Delete a user, or withdraw an invitation."`
}

// userArg is the user that a command is about.
type userArg struct {
	Email string `arg:"" help:"The user's email address."`
	storeFlag
}

type roleFlag struct {
	Role account.Role `enum:"user,viewer,admin" default:"user" help:"One of ${enum}. A viewer reads the dashboard."`
}

// auditAccess records a change of users, roles or tokens, and queues a mail to the admins for the server to send.
func (sh *shell) auditAccess(a *app.App, action, target, detail string) {
	entry := sh.audit(a, action, target, detail)
	if err := server.Accounts(a).NotifyAdmins(sh.ctx, entry.Describe()); err != nil {
		sh.tell("warning: the admins will not be mailed about this: %v", err)
	}
}

// do makes a change, records it in the audit trail, and prints what fn returns.
func (u userArg) do(sh *shell, action, detail string, fn func(*app.App, *account.Accounts) (string, error)) error {
	return u.with(sh, func(a *app.App) error {
		served, err := account.Site(sh.ctx, a.DB)
		if err != nil {
			return err
		}
		a.Config.URL = cmp.Or(a.Config.URL, served, server.LocalURL(a, a.Config.Listen))
		result, err := fn(a, server.Accounts(a))
		if errors.Is(err, store.ErrNotFound) {
			return fmt.Errorf("there is no user %s; knockwatch user list shows them", u.Email)
		}
		if err == nil {
			sh.auditAccess(a, action, account.Fold(u.Email), detail)
			sh.say("%s", result)
		}
		return err
	})
}

type userListCmd struct{ storeFlag }

func (c *userListCmd) Run(sh *shell) error {
	return c.with(sh, func(a *app.App) error {
		users, usersErr := server.Accounts(a).List(sh.ctx, "", 0)
		invitations, err := server.Accounts(a).Invitations(sh.ctx)
		if err := cmp.Or(usersErr, err); err != nil {
			return err
		}
		rows := [][]string{{"EMAIL", "ROLE", "2FA", "LAST SIGN-IN", "STATE"}}
		for _, u := range users {
			factor, last, state := "off", "never", "active"
			if u.HasTOTP() {
				factor = "on"
			}
			if !u.LastLogin.IsZero() {
				last = clock(u.LastLogin)
			}
			if u.Disabled {
				state = "disabled"
			} else if u.MustReset {
				state = "needs a new password"
			}
			rows = append(rows, []string{u.Email, string(u.Role), factor, last, state})
		}
		for _, i := range invitations {
			rows = append(rows, []string{i.Email, string(i.Role), "off", "never", "invited until " + clock(i.Expires)})
		}
		return report.Columns(sh.stdout, rows)
	})
}

type userAddCmd struct {
	userArg
	roleFlag
	PasswordStdin bool `help:"Take the password from the first line of standard input, and print no link."`
}

func (c *userAddCmd) Run(sh *shell) error {
	return c.do(sh, "add user", string(c.Role), func(a *app.App, accounts *account.Accounts) (string, error) {
		if !c.PasswordStdin {
			if err := accounts.Add(sh.ctx, c.Email, c.Role, ""); err != nil {
				return "", err
			}
			return accounts.ForceReset(sh.ctx, c.Email)
		}
		line, err := bufio.NewReader(io.LimitReader(sh.stdin, 8*account.MaxPassword)).ReadString('\n')
		if err != nil && !errors.Is(err, io.EOF) {
			return "", err
		}
		password := strings.TrimRight(line, "\r\n")
		if err := accounts.CheckPassword(password, c.Email); err != nil {
			return "", err
		}
		hash, err := account.NewHasher(a.Config.Portal.Argon2).Hash(sh.ctx, password)
		if err != nil {
			return "", err
		}
		return "Added " + c.Email + ".", accounts.Add(sh.ctx, c.Email, c.Role, hash)
	})
}

type userInviteCmd struct {
	userArg
	roleFlag
}

func (c *userInviteCmd) Run(sh *shell) error {
	return c.do(sh, "invite", string(c.Role), func(a *app.App, accounts *account.Accounts) (string, error) {
		if portal.Signup(a.Config.Portal.Signup) == portal.SignupOff {
			return "", portal.ErrSignupOff
		}
		return accounts.Invite(sh.ctx, c.Email, c.Role)
	})
}

type userRoleCmd struct {
	userArg
	Role account.Role `arg:"" enum:"user,viewer,admin" help:"One of ${enum}."`
}

func (c *userRoleCmd) Run(sh *shell) error {
	return c.do(sh, "set role", string(c.Role), func(_ *app.App, accounts *account.Accounts) (string, error) {
		return fmt.Sprintf("%s now has the role %s.", c.Email, c.Role), accounts.SetRole(sh.ctx, c.Email, c.Role)
	})
}

type userResetCmd struct{ userArg }

func (c *userResetCmd) Run(sh *shell) error {
	return c.do(sh, "force reset", "", func(_ *app.App, accounts *account.Accounts) (string, error) {
		return accounts.ForceReset(sh.ctx, c.Email)
	})
}

type userRemove2FACmd struct{ userArg }

func (c *userRemove2FACmd) Run(sh *shell) error {
	return c.do(sh, "remove 2fa", "", func(_ *app.App, accounts *account.Accounts) (string, error) {
		return "Removed the second factor of " + c.Email + ".", accounts.RemoveTOTP(sh.ctx, c.Email)
	})
}

type userDisableCmd struct{ userArg }

func (c *userDisableCmd) Run(sh *shell) error {
	return c.do(sh, "disable user", "", func(_ *app.App, accounts *account.Accounts) (string, error) {
		return "Disabled " + c.Email + ".", accounts.SetDisabled(sh.ctx, c.Email, true)
	})
}

type userEnableCmd struct{ userArg }

func (c *userEnableCmd) Run(sh *shell) error {
	return c.do(sh, "enable user", "", func(_ *app.App, accounts *account.Accounts) (string, error) {
		return "Enabled " + c.Email + ".", accounts.SetDisabled(sh.ctx, c.Email, false)
	})
}

type userDeleteCmd struct{ userArg }

func (c *userDeleteCmd) Run(sh *shell) error {
	return c.do(sh, "delete user", "", func(_ *app.App, accounts *account.Accounts) (string, error) {
		if err := accounts.Delete(sh.ctx, c.Email); !errors.Is(err, store.ErrNotFound) {
			return "Deleted " + c.Email + ".", err
		}
		return "Withdrew the invitation to " + c.Email + ".", accounts.Withdraw(sh.ctx, c.Email)
	})
}
