package admin

import (
	"cmp"
	"errors"
	"net/netip"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/audit"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/store"
)

type blocksPage struct {
	*frame
	Blocks     []block.Block
	Coverage   []block.Coverage // one for each block
	Firewalls  []block.Enforcement
	Next       string
	Locks      []lockLine
	MoreLocks  bool
	Allowances []block.Allowance
	Allow      login.Networks
	// Usual is how long a block lasts unless the form says otherwise.
	Usual time.Duration
}

type lockLine struct {
	accountStatus
	Reason, IncidentID string
}

func (q *request) blocks() (err error) {
	p := blocksPage{frame: q.frame("blocks"), Allow: q.Blocks.Allow, Usual: q.Blocks.Duration}
	if p.Blocks, p.Next, err = q.Blocks.Page(q.ctx, q.field("cursor"), pageRows); err != nil {
		return err
	}
	block.NewestFirst(p.Blocks)
	locks, locksErr := q.Locks.All(q.ctx)
	accounts, accountsErr := q.Engine.AccountLocks(q.ctx, pageRows)
	for _, l := range locks {
		h := accountStatus{frame: p.frame, Resource: l.Resource(), AWSAccount: l.Account, Locked: true, Until: l.Until}
		reason := capital(string(l.State))
		if l.Principal().Type == login.IAMUser {
			reason = "IAM policy " + l.Profile + ", " + string(l.State)
		}
		p.Locks = append(p.Locks, lockLine{h, reason, l.IncidentID})
	}
	for _, l := range accounts {
		h := accountStatus{frame: p.frame, Resource: new(login.Principal{App: l.App, User: l.User}).Resource(), Locked: true, Until: l.Until}
		p.Locks = append(p.Locks, lockLine{h, capital(l.Reason), l.IncidentID})
	}
	p.MoreLocks = len(accounts) == pageRows
	err = q.DB.View(q.ctx, func(tx *store.Tx) error {
		for _, b := range p.Blocks {
			p.Coverage = append(p.Coverage, q.Blocks.Coverage(tx, b))
		}
		p.Firewalls = q.Blocks.Enforcement(tx, p.Blocks)
		p.Allowances = block.Allowances(tx)
		return nil
	})
	if err := errors.Join(locksErr, accountsErr, err); err != nil {
		return err
	}
	return q.show("blocks", p)
}

// blockLabel is a block's badge. Only an enforced block is green. Earlier releases did not record the level.
func blockLabel(level incident.Enforcement) label {
	switch level {
	case incident.Enforced:
		return label{"Blocked", "good"}
	case incident.PartlyEnforced:
		return label{"Partly enforced", "warn"}
	case incident.NotEnforced:
		return label{"Listed, not enforced", "warn"}
	default:
		return label{"Listed", "plain"}
	}
}

// duration reads the form's duration. Zero means the configured one.
func (q *request) duration() (time.Duration, error) {
	d, err := duration.Parse(cmp.Or(q.field("duration"), "0s"))
	if err != nil {
		return 0, refuse(err)
	}
	return d, nil
}

// changeNetwork applies fn to the form's address. The message on success is the address followed by done.
func (q *request) changeNetwork(action, detail, done string, fn func(*store.Tx, netip.Prefix) error) error {
	network, err := block.ParseTarget(q.field("ip"))
	if err != nil {
		return refuse(err)
	}
	name := login.FormatNetwork(network)
	return q.change(q.entry(action, name, detail), name+" "+done, func(tx *store.Tx) error { return fn(tx, network) })
}

