package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/respond"
)

type unlockCmd struct {
	User    string `arg:"" optional:"" help:"An IAM user's name, iamuser/NAME or ARN, or an application's APP/USER; with none, the locks are listed."`
	Account string `placeholder:"ID" help:"The AWS account, when users of that name are locked in several."`
	storeFlag
}

func (c *unlockCmd) Run(sh *shell) error {
	name, account := c.User[strings.LastIndexByte(c.User, '/')+1:], c.Account
	if arn := strings.Split(c.User, ":"); len(arn) == 6 && account == "" {
		account = arn[4]
	}
	return c.with(sh, func(a *app.App) error {
		if application, user, ok := strings.Cut(strings.ToLower(c.User), "/"); ok && application != "iamuser" && !strings.HasPrefix(application, "arn:") {
			_, err := a.Engine.LiftAccountLock(sh.ctx, login.Principal{App: application, User: user})
			if err == nil {
				sh.audit(a, "unlock", application+"/"+user, "")
				sh.say("Unlocked %s.", c.User)
			}
			return err
		}
		locks, err := respond.Locks(sh.ctx, a.DB)
		if err != nil {
			return err
		}
		locks = slices.DeleteFunc(locks, func(l respond.Lock) bool {
			return c.User != "" && !strings.EqualFold(l.Name, name) || account != "" && l.Account != account
		})
		switch {
		case c.User == "":
			return listLocks(sh, a, locks)
		case len(locks) == 0:
			return fmt.Errorf("%s has no lock; knockwatch unlock lists the locks", c.User)
		case len(locks) > 1:
			return usageError{errors.New("users of that name are locked in several accounts; choose one with --account")}
		}
		responders, err := a.Responders(sh.ctx)
		if err != nil {
			return err
		}
		if err := responders.Worker.Unlock(sh.ctx, locks[0].IAMUser); err != nil {
			return err
		}
		sh.audit(a, "unlock", locks[0].Account+"/"+locks[0].Name, "")
		sh.say("Unlocked %s of account %s.", locks[0].Name, locks[0].Account)
		return nil
	})
}

func listLocks(sh *shell, a *app.App, locks []respond.Lock) error {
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
		rows = append(rows, []string{l.Account, l.Name, string(l.State), until, l.IncidentID})
	}
	for _, l := range accounts {
		rows = append(rows, []string{"", l.App + "/" + l.User, string(respond.Locked), clock(l.Until), l.IncidentID})
	}
	return report.Columns(sh.stdout, rows)
}
