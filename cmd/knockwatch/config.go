package main

import (
	"context"
	"time"
)

// responderTimeout is how long one responder has to answer.
const responderTimeout = 30 * time.Second

type configCmd struct {
	Check     configCheckCmd     `cmd:"" help:"Report every error in the settings, and a portal key that does not match the store."`
	AcceptKey configAcceptKeyCmd `cmd:"" help:"Make the store expect the current portal key, when the old one is lost."`
}

type configCheckCmd struct {
	Connect bool `help:"Also try each responder that is set up, without changing anything."`
	storeFlag
}

func (c *configCheckCmd) Run(sh *shell) error {
	a, err := sh.inMemory(map[string]string{"store": c.Store})
	if err != nil {
		return err
	}
	defer a.Close()
	if a.Config.TLS.Cert != "" {
		if _, err := a.Config.TLS.Load(); err != nil {
			return err
		}
	}
	if _, err := a.Mailer(); err != nil {
		return err
	}
	if err := c.checkKey(sh, a.Config); err != nil {
		return err
	}
	sh.say("The settings are valid. IAM locks: %s. WAF: %s.", a.Config.Respond.IAM.Mode, a.Config.Respond.WAF.Mode)
	for _, caution := range a.Config.Cautions() {
		sh.tell("warning: %s", caution)
	}
	if !c.Connect {
		return nil
	}
	checks := a.Queue.Checks()
	if len(checks) == 0 {
		sh.say("No responder is set up, so there is nothing to connect to.")
	}
	for _, check := range checks {
		ctx, cancel := context.WithTimeout(sh.ctx, responderTimeout)
		for _, result := range check.Run(ctx) {
			if result.Err == nil {
				sh.say("ok      %s: %s", check.Key, result.What)
				continue
			}
			sh.say("FAILED  %s: %s: %v", check.Key, result.What, result.Err)
			err = exitStatus(exitFailed)
		}
		cancel()
	}
	return err
}
