package notice

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/people"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	caseOwnerResponder = "case-owners"
	// dailyLetters is how many mails of each verdict one owner gets in a day. They
	// are counted apart, so that questions cannot crowd out a warning.
	dailyLetters = 3
)

var (
	errNoAddress = &respond.SkipError{Reason: "no email address is known"}
	errMailbox   = &respond.SkipError{Reason: "whoever is in that account can read its mail"}
	errDailyCap  = &respond.SkipError{Reason: "they have had " + strconv.Itoa(dailyLetters) + " such mails in a day"}
)

// Owners mails the owners of a case's accounts: a question about an unusual
// sign-in, or a warning that someone else has their password.
type Owners struct {
	Cases  *casestore.Store
	People *people.Directory
	// IdentityCenter and Mailer are nil if they are not set up.
	IdentityCenter Directory
	Mailer         Mailer
	// PortalMailer, if set, takes the mail for portal accounts when there is no Mailer.
	PortalMailer Mailer
	// Ask is notify.owners, and Wait is notify.owner_wait. Warnings need neither.
	Ask  bool
	Wait time.Duration
}

func (o *Owners) mailerFor(who *login.Principal) Mailer {
	if o.Mailer == nil && o.People.InPortal(who) {
		return o.PortalMailer
	}
	return o.Mailer
}

// reachable reports whether the account's owner has, or may have, an address that mail can be sent to.
func (o *Owners) reachable(who login.Principal) bool {
	inDirectory := who.Type == login.SSOUser && o.IdentityCenter != nil
	return o.mailerFor(&who) != nil && (inDirectory || o.People.Email(&who) != "")
}

// CanAsk reports whether the case is an open, unusual one with an owner who can be asked.
func (o *Owners) CanAsk(r *cases.Record) bool {
	return waiting(r) && r.Verdict() == cases.Unusual && slices.ContainsFunc(r.Evidence, func(e cases.Evidence) bool {
		return !e.Confirmed && !people.OpensMailbox(&e.Who) && o.reachable(e.Who)
	})
}

// AskNow asks the owners who have not answered, whether or not notify.owners is set and they have
// been asked before. The case's timeline shows the result. The error can be
// [store.ErrNotFound] or a [respond.RefusedError].
func (o *Owners) AskNow(ctx context.Context, caseID string) error {
	return o.Cases.DB.Update(ctx, func(tx *store.Tx) error {
		r := casestore.Load(tx, caseID)
		if r == nil {
			return casestore.ErrNotFound
		}
		if !o.CanAsk(r) {
			return respond.Refuse("only an open, unusual case can be asked about, and that needs smtp.host and the owner's address in people")
		}
		p := changeProgress(tx, caseID)
		p.Ask = true
		p.Requests++
		if o.Mailer != nil {
			p.need([]string{smtpAbility})
		}
		respond.Schedule(tx, caseOwnerResponder, caseID, tx.Now)
		return nil
	})
}

// ownerLetter is one mail that a case calls for.
type ownerLetter struct {
	verdict  cases.Verdict // [cases.Unusual] for a question
	accounts []login.Principal
	signIns  []people.SignIn
	// topics go into [progress.Mailed], so that the mail is sent once.
	topics []string
	to     string
	// err is why there is no address to send it to.
	err error
}

// due returns a letter for each account whose owner has not had one yet.
func due(tx *store.Tx, r *cases.Record, p *progress) (letters []*ownerLetter) {
	asking := r.Verdict() == cases.Unusual
	if !waiting(r) || (asking && !p.Ask) || (!asking && p.Started < p.Alarms) {
		return nil
	}
	for _, who := range r.Accounts() {
		own := cases.Record{Evidence: slices.DeleteFunc(slices.Clone(r.Evidence), func(e cases.Evidence) bool {
			return !cases.SameAccount(&e.Who, &who) || (asking && e.Confirmed)
		})}
		if len(own.Evidence) == 0 || countDisowned(&own) > 0 || (!asking && !own.Verdict().Compromised()) {
			continue
		}
		l := &ownerLetter{verdict: own.Verdict(), accounts: []login.Principal{who}}
		own.Evidence = slices.DeleteFunc(own.Evidence, func(e cases.Evidence) bool { return e.Verdict() != l.verdict })
		l.topics = []string{string(l.verdict) + "/" + who.Key()}
		if asking {
			// An open question covers later sign-ins too, since its page shows them. An answered one does not.
			l.topics = nil
			for _, e := range own.Evidence {
				l.topics = append(l.topics, strconv.Itoa(p.Requests)+"/"+e.ID)
			}
		}
		if slices.ContainsFunc(l.topics, func(topic string) bool { return slices.Contains(p.Mailed, topic) }) {
			continue
		}
		for _, e := range own.Evidence {
			l.signIns = append(l.signIns, people.Describe(tx, &e))
		}
		letters = append(letters, l)
	}
	return letters
}

