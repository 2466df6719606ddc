// Package iam is the account provider for AWS IAM users. [Provider] decides what
// to do to a user, and [Client] calls AWS.
package iam

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"sync"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	section   = "respond.iam"
	protected = "the user is in respond.iam.protected"
)

var userName = regexp.MustCompile(`^[\w+=,.@-]{1,64}$`)

// Provider implements [lock.Provider] and [lock.FollowUpper].
type Provider struct {
	Config
	// Allow is spared by every [SpareKnown] lock.
	Allow login.Networks
	// API returns the client for locks with that policy name. It is also called in
	// observe mode, because a lock from before the mode changed must still be lifted.
	API   func(policyName string) API
	check func(context.Context) []respond.CheckResult
}

// NewProvider calls awsConfig only once there is something to do. rulesRevoke says
// whether any rule revokes sessions; a lock's policy then leaves room for that.
func NewProvider(config Config, allow login.Networks, rulesRevoke bool, awsConfig func() aws.Config) *Provider {
	var mu sync.Mutex
	clients := map[string]*Client{}
	client := func(policyName string) *Client {
		mu.Lock()
		defer mu.Unlock()
		if clients[policyName] == nil {
			settings := config
			settings.PolicyName = policyName
			settings.RevokeSessions = config.RevokeSessions || rulesRevoke
			clients[policyName] = New(awsConfig(), settings)
		}
		return clients[policyName]
	}
	return &Provider{
		Config: config, Allow: allow,
		API:   func(policyName string) API { return client(policyName) },
		check: func(ctx context.Context) []respond.CheckResult { return client(config.PolicyName).Check(ctx) },
	}
}

// Settings implements [lock.Provider].
func (p *Provider) Settings() lock.ProviderSettings {
	info := respond.Info{Name: "lock", Mode: p.Mode, Title: "IAM locks", Setting: section + ".mode", HealthName: taskResponder}
	if p.Mode == respond.Enforce {
		info.Checks = []respond.Check{{Key: section, Run: p.check}}
	}
	return lock.ProviderSettings{Info: info, Section: section, Duration: p.Duration, MaxLocks: p.MaxLocks}
}

// Owns is true for every AWS identity, so that Exempt can say why most cannot be locked.
func (p *Provider) Owns(who login.Principal) bool { return who.Type != "" }

// Exempt implements [lock.Provider].
func (p *Provider) Exempt(who login.Principal) string {
	switch {
	case who.Type == login.Root:
		return "root is never locked: no IAM policy applies to it"
	case who.Type != login.IAMUser:
		return "only IAM users are acted on: a role's sessions belong to many people"
	case !login.IsAWSAccountID(who.Account) || !userName.MatchString(who.User):
		return "the record names no valid account id and user name"
	case p.Protected.Match(who.User, cmp.Or(who.ARN, "arn:aws:iam::"+who.Account+":user/"+who.User)):
		return protected
	}
	return ""
}

// Terms implements [lock.Provider].
func (p *Provider) Terms(who login.Principal, known []netip.Prefix) lock.Terms {
	terms := lock.Terms{Profile: p.profileOf(User{who.Account, who.User}), Policy: p.PolicyName}
	if terms.Profile == SpareKnown {
		// The user's latest address comes first, so that a long allow list cannot crowd it out.
		latest := min(len(known), 1)
		terms.Spare = slices.Concat(known[:latest], p.Allow, known[latest:])
	}
	return terms
}

func userOf(r *lock.Record) User { return User{r.Account, r.Name} }

// Verify implements [lock.Provider].
func (p *Provider) Verify(ctx context.Context, r *lock.Record) error {
	return p.API(r.Policy).Verify(ctx, userOf(r))
}

// Lock implements [lock.Provider].
func (p *Provider) Lock(ctx context.Context, r *lock.Record) (note string, err error) {
	spared, err := p.API(r.Policy).Deny(ctx, userOf(r), Denial{r.Until, r.Profile, r.Spare})
	if r.Profile == SpareKnown && len(r.Spare) == 0 {
		note = "no address is spared, since none was known for the user and allow is empty"
	} else if spared < len(r.Spare) {
		note = fmt.Sprintf("the policy had room for %d of the %d addresses to spare", spared, len(r.Spare))
	}
	return note, err
}

// Unlock implements [lock.Provider].
func (p *Provider) Unlock(ctx context.Context, r *lock.Record) error {
	api := p.API(r.Policy)
	err := api.Undeny(ctx, userOf(r))
	if len(r.Undo) > 0 {
		err = errors.Join(err, api.EnableKeys(ctx, userOf(r), r.Undo))
	}
	return err
}

// PlanFollowUp queues what the settings opt in to with each lock.
func (p *Provider) PlanFollowUp(tx *store.Tx, r *lock.Record) {
	target := r.Resource()
	if p.DisableKeys {
		a := incident.Action{Kind: incident.DisableKeys, Target: target, Until: r.Until, Detail: "disable the access keys of " + target}
		r.FollowUpAction = r.LockAction.FollowWith(tx, a)
	}
	if p.RevokeSessions {
		p.addTask(tx, r.LockAction.FollowWith(tx, revokeAction(target)), incident.RevokeSessions, r.Principal(), r.Until)
	}
	if p.DeleteLoginProfile {
		detail := "delete the console password of " + target + " (an admin must set a new password)"
		a := incident.Action{Kind: incident.DeleteLoginProfile, Target: target, Detail: detail}
		p.addTask(tx, r.LockAction.FollowWith(tx, a), a.Kind, r.Principal(), r.Until)
	}
}

// FollowUp disables the user's access keys. They are listed only once, and stored
// before they are disabled, so that exactly those are enabled again.
func (p *Provider) FollowUp(ctx context.Context, job *lock.Job) error {
	api, user := p.API(job.Record.Policy), userOf(&job.Record)
	keys := job.Record.Undo
	var failure error
	if keys == nil {
		keys, failure = api.ActiveKeys(ctx, user)
	}
	if failure == nil {
		err := job.Change(ctx, func(tx *store.Tx, r *lock.Record) {
			r.Undo = append([]string{}, keys...)
			r.FollowUpAction.Start(tx)
		})
		if err != nil {
			return err
		}
		failure = api.DisableKeys(ctx, user, keys)
	}
	var done bool
	err := job.Change(ctx, func(tx *store.Tx, r *lock.Record) {
		if done = job.Lease.Record(tx, r.FollowUpAction, failure, r.Until); done {
			r.FollowUpAction = respond.ActionRef{}
		}
	})
	if err != nil || done {
		return err
	}
	return failure
}
