package simulate

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sort"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Plan says what traffic to make. The same plan makes the same traffic.
type Plan struct {
	Seed     uint64 `json:"seed"`
	Accounts int    `json:"accounts"`
	Days     int    `json:"days"`
	// Attacks is how many right passwords each kind of attacker tries in its
	// campaign, and again as quiet logins.
	Attacks int `json:"attacks"`
	Mix     `json:"-"`
}

// Attacker is one kind of attacker. All hold the right password.
type Attacker struct {
	Kind string `json:"kind"`
	// Campaign is set for a try among many that fail, and not for a single quiet login.
	Campaign bool `json:"campaign"`
}

// The kinds of attacker.
const (
	Naive    = "naive"    // from anywhere, with any browser
	Local    = "local"    // from home and mobile addresses in the victim's country
	Targeted = "targeted" // with the victim's city, provider, browser, version and language too
	Shared   = "shared"   // targeted, and on a VPN exit or carrier address that the victim has used
)

var kinds = []string{Naive, Local, Targeted, Shared}

// Login is a native event, and who is really behind it.
type Login struct {
	Time      time.Time     `json:"time"`
	App       string        `json:"app"`
	User      string        `json:"user"`
	Outcome   login.Outcome `json:"outcome,omitempty"`
	IP        netip.Addr    `json:"ip"`
	UserAgent string        `json:"user_agent"`
	Language  string        `json:"accept_language"`
	Device    string        `json:"device"`
	Country   string        `json:"country"`
	City      string        `json:"city"`
	ASN       uint32        `json:"asn"`
	Anonymous bool          `json:"anonymous"`

	// By is the zero value for the account's owner.
	By Attacker `json:"-"`
	// Pooled is set for a VPN's or a carrier's address, which strangers are given too.
	Pooled bool `json:"-"`
	// Counted is set for a right password for an account that has a history.
	Counted bool `json:"-"`
}

// SecondFactor returns the result of asking this login for a second factor.
func (l *Login) SecondFactor() login.MFA {
	if l.By == (Attacker{}) {
		return login.MFAPassed
	}
	return login.MFAFailed
}

const firstPrivateASN = 64512

func newLogin(user string, at time.Time, from line, agent, language, cookie string) Login {
	return Login{
		Time: at.Truncate(time.Millisecond), App: "shop", User: user, Outcome: login.Success, IP: from.address(),
		UserAgent: agent, Language: language, Device: cookie, Country: countries[from.country].code, City: from.city,
		ASN: uint32(firstPrivateASN + from.number()), Anonymous: from.provider == vpnProvider, Pooled: from.pooled(),
	}
}

const (
	// A campaign makes 20 tries a minute, and one in three has the right password.
	campaignPace, triesPerHit = 3 * time.Second, 3
	// campaignGap is enough for one campaign to end before the next.
	campaignGap = 3 * time.Hour
)

// Traffic makes the plan's logins up to end, in order of time. The quiet attacks
// are spread over the second half of the days, and the campaigns come last.
func (p Plan) Traffic(end time.Time) (logins []Login) {
	length := time.Duration(p.Days) * duration.Day
	w := &world{Rand: rand.New(rand.NewPCG(p.Seed, 0)), Mix: p.Mix, start: end.Add(-length), homes: map[netip.Addr]bool{}}
	var owners []*owner
	var last *owner
	for n := range p.Accounts {
		last = w.newOwner(n+1, last, end)
		owners = append(owners, last)
	}
	w.chooseForgetful(owners)
	for _, o := range owners {
		logins = append(logins, w.loginsOf(o, end)...)
	}
	at := end
	for _, kind := range slices.Backward(kinds) {
		for range p.Attacks {
			logins = append(logins, w.attack(Attacker{Kind: kind}, owners, end.Add(-time.Duration(w.Int64N(int64(length/2)))))...)
		}
		for i := range p.Attacks * triesPerHit {
			at = at.Add(-campaignPace)
			for _, l := range w.attack(Attacker{kind, true}, owners, at) {
				if i%triesPerHit != 0 {
					w.makeWrong(&l)
				}
				logins = append(logins, l)
			}
		}
		at = at.Add(-campaignGap)
	}
	slices.SortStableFunc(logins, func(a, b Login) int { return a.Time.Compare(b.Time) })
	return logins
}

// makeWrong turns an attack into a stolen name and password that do not work on this site.
func (w *world) makeWrong(l *Login) {
	l.Counted, l.Outcome = false, login.Failure
	if l.By.Kind != Shared && w.chance(0.6) {
		l.User, l.Outcome = fmt.Sprintf("leak%06d@example.net", w.IntN(1e6)), login.UnknownUser
	}
}

// attack makes one login with the right password, or none if no account has the
// history that the attacker needs.
func (w *world) attack(by Attacker, owners []*owner, at time.Time) []Login {
	for range 100 {
		victim := pick(w, owners)
		past := victim.visits[:sort.Search(len(victim.visits), func(i int) bool { return !victim.visits[i].at.Before(at) })]
		if by.Kind == Shared {
			past = slices.DeleteFunc(slices.Clone(past), func(v visit) bool { return !v.pooled() })
		}
		if len(past) == 0 {
			continue
		}
		home, copied := victim.homeAt(at), pick(w, past)
		from, agent, language := copied.line, copied.agent, countries[home.country].language
		switch by.Kind {
		case Naive:
			from = w.anyHome(w.IntN(len(countries)))
			if w.chance(0.4) {
				from.provider = vpnProvider
			}
			agent, language = w.agent(w.anyBrowser(), at), pick(w, countries).language
		case Local:
			from = w.anyHome(home.country)
			if w.chance(0.3) {
				from = w.carrierLine(home.country, w.IntN(carriers), from.city)
			}
			agent = w.agent(w.anyBrowser(), at)
		case Targeted:
			copied = past[len(past)-1]
			from = w.homeLine(home.country, home.provider, home.city)
			agent = copied.agent
			if copied.phone && w.chance(0.4) {
				from = w.carrierLine(home.country, w.IntN(carriers), home.city)
			}
		}
		l := newLogin(victim.name, at, from, agent, language, w.cookie())
		l.By, l.Counted = by, true
		return []Login{l}
	}
	return nil
}
