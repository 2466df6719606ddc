package engine_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

const stuffing = "stuffing_campaign"

// shop makes the logins of an application with 500 customers.
type shop struct {
	*rand.Rand
	events []login.Event
}

func newShop(seed uint64) *shop { return &shop{Rand: rand.New(rand.NewPCG(seed, 0))} }

func (p *shop) anywhere() string {
	return netip.AddrFrom4([4]byte{byte(20 + p.IntN(60)), byte(p.IntN(256)), byte(p.IntN(256)), byte(p.IntN(256))}).String()
}

func shopLogin(user string, outcome login.Outcome, ip, device string, after time.Duration) login.Event {
	return event(login.Native, login.Principal{App: "shop", User: user}, outcome, ip, after, func(e *login.Event) { e.Device = device })
}

// owners sign in every gap on average. Three in ten are away from home, one in ten
// keeps no cookie, and mistypes is the chance that a try is wrong.
func (p *shop) owners(from, to, gap time.Duration, mistypes float64) *shop {
	for at := from; at < to; at += time.Duration(p.ExpFloat64() * float64(gap)) {
		n := p.IntN(500)
		e := shopLogin(fmt.Sprint("u", n), login.Success, fmt.Sprintf("100.1.%d.%d", n/256, n%256), fmt.Sprint("d", n), at)
		if p.IntN(10) < 3 {
			e.IP = netip.MustParseAddr(p.anywhere())
		}
		if n%10 == 0 {
			e.Device = fmt.Sprint(p.Uint64())
		}
		for i := 1; i <= 4 && p.Float64() < mistypes; i++ {
			mistype := e
			mistype.Time, mistype.Outcome = e.Time.Add(-time.Duration(i)*15*s), login.Failure
			if p.IntN(10) == 0 {
				mistype.User, mistype.Outcome = "x"+e.User, login.UnknownUser
			}
			p.events = append(p.events, mistype)
		}
		e.MFA = login.MFAPassed
		p.events = append(p.events, e)
	}
	return p
}

// botnet makes 20 tries a minute, each from a fresh address. unknown is the share of names that do not exist.
func (p *shop) botnet(from, to time.Duration, unknown float64) *shop {
	for at := from; at < to; at += 3 * s {
		e := shopLogin(fmt.Sprint("u", p.IntN(500)), login.Failure, p.anywhere(), "", at)
		if p.Float64() < unknown {
			e.User, e.Outcome = fmt.Sprint("leak", p.Uint64()), login.UnknownUser
		}
		p.events = append(p.events, e)
	}
	return p
}

func (p *shop) hit(user string, at time.Duration) *shop {
	p.events = append(p.events, shopLogin(user, login.Success, p.anywhere(), "bot", at))
	return p
}

func (r *rig) campaigns() []incident.Incident {
	return slices.DeleteFunc(r.incidents(), func(inc incident.Incident) bool { return inc.Rule != stuffing })
}

// assess asks the gate at the event's own time.
func (r *rig) assess(e login.Event) login.Event {
	r.t.Helper()
	r.now = e.Time
	attempt, err := r.Assess(r.t.Context(), risk.Request{Event: &e})
	if err != nil {
		r.t.Fatal(err)
	}
	return attempt
}

// enter is a whole login through the gate. A second factor is reported in a separate call.
func (r *rig) enter(e login.Event) *login.Decision {
	r.t.Helper()
	attempt := r.assess(e)
	_, err := r.Conclude(r.t.Context(), attempt.ID, e.Outcome, "")
	if err == nil && e.MFA != "" && attempt.Decision.Action == login.AskMFA {
		_, err = r.Conclude(r.t.Context(), attempt.ID, e.Outcome, e.MFA)
	}
	if err != nil {
		r.t.Fatal(err)
	}
	return attempt.Decision
}

func (r *rig) enterAll(p *shop) {
	slices.SortStableFunc(p.events, func(a, b login.Event) int { return a.Time.Compare(b.Time) })
	for _, e := range p.events {
		r.enter(e)
	}
	p.events = nil
}

