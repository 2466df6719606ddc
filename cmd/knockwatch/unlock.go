package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
)

type unlockCmd struct {
	User    string `arg:"" optional:"" help:"An IAM user's name, iamuser/NAME or ARN, or an application's APP/USER; with none, the locks are listed."`
	Account string `placeholder:"ID" help:"The AWS account, when users of that name are locked in several."`
	storeFlag
}

func (c *unlockCmd) Run(sh *shell) error {
	return c.with(sh, func(a *app.App) error {
		locks, err := a.Locks.All(sh.ctx)
		if err != nil {
			return err
		}
		locks = slices.DeleteFunc(locks, func(l lock.Lock) bool { return !c.matches(l) })
		who, inApp := c.appUser()
		switch {
		case c.User == "":
			return listLocks(sh, a, locks)
		case len(locks) == 0 && inApp:
			return c.unlockAtGate(sh, a, who)
		case len(locks) == 0:
			return fmt.Errorf("%s has no lock; knockwatch unlock lists the locks", c.User)
		case len(locks) > 1:
			return usageError{errors.New("users of that name are locked in several accounts; choose one with --account")}
		}
		l := locks[0]
		if err := a.Locks.LiftAndWait(sh.ctx, l.Principal()); err != nil {
			return err
		}
		sh.audit(a, "unlock", l.Scope()+"/"+l.Name, "")
		sh.say("Unlocked %s of account %s.", l.Name, l.Scope())
		return nil
	})
}

// appUser reads the argument as APP/USER, if it has that form.
func (c *unlockCmd) appUser() (login.Principal, bool) {
	application, user, ok := strings.Cut(strings.ToLower(c.User), "/")
	return login.Principal{App: application, User: user}, ok && application != "iamuser" && !strings.HasPrefix(application, "arn:")
}

// matches reports whether the arguments select an account provider's lock.
func (c *unlockCmd) matches(l lock.Lock) bool {
	if _, inApp := c.appUser(); inApp {
		return strings.EqualFold(l.Resource(), c.User)
	}
	account := c.Account
	if arn := strings.Split(c.User, ":"); len(arn) == 6 && account == "" {
		account = arn[4]
	}
	name := c.User[strings.LastIndexByte(c.User, '/')+1:]
	return (c.User == "" || strings.EqualFold(l.Name, name)) && (account == "" || l.Account == account)
}

func (c *unlockCmd) unlockAtGate(sh *shell, a *app.App, who login.Principal) error {
	if _, err := a.Engine.LiftAccountLock(sh.ctx, who); err != nil {
		return err
	}
	sh.audit(a, "unlock", who.App+"/"+who.User, "")
	sh.say("Unlocked %s.", c.User)
	return nil
}

func listLocks(sh *shell, a *app.App, locks []lock.Lock) error {
	accounts, err := a.Engine.AccountLocks(sh.ctx, 0)
	if err != nil {
		return err
	}
	rows := [][]string{{"ACCOUNT", "USER", "STATE", "UNTIL", "INCIDENT"}}
	for _, l := range locks {
		until := ""
		if !l.Until.IsZero() {
			until = clock(l.Until)
		}
		rows = append(rows, []string{l.Scope(), l.Name, string(l.State), until, l.IncidentID})
	}
	for _, l := range accounts {
		rows = append(rows, []string{"", l.App + "/" + l.User, string(lock.Locked), clock(l.Until), l.IncidentID})
	}
	return report.Columns(sh.stdout, rows)
}
