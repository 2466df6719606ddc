package admin

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/web/page"
)

// shownSignIns is how many of a case's sign-ins are compared with the owner's habits.
const shownSignIns = 4

type casePage struct {
	*frame
	Case cases.Case
	Open bool
	// CanAsk is set if an owner can be asked by email.
	CanAsk bool
	// Successor is the case that a merged one is now part of.
	Successor *cases.Record
	Steps     []step
	SignIns   []signIn
	// MoreSignIns is how many are only in the timeline.
	MoreSignIns int
	// Attempt is the one behind a case that has incidents as its only evidence.
	Attempt   *login.Event
	Incidents []incident.Incident
	// Campaign is the id of the incident that lists a campaign's accounts.
	Campaign string
}

func (q *request) casePage() error {
	p := casePage{frame: q.frame("cases")}
	var r *cases.Record
	err := q.DB.View(q.ctx, func(tx *store.Tx) error {
		r = casestore.Load(tx, login.Text(q.r.PathValue("id")))
		if r == nil {
			return casestore.ErrNotFound
		}
		if r.MergedInto != "" {
			p.Successor = casestore.Current(tx, r)
		}
		p.Case = q.Cases.Describe(tx, r)
		for _, id := range p.Case.Incidents {
			if inc := tx.Incident(id); inc != nil {
				p.Incidents = append(p.Incidents, *inc)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	p.Open = r.Open() && r.Withdrawn == ""
	p.CanAsk = q.Owners.CanAsk(r)
	p.SignIns, p.MoreSignIns = signIns(r)
	if err := q.addIncidentEvidence(&p, r.Worst()); err != nil {
		return err
	}
	for _, next := range p.Case.NextSteps {
		if r.Withdrawn != "" || (next.Button == cases.CloseCase && !p.Open) {
			continue
		}
		s, err := q.step(p.frame, r, next)
		if err != nil {
			return err
		}
		p.Steps = append(p.Steps, s)
	}
	return q.show("case", p)
}

func (q *request) addIncidentEvidence(p *casePage, worst *cases.Evidence) error {
	i := slices.IndexFunc(p.Incidents, func(inc incident.Incident) bool { return inc.ID == worst.ID })
	if i < 0 {
		return nil
	}
	inc := &p.Incidents[i]
	if inc.Rule == campaignRule {
		p.Campaign = inc.ID
		return nil
	}
	if len(p.SignIns) > 0 || inc.Meta.AttemptID == "" {
		return nil
	}
	e, err := q.DB.Attempt(q.ctx, inc.Meta.AttemptID)
	if errors.Is(err, store.ErrNotFound) { // pruned
		return nil
	}
	p.Attempt = &e
	return err
}

// step is a next step as the page offers it. Its Button is empty unless pressing it would work.
type step struct {
	cases.Step
	// Done says what has been done about the step already.
	Done    string
	Account accountStatus
}

// AccountKey names the step's account in a form.
func (s step) AccountKey() string { return s.Who.Key() }

func (q *request) step(f *frame, r *cases.Record, next cases.Step) (s step, err error) {
	s.Step = next
	works := true
	switch next.Button {
	case cases.BlockAddress:
		works, err = q.prepareBlock(f, &s)
	case cases.LockAccount:
		works, err = q.prepareLock(f, &s)
	case cases.ResetPassword:
		works, err = q.prepareReset(&s)
	case cases.AskOwner:
		unanswered := func(e cases.Evidence) bool { return cases.SameAccount(&e.Who, &next.Who) && !e.Confirmed }
		works = slices.ContainsFunc(r.Evidence, unanswered)
		if !works {
			s.Done = "They said that it was them"
		}
	case cases.CloseCase:
	}
	if !works || !f.Admin {
		s.Button = ""
	}
	return s, err
}

// wouldWork tries a change without storing it, and reports whether it was accepted.
func (q *request) wouldWork(change func(*store.Tx) error) (bool, error) {
	err := q.DB.View(q.ctx, change)
	if _, refused := errors.AsType[*respond.RefusedError](err); refused {
		return false, nil
	}
	return err == nil, err
}

func (q *request) prepareBlock(f *frame, s *step) (works bool, err error) {
	c, err := q.client(f, s.Client)
	if err != nil {
		return false, err
	}
	// An automatic block can spare known devices or hold only at the gate, so a manual one still adds something.
	if c.Block != nil && c.Block.Manual {
		s.Done, s.Command = "On the block list", ""
		if s.NeedsFirewall && c.Coverage.Level != incident.Enforced {
			s.Done = blockLabel(incident.NotEnforced).Text
		}
		return false, nil
	}
	network, err := block.ParseTarget(s.Client)
	if err != nil {
		return false, err
	}
	return q.wouldWork(func(tx *store.Tx) error {
		_, err := q.Blocks.Add(tx, network, 0, "")
		return err
	})
}

func (q *request) prepareLock(f *frame, s *step) (works bool, err error) {
	s.Account, err = q.accountStatus(f, &login.Event{Principal: s.Who})
	if s.Account.Locked {
		s.Done = "Knockwatch's lock: " + string(s.Account.State)
	}
	if err != nil || s.Account.Locked || !s.Account.Lockable {
		return false, err
	}
	return q.wouldWork(func(tx *store.Tx) error {
		_, err := q.Locks.Add(tx, s.Who, 0)
		return err
	})
}

func (q *request) prepareReset(s *step) (works bool, err error) {
	user, err := q.Accounts.Find(q.ctx, s.Who.User)
	switch {
	case err != nil:
		return false, err
	case user == nil:
		s.Done = "The account does not exist"
	case user.Disabled:
		s.Done = "The account is disabled"
	case user.MustReset:
		s.Done = "The old password no longer works"
	default:
		return true, nil
	}
	s.Command = ""
	return false, nil
}

func (q *request) askOwners() error {
	id := login.Text(q.r.PathValue("id"))
	if err := q.Owners.AskNow(q.ctx, id); err != nil {
		return err
	}
	q.record("ask owner", id, "")
	return q.finish("good", "the owner is being asked by email, and the timeline will show the result")
}

// recordAnswer stores what the owner told an operator about the sign-ins of one account.
func (q *request) recordAnswer() error {
	c, err := q.Cases.Get(q.ctx, login.Text(q.r.PathValue("id")))
	if err != nil {
		return err
	}
	i := slices.IndexFunc(c.Evidence, func(e cases.Evidence) bool { return e.Who.Key() == q.field("account") })
	if i < 0 {
		return account.Refusal("that account is not part of this case; load the page again")
	}
	who := c.Evidence[i].Who
	decide, said := q.Cases.Confirm, "it was them"
	switch q.field("answer") {
	case "yes":
	case "no":
		decide, said = q.Cases.Disown, "it was not them"
	default:
		return account.Refusal("the answer must be yes or no")
	}
	after, err := decide(q.ctx, c.ID, []login.Principal{who})
	if err != nil {
		return err
	}
	q.record("record answer", c.ID, who.Resource()+": "+said)
	switch {
	case after.Verdict.Compromised():
		return q.finish("warn", "recorded that "+said+". The verdict is "+string(after.Verdict)+"; follow the steps below")
	case after.Status == incident.Resolved:
		return q.finish("good", "recorded that "+said+". The case is resolved")
	default:
		return q.finish("good", "recorded that "+said)
	}
}

// signIn is one sign-in of a case, beside the habits of its account.
type signIn struct {
	*cases.SignIn
	Who    *login.Principal
	Habits []habit
}

// habit is one row of the comparison.
type habit struct {
	Name  string
	Usual []string
	Now   string
	New   bool
	// URL is the page about Now, if there is one.
	URL string
}

// signIns returns the most serious sign-ins of a case, and how many more it has.
func signIns(r *cases.Record) (shown []signIn, more int) {
	evidence := slices.DeleteFunc(slices.Clone(r.Evidence), func(e cases.Evidence) bool { return e.SignIn == nil })
	slices.SortStableFunc(evidence, func(a, b cases.Evidence) int { return b.Verdict().Rank() - a.Verdict().Rank() })
	for _, e := range evidence[:min(len(evidence), shownSignIns)] {
		shown = append(shown, signIn{e.SignIn, &e.Who, compareHabits(e.SignIn)})
	}
	return shown, len(evidence) - len(shown)
}

func compareHabits(s *cases.SignIn) []habit {
	address := habit{Name: "Address", Usual: s.Usual.Addresses, New: s.New.Address}
	if s.IP.IsValid() {
		address.Now = s.IP.String()
		address.URL = pageOf("ip/" + address.Now)
	}
	network := s.Place.Network
	if s.Place.ASN != 0 {
		network = strings.TrimSpace(fmt.Sprintf("AS%d %s", s.Place.ASN, network))
	}
	if s.Place.Relay {
		network = cmp.Or(network, "A network") + " (privacy relay)"
	} else if s.Place.Anonymized() {
		network = cmp.Or(network, "A network") + " (VPN or hosting)"
	}
	rows := []habit{
		address,
		{Name: "Network", Usual: s.Usual.Networks, Now: network, New: s.New.Network},
		{Name: "Country", Usual: mapped(s.Usual.Countries, page.Country), Now: page.Country(s.Place.Country), New: s.New.Country},
		{
			Name: "Browser", Usual: mapped(s.Usual.Browsers, browserName), Now: browserName(s.Browser),
			New: s.Browser != "" && len(s.Usual.Browsers) > 0 && s.New.Device == cases.DifferentDevice,
		},
		{Name: "Key", Usual: s.Usual.Keys, Now: s.Credential, New: s.New.Key},
	}
	if key := &rows[len(rows)-1]; key.Now == "" && len(key.Usual) > 0 && s.Method == login.Password {
		key.Now = "None: a password was used"
	}
	return slices.DeleteFunc(rows, func(h habit) bool { return h.Now == "" && len(h.Usual) == 0 })
}

// browserName turns "windows|chrome" into "Chrome on Windows".
func browserName(summary string) string {
	if summary == "" {
		return ""
	}
	system, browser, _ := strings.Cut(summary, "|")
	return cmp.Or(page.Device(login.Agent{System: system, Browser: browser}), "An unrecognized program")
}

func mapped(values []string, fn func(string) string) []string {
	results := make([]string, len(values))
	for i, value := range values {
		results[i] = fn(value)
	}
	return results
}