func TestACampaignIsOneIncidentWithinFifteenMinutes(t *testing.T) {
	for seed, c := range []struct {
		history, length time.Duration
		unknown         float64
	}{{0, h, 0.7}, {day, 20 * m, 0}, {day, 20 * m, 1}, {3 * h, 8 * h, 0.5}} {
		r := newRig(t, nil)
		r.replay(numbered(newShop(uint64(seed)).owners(-c.history, c.length+2*h, m, 0.1).botnet(0, c.length, c.unknown).events))
		found := r.campaigns()
		if len(found) != 1 {
			t.Fatalf("%+v: %s", c, r.found(stuffing))
		}
		until, err := r.CampaignUntil(t.Context(), found[0].ID)
		raised, outlasts, extra := found[0].CreatedAt.Sub(start), until.Sub(start)-c.length, found[0].Count-int(c.length/(3*s))
		if err != nil || raised < 0 || raised > 5*m || outlasts < 0 || outlasts > 30*m || extra < 0 || extra > 15 {
			t.Errorf("%+v: raised after %s, over %s after its last try, %d tries too many, %v", c, raised, outlasts, extra, err)
		}
		if others := r.found("ip_failures", "password_spray"); others != "" {
			t.Errorf("%+v: an address rule could have found it: %s", c, others)
		}
	}
}

func TestHonestTrafficIsNotACampaign(t *testing.T) {
	t.Parallel()
	for name, p := range map[string]*shop{
		"sixty quiet days":              newShop(1).owners(0, 60*day, 10*m, 0.1),
		"a tenfold rush":                newShop(2).owners(-2*day, 0, m, 0.1).owners(0, 3*h, 6*s, 0.1),
		"a new install":                 newShop(3).owners(0, day, m, 0.1),
		"a new install in a rush":       newShop(4).owners(0, 3*h, 6*s, 0.1),
		"everyone mistypes after reset": newShop(5).owners(-2*day, 0, m, 0.1).owners(0, 2*h, 3*s, 0.8),
		"the same on a new install":     newShop(6).owners(0, 2*h, 6*s, 0.8),
	} {
		for _, kind := range []login.Kind{login.Native, login.Log} {
			r, events := newRig(t, nil), numbered(p.events)
			r.KnownFor = 30 * day
			for i := range events {
				e := &events[i]
				if kind == login.Log {
					e.Kind, e.Device, e.MFA = kind, "", ""
				}
			}
			r.replay(events)
			if r.found(stuffing) != "" {
				t.Errorf("%s, as %s events: %s", name, kind, r.found(stuffing))
			}
		}
	}
}

func TestACampaignInALogIsFoundButNotSshdsWeather(t *testing.T) {
	for name, want := range map[string]string{"wiki": stuffing + " wiki/* 200", "sshd": ""} {
		r, events := newRig(t, nil), numbered(newShop(1).botnet(0, 10*m, 0.5).events)
		for i := range events {
			app(name)(&events[i])
		}
		r.replay(events)
		if r.found(stuffing) != want {
			t.Errorf("%s: %q", name, r.found(stuffing))
		}
	}
}