func (q *request) block() error {
	d, err := q.duration()
	if err != nil {
		return err
	}
	length := "for " + duration.Format(cmp.Or(d, q.Blocks.Duration))
	detail := strings.TrimSuffix(length+": "+q.field("reason"), ": ")
	network, err := block.ParseTarget(q.field("ip"))
	if err != nil {
		return refuse(err)
	}
	name := login.FormatNetwork(network)
	coverage, err := store.Do(q.ctx, q.DB, func(tx *store.Tx) (block.Coverage, error) {
		audit.Record(tx, q.entry("block", name, detail))
		b, err := q.Blocks.Add(tx, network, d, q.field("reason"))
		return q.Blocks.Coverage(tx, b), err
	})
	if err != nil {
		return err
	}
	done := name + " is blocked " + length + ", " + coverage.Text
	// The gate also checks sign-ins to the dashboard, and makes no exception to a manual block.
	if network.Contains(q.Portal.Client(q.r)) {
		done += ". That includes your own address: lift the block before you sign out, or you will need knockwatch unblock"
	}
	return q.finish(blockLabel(coverage.Level).Tone, done)
}

func (q *request) unblock() error {
	done := "is no longer blocked"
	err := q.DB.View(q.ctx, func(tx *store.Tx) error {
		network, err := block.ParseTarget(q.field("ip"))
		if err != nil {
			return refuse(err)
		}
		if remaining := q.Blocks.Remaining(tx, network); remaining != "" {
			done = "has no block of its own now" + remaining
		}
		return nil
	})
	if err != nil {
		return err
	}
	return q.changeNetwork("unblock", "", done, func(tx *store.Tx, network netip.Prefix) error {
		_, err := q.Blocks.Lift(tx, network)
		return err
	})
}

func (q *request) allow() error {
	return q.changeNetwork("allow", q.field("reason"), "is allowed, and will not be blocked", func(tx *store.Tx, network netip.Prefix) error {
		return q.Blocks.AddAllowance(tx, block.Allowance{Network: network, Reason: q.field("reason"), By: q.visitor.Email})
	})
}

func (q *request) disallow() error {
	return q.changeNetwork("disallow", "", "can be blocked again", q.Blocks.WithdrawAllowance)
}

// principal reads the form's account.
func (q *request) principal() (login.Principal, error) {
	kind, name, _ := strings.Cut(resourceName(q.r.FormValue("name")), "/")
	switch aws := q.field("aws_account"); {
	case kind == "" || name == "":
		return login.Principal{}, account.Refusal("name the account like shop/alice or iamuser/alice")
	case kind == string(login.IAMUser) && !login.IsAWSAccountID(aws):
		return login.Principal{}, account.Refusal("an IAM user needs its twelve-digit AWS account id")
	case kind == string(login.IAMUser):
		return login.IAMPrincipal(aws, name), nil
	case kind == string(login.Root) || kind == string(login.RoleUser) || kind == string(login.SSOUser):
		return login.Principal{}, account.Refusal("of AWS's identities, only IAM users can be locked")
	default:
		return login.Principal{App: kind, User: name}, nil
	}
}

func (q *request) lock() error {
	who, err := q.principal()
	if err != nil {
		return err
	}
	d, err := q.duration()
	if err != nil {
		return err
	}
	done, usual := "is locked, except on its known devices,", q.GateLockDuration
	provider, hasProvider := q.Locks.Settings(who)
	if hasProvider {
		done, usual = "is being locked", provider.Duration
	}
	length := "for " + duration.Format(cmp.Or(d, usual))
	return q.change(q.entry("lock", who.Resource(), length), who.Resource()+" "+done+" "+length, func(tx *store.Tx) (err error) {
		if hasProvider {
			_, err = q.Locks.Add(tx, who, d)
		} else {
			_, err = q.Engine.LockAccount(tx, who, d)
		}
		return err
	})
}

func (q *request) unlock() error {
	who, err := q.principal()
	if err != nil {
		return err
	}
	if _, hasProvider := q.Locks.Settings(who); hasProvider {
		return q.change(q.entry("unlock", who.Resource(), who.Account), who.Resource()+" is being unlocked", func(tx *store.Tx) error {
			_, err := q.Locks.Lift(tx, who)
			return err
		})
	}
	if _, err := q.Engine.LiftAccountLock(q.ctx, who); err != nil {
		return err
	}
	q.record("unlock", who.Resource(), "")
	return q.finish("good", who.Resource()+" is unlocked")
}
