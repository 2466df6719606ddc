package respond

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
)

// lastTry is how a responder last did, whichever process called it.
type lastTry struct {
	LastOK time.Time `json:"last_ok,omitzero"`
	// Problem is why the last try failed, and is empty when it worked.
	Problem   string    `json:"problem,omitempty"`
	ProblemAt time.Time `json:"problem_at,omitzero"`
}

// Health is how a responder is doing.
type Health struct {
	Name string
	// Setting turns it on, and Mode is empty while it is off.
	Setting string
	Mode    Mode
	lastTry
}

func healthKey(l lane) string { return "health/" + string(l) }

// note records how a try at an action went, for [Planner.Health].
func (p *Planner) note(tx *store.Tx, ref actionRef, err error) {
	_, a := ref.find(tx)
	if _, skipped := errors.AsType[*SkipError](err); skipped || a == nil {
		return
	}
	l := laneIAM
	switch a.Kind {
	case incident.WAF:
		l = laneWAF
	case incident.Mail:
		l = laneMail
	case incident.Notify:
		l = lane("notify-" + a.Target)
	}
	last, _ := store.Get[lastTry](tx, healthKey(l))
	if err == nil {
		*last = lastTry{LastOK: tx.Now}
	} else {
		last.Problem, last.ProblemAt = err.Error(), tx.Now
	}
	store.Put(tx, healthKey(l), last, store.Options{})
}

// Health tells of every responder, also those that are not set up.
func (p *Planner) Health(ctx context.Context, db *store.DB) (all []Health, err error) {
	when := func(on bool, mode Mode) Mode {
		if on {
			return mode
		}
		return ""
	}
	lanes := []lane{laneIAM, laneWAF, laneMail, laneOperate, laneSlack, laneWebhook}
	all = []Health{
		{Name: "IAM locks", Setting: "respond.iam.mode", Mode: p.IAM.Mode},
		{Name: "AWS WAF", Setting: "respond.waf.ipv4_sets", Mode: when(len(p.WAF.Sets()) > 0, p.WAF.Mode)},
		{Name: "Mail to owners", Setting: "smtp.host", Mode: when(p.CanMail, Enforce)},
		{Name: "Mail to operators", Setting: "notify.mail.to", Mode: when(len(p.Notify.Mail.To) > 0, Enforce)},
		{Name: "Slack", Setting: "notify.slack.url", Mode: when(p.Notify.Slack.URL != "", Enforce)},
		{Name: "Webhook", Setting: "notify.webhook.url", Mode: when(p.Notify.Webhook.URL != "", Enforce)},
	}
	return all, db.View(ctx, func(tx *store.Tx) error {
		for i, l := range lanes {
			if all[i].Mode == "" {
				continue
			}
			last, _ := store.Get[lastTry](tx, healthKey(l))
			all[i].lastTry = *last
			// A block made by hand has no action through which its failure would show.
			if j, _ := store.Get[job](tx, l.key(only)); j.Tries > 0 {
				all[i].Problem = cmp.Or(last.Problem, "the last tries failed; the server's log says why")
			}
		}
		return nil
	})
}

// WAFState is how far a block has come on its way to AWS WAF.
type WAFState string

// The states of a block in WAF.
const (
	WAFOff      WAFState = "off"
	WAFObserved WAFState = "observed"
	WAFPending  WAFState = "pending"
	WAFFailing  WAFState = "failing"
	WAFNoRoom   WAFState = "no room"
	WAFListed   WAFState = "listed"
)

// WAFStates gives the state of each of the blocks, from what the last update left in the store.
func (p *Planner) WAFStates(tx *store.Tx, blocks []Block) []WAFState {
	claims := make([][]string, len(blocks))
	for i, b := range blocks {
		sets := p.WAF.IPv4Sets
		if b.Network.Addr().Is6() {
			sets = p.WAF.IPv6Sets
		}
		for _, set := range sets {
			claims[i] = append(claims[i], ledgerList(set)+"/"+b.Network.String())
		}
	}
	tx.Fetch(slices.Concat(claims...)...)
	update, scheduled := store.Get[job](tx, laneWAF.key(only))
	_, full := store.Get[bool](tx, "waf/full")
	states := make([]WAFState, len(blocks))
	for i := range blocks {
		claimed := slices.ContainsFunc(claims[i], func(key string) bool {
			_, found := store.Get[string](tx, key)
			return found
		})
		switch {
		case len(p.WAF.Sets()) == 0:
			states[i] = WAFOff
		case p.WAF.Mode != Enforce && !claimed:
			states[i] = WAFObserved
		case update.Tries > 0: // a claim comes before its write, so it proves nothing now
			states[i] = WAFFailing
		case claimed:
			states[i] = WAFListed
		case !scheduled || update.Lease != "" || !update.Due.After(tx.Now.Add(wafRest)):
			states[i] = WAFPending
		case full || len(claims[i]) == 0:
			states[i] = WAFNoRoom
		default: // someone else's entry holds it
			states[i] = WAFListed
		}
	}
	return states
}