func TestACampaignTightensTheGateUntilItEnds(t *testing.T) {
	r, p := newRig(t, nil), newShop(1)
	newcomer := func(at time.Duration) login.Action {
		return r.assess(shopLogin("newcomer", login.Success, home, "new", at)).Decision.Action
	}
	r.enterAll(p.owners(-h, 10*m, m, 0.1).botnet(0, 10*m, 0.5))
	if during, after := newcomer(11*m), newcomer(30*m); during != login.AskMFA || after != login.Allow {
		t.Errorf("%s during it, %s after", during, after)
	}
	r.enterAll(p.botnet(h, h+5*m, 0.5))
	if len(r.campaigns()) != 2 {
		t.Fatalf("a second wave: %s", r.found(stuffing))
	}
	latest := slices.MaxFunc(r.campaigns(), func(a, b incident.Incident) int { return cmp.Compare(a.ID, b.ID) })
	r.must(r.DB.Update(t.Context(), func(tx *store.Tx) error {
		inc := tx.Incident(latest.ID)
		inc.Status = incident.FalsePositive
		tx.PutIncident(inc)
		return nil
	}))
	r.enterAll(p.botnet(h+5*m, h+30*m, 0.5))
	if len(r.campaigns()) != 2 || newcomer(h+30*m) != login.Allow {
		t.Errorf("after it was called a false positive: %s", r.found(stuffing))
	}
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func TestACampaignListsAndResetsTheAccountsWhosePasswordWasRight(t *testing.T) {
	r, p := newRig(t, nil), newShop(1)
	for _, name := range []string{"before", "twice", "late", "traveller"} {
		r.enter(shopLogin(name, login.Success, home, name, -day))
	}
	traveller := shopLogin("traveller", login.Success, away, "new phone", 6*m)
	traveller.MFA = login.MFAPassed
	p.events = append(p.events, traveller, shopLogin("typo", login.UnknownUser, third, "", -11*m))
	r.enterAll(p.hit("before", -10*m).hit("twice", -9*m).hit("unused", -s).hit("twice", 30*s).hit("late", 5*m).botnet(0, 10*m, 0.5))

	id := r.campaigns()[0].ID
	accounts, err := r.CampaignAccounts(t.Context(), id, "", 0)
	r.must(err)
	var listed []string
	for _, a := range accounts {
		listed = append(listed, fmt.Sprint(a.User, " ", len(a.Logins), " ", a.GotIn()))
	}
	if want := []string{"unused 1 true", "twice 1 false", "late 1 false"}; !slices.Equal(listed, want) {
		t.Errorf("listed %q, want %q", listed, want)
	}
	for _, c := range []struct {
		user string
		want bool
	}{{"unused", true}, {"unused", false}, {"twice", true}, {"before", false}, {"traveller", false}} {
		got, err := store.Do(t.Context(), r.DB, func(tx *store.Tx) (bool, error) {
			return r.ResetCampaignAccount(tx, id, login.Principal{App: "shop", User: c.user}), nil
		})
		if err != nil || got != c.want {
			t.Errorf("the reset of %s: %t, %v", c.user, got, err)
		}
	}
	bot, owner := shopLogin("unused", login.Success, third, "bot", 2*h), shopLogin("twice", login.Success, home, "twice", 2*h)
	owner.MFA = login.MFAPassed
	got := []login.Action{r.enter(bot).Action, r.enter(bot).Action, r.enter(owner).Action, r.enter(owner).Action}
	if want := []login.Action{login.AskMFA, login.AskMFA, login.AskMFA, login.Allow}; !slices.Equal(got, want) {
		t.Errorf("after the reset the bot twice, and an owner twice: %s, want %s", got, want)
	}
}

func TestAFailedOrUnverifiedLoginTeachesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		outcome         login.Outcome
		mfa             login.MFA
		locked, teaches bool
	}{
		"wrong password": {outcome: login.Failure, mfa: login.MFAPassed}, "no outcome": {outcome: login.Unknown},
		"no second factor": {outcome: login.Success}, "a failed one": {outcome: login.Success, mfa: login.MFAFailed},
		"denied":   {outcome: login.Success, mfa: login.MFAPassed, locked: true},
		"verified": {outcome: login.Success, mfa: login.MFAPassed, teaches: true},
	} {
		for _, asks := range []bool{true, false} {
			r := newRig(t, nil)
			r.enter(shopLogin("alice", login.Success, home, "laptop", 0))
			intruder := func(at time.Duration) login.Event {
				e := shopLogin("alice", c.outcome, away, "intruder", at)
				e.MFA, e.Browser = c.mfa, "firefox"
				return e
			}
			before := r.assess(intruder(h)).Decision
			for i := range 5 {
				e := intruder(time.Duration(i+1) * day)
				r.now = e.Time
				if c.locked {
					_, err := store.Do(t.Context(), r.DB, func(tx *store.Tx) (engine.AccountLock, error) { return r.LockAccount(tx, e.Principal, 0) })
					r.must(err)
				}
				if asks {
					_, err := r.Conclude(t.Context(), r.assess(e).ID, e.Outcome, e.MFA)
					r.must(err)
				} else {
					e.ID = login.Hash(fmt.Sprint(i))
					r.live(e)
				}
			}
			if after := r.assess(intruder(7 * day)).Decision; reflect.DeepEqual(before, after) == c.teaches {
				t.Errorf("%s, asking the gate %t: %+v became %+v", name, asks, before, after)
			}
		}
	}
}
