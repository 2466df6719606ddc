package simulate_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/simulate"
)

// town is a second traffic generator, which shares no code with the first and
// differs from it on purpose. It goes day by day; one provider serves both homes
// and phones; a phone keeps its carrier's address for the day, out of a pool so
// large that two accounts seldom meet; some homes have IPv6; VPN users have a
// favourite exit; and a browser that forgets sends no device id at all.
type town struct {
	*rand.Rand
	people []*person
	logins []simulate.Login
}

type person struct {
	name, language   string
	provider, mobile uint32
	home             netip.Addr
	vpn              int // the favourite exit, or 0
	away             int // days of a trip still to come
	activity         float64
	clients          []client
	past             []simulate.Login
}

type client struct{ agent, cookie string }

const (
	laptop  = "Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:%[1]d.0) Gecko/20100101 Firefox/%[1]d.0"
	macbook = "Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/%d.0.0.0 Safari/537.36"
	pixel   = "Mozilla/5.0 (Linux; Android 14; Pixel 8) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/%d.0.0.0 Mobile Safari/537.36"

	bothKinds, vpnASN, abroadASN = 100, 300, 400
)

// address returns one of a provider's addresses, which are spread over many blocks.
func (t *town) address(provider uint32, blocks int) netip.Addr {
	return netip.AddrFrom4([4]byte{byte(20 + provider/100*10 + provider%100), byte(t.IntN(blocks)), byte(t.IntN(256)), byte(t.IntN(256))})
}

func (t *town) homeAddress(p *person) netip.Addr {
	if p.provider == 102 {
		return netip.MustParseAddr(fmt.Sprintf("2001:db8:%x:%x::1", t.IntN(1<<16), t.IntN(1<<16)))
	}
	return t.address(p.provider, 40).Next()
}

func townTraffic(seed uint64, accounts, days, attacks int) []simulate.Login {
	t := &town{Rand: rand.New(rand.NewPCG(seed, 2))}
	for i := range accounts {
		p := &person{
			name: fmt.Sprint("p", i), language: []string{"nb-NO", "nb-NO", "en-GB"}[t.IntN(3)], activity: 0.15 + 0.8*t.Float64(),
			provider: 100 + t.Uint32N(5), mobile: []uint32{bothKinds, 200, 201}[t.IntN(3)],
		}
		p.home = t.homeAddress(p)
		if i%12 == 5 {
			p.vpn = 1 + t.IntN(30)
		}
		for range 1 + t.IntN(3) {
			p.clients = append(p.clients, client{[]string{laptop, macbook, pixel, pixel}[t.IntN(4)], fmt.Sprint(t.Uint64())})
		}
		t.people = append(t.people, p)
	}
	// Exactly one in ten, so that a small town is not the luck of the draw.
	n := 0
	for _, p := range t.people {
		for i := range p.clients {
			n++
			if n%10 == 0 {
				p.clients[i].cookie = ""
			}
		}
	}
	for d := range days {
		morning := end.Add(time.Duration(d-days) * day)
		if d >= days/3 {
			t.attack(morning, attacks/(days-days/3)+1)
		}
		for _, p := range t.people {
			t.spend(p, d, morning)
		}
	}
	slices.SortStableFunc(t.logins, func(a, b simulate.Login) int { return a.Time.Compare(b.Time) })
	return t.logins
}

func (t *town) spend(p *person, d int, morning time.Time) {
	if t.IntN(40) == 0 {
		p.home = t.homeAddress(p)
	}
	p.away = max(p.away-1, 0)
	if t.IntN(150) == 0 {
		p.away = 2 + t.IntN(6)
	}
	carrier := t.address(p.mobile, 1).As4()
	carrier[1] = 200
	at := morning.Add(7 * time.Hour)
	for chance := p.activity; t.Float64() < chance; chance /= 2 {
		at = at.Add(time.Duration(60+t.IntN(3*3600)) * time.Second)
		g := p.clients[t.IntN(len(p.clients))]
		l := simulate.Login{
			Time: at, App: "bank", User: p.name, Outcome: login.Success, IP: p.home, UserAgent: fmt.Sprintf(g.agent, 130+d/21),
			Language: p.language, Device: g.cookie, Country: "NO", City: "Oslo", ASN: p.provider,
		}
		switch {
		case p.away > 0:
			l.IP, l.Country, l.City, l.ASN = t.address(abroadASN, 200), "ES", "Madrid", abroadASN
		case p.vpn > 0 && t.IntN(3) == 0:
			exit := []int{p.vpn, 1 + t.IntN(30)}[t.IntN(2)]
			l.IP, l.Country, l.City, l.ASN, l.Anonymous = netip.AddrFrom4([4]byte{185, 9, 0, byte(exit)}), "SE", "Stockholm", vpnASN, true
		case g.agent == pixel && t.IntN(3) == 0:
			l.IP, l.ASN = netip.AddrFrom4(carrier), p.mobile
		}
		l.Pooled = l.IP != p.home && p.away == 0
		if t.IntN(10) == 0 {
			mistype := l
			mistype.Time, mistype.Outcome = at.Add(-9*time.Second), login.Failure
			t.logins = append(t.logins, mistype)
		}
		l.Counted = len(p.past) > 0
		t.logins, p.past = append(t.logins, l), append(p.past, l)
	}
}

// attack makes n quiet logins of each kind in the night.
func (t *town) attack(night time.Time, n int) {
	for _, kind := range []string{simulate.Naive, simulate.Local, simulate.Targeted, simulate.Shared} {
		for range n {
			victim := t.people[t.IntN(len(t.people))]
			past := slices.DeleteFunc(slices.Clone(victim.past), func(l simulate.Login) bool {
				return (kind == simulate.Shared && !l.Pooled) || l.ASN == abroadASN
			})
			if len(past) == 0 {
				continue
			}
			// The latest, since that is the hardest to tell from a new home.
			l := past[len(past)-1]
			switch kind {
			case simulate.Naive:
				l.IP, l.Country, l.City, l.ASN, l.Language = t.address(500, 200), "BR", "Recife", 500, "en-US"
			case simulate.Local:
				l.IP, l.Country, l.City, l.ASN, l.Anonymous = t.address(103, 40), "NO", "Bergen", 103, false
			case simulate.Targeted:
				l.IP, l.Country, l.City, l.ASN, l.Anonymous = t.homeAddress(victim), "NO", "Oslo", victim.provider, false
			}
			l.Time, l.By, l.Counted = night.Add(time.Duration(t.IntN(6*3600))*time.Second), simulate.Attacker{Kind: kind}, true
			l.Device = []string{"", fmt.Sprint(t.Uint64())}[t.IntN(2)]
			t.logins = append(t.logins, l)
		}
	}
}