// address finds where each letter goes, and joins those of one verdict to one person.
func (o *Owners) address(ctx context.Context, letters []*ownerLetter) (joined []*ownerLetter) {
	for _, l := range letters {
		who := &l.accounts[0]
		l.to = o.People.Email(who)
		switch {
		case !o.reachable(*who):
			l.err = errNoAddress
		case people.OpensMailbox(who) && l.verdict != cases.Exposed:
			l.err = errMailbox
		case l.to == "":
			l.to, l.err = o.IdentityCenter.Email(ctx, *who)
		}
		i := slices.IndexFunc(joined, func(other *ownerLetter) bool {
			return other.err == nil && other.to == l.to && other.verdict == l.verdict
		})
		if i < 0 || l.err != nil {
			joined = append(joined, l)
			continue
		}
		first := joined[i]
		first.accounts = append(first.accounts, l.accounts...)
		first.signIns = append(first.signIns, l.signIns...)
		first.topics = append(first.topics, l.topics...)
	}
	return joined
}

func (o *Owners) handle(ctx context.Context, lease *respond.Lease) (next respond.Next, err error) {
	var letters []*ownerLetter
	err = o.Cases.DB.View(ctx, func(tx *store.Tx) error {
		if r := casestore.Load(tx, lease.Name); r != nil {
			p, _ := store.Get[progress](tx, progressKey(r.ID))
			letters = due(tx, r, p)
		}
		return nil
	})
	if err != nil || len(letters) == 0 {
		return next, err
	}
	var retry error
	for _, l := range o.address(ctx, letters) {
		failure := l.err
		if failure == nil {
			failure = o.send(ctx, lease, l)
		}
		var done bool
		if err := lease.Update(ctx, func(tx *store.Tx) { done = recordLetter(tx, lease, l, failure) }); err != nil {
			return next, err
		}
		if !done {
			retry = cmp.Or(retry, failure)
		}
	}
	if retry != nil {
		return next, retry
	}
	return next, lease.Update(ctx, func(tx *store.Tx) { changeProgress(tx, lease.Name).FailingSince = time.Time{} })
}

func (o *Owners) send(ctx context.Context, lease *respond.Lease, l *ownerLetter) error {
	id := login.Hash(lease.Name, l.topics[0])
	var allowed bool
	var link string
	err := lease.Update(ctx, func(tx *store.Tx) {
		allowed = countLetter(tx, l, id)
		if allowed && l.verdict == cases.Unusual {
			link = people.NewLink(tx, lease.Name, l.signIns[0].ID, l.accounts)
		}
	})
	if err != nil {
		return err
	}
	if !allowed {
		return errDailyCap
	}
	letter := warningLetter(l.verdict, l.signIns)
	if l.verdict == cases.Unusual {
		letter = questionLetter(l.signIns, o.Cases.Setting().URL+link)
	}
	return o.mailerFor(&l.accounts[0]).SendLetter(ctx, id, l.to, letter)
}

// countLetter counts a letter against its owner's daily cap, once however often it is tried, and reports whether it fits.
func countLetter(tx *store.Tx, l *ownerLetter, id string) bool {
	key := "owner-letters/" + login.Hash(l.to, string(l.verdict))
	sent := store.Change[map[string]time.Time](tx, key, store.Options{Expires: tx.Now.Add(duration.Day)})
	if *sent == nil {
		*sent = map[string]time.Time{}
	}
	maps.DeleteFunc(*sent, func(_ string, at time.Time) bool { return tx.Now.Sub(at).Abs() >= duration.Day })
	if _, counted := (*sent)[id]; !counted && len(*sent) >= dailyLetters {
		return false
	}
	(*sent)[id] = tx.Now
	return true
}

// recordLetter stores the result of one try, and reports whether it was the last.
func recordLetter(tx *store.Tx, lease *respond.Lease, l *ownerLetter, failure error) (done bool) {
	r, p := casestore.Load(tx, lease.Name), changeProgress(tx, lease.Name)
	lease.RecordResult(tx, failure)
	if failure != nil && !p.WaitUntil.IsZero() { // no answer will come, so the operators are told now
		p.WaitUntil = time.Time{}
		respond.Schedule(tx, caseResponder, r.ID, tx.Now)
	}
	verb := "warn"
	if l.verdict == cases.Unusual {
		verb = "ask"
	}
	owner := " the owner of " + cases.Name(&l.accounts[0])
	done = true
	switch {
	case failure == nil:
		logToCase(tx, r, "Knockwatch "+verb+"ed"+owner+" by mail to "+l.to+".")
	case respond.IsSkip(failure):
		logToCase(tx, r, "Knockwatch did not "+verb+owner+": "+failure.Error()+".")
	case respond.IsPermanent(failure) || (!p.FailingSince.IsZero() && tx.Now.Sub(p.FailingSince) >= retryFor):
		logToCase(tx, r, "Knockwatch could not "+verb+owner+": "+failure.Error()+".")
	case p.FailingSince.IsZero():
		p.FailingSince, done = tx.Now, false
		logToCase(tx, r, "Knockwatch could not "+verb+owner+", and will try again: "+failure.Error()+".")
	default:
		done = false
	}
	if done {
		p.Mailed = append(p.Mailed, l.topics...)
	}
	return done
}
