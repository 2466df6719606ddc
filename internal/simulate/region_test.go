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

// region is a third traffic generator. Its settings are the things that make a
// shared address look like a home's, or a home's like a shared one.
type region struct {
	pool     int     // the addresses of one carrier
	sticky   float64 // the chance that a phone has the carrier's address that it had last time
	tethered bool    // laptops are on the carrier too
	churn    float64 // the chance, at each login, that the home has a new address
	office   float64 // the share of a laptop's logins that are from its owner's desk
	exits    int     // the VPN's, all in the owners' own country

	*rand.Rand
	logins []simulate.Login
}

// spot is an address of a provider. A provider's addresses share no block.
type spot struct {
	provider uint32
	host     int
}

const firstHomeASN, firstCarrierASN, exitASN, firstOfficeASN, hotelASN = 10, 20, 30, 40, 5000

func (r *region) at(l simulate.Login, s spot) simulate.Login {
	n := rand.New(rand.NewPCG(uint64(s.provider), uint64(s.host))).Uint32()
	l.IP, l.ASN = netip.AddrFrom4([4]byte{byte(11 + n>>24%80), byte(n >> 16), byte(n >> 8), byte(n)}), s.provider
	l.Pooled = s.provider >= firstCarrierASN && s.provider <= exitASN
	l.Country, l.City = "CA", "Toronto"
	l.Anonymous = s.provider == exitASN
	if s.provider >= hotelASN {
		l.Country, l.City = "MX", "Cancún"
	}
	return l
}

func (r region) traffic(seed uint64, accounts, attacksEach int) []simulate.Login {
	r.Rand = rand.New(rand.NewPCG(seed, 3))
	devices := 0
	for n := range accounts {
		var clients []client
		for i := range 1 + r.IntN(3) {
			g := client{[]string{laptop, pixel, macbook, pixel}[(n+i)%4], fmt.Sprint(r.Uint64())}
			devices++
			if devices%10 == 3 {
				g.cookie = ""
			}
			clients = append(clients, g)
		}
		r.attack(r.live(fmt.Sprint("r", n), clients, n%9 == 4), attacksEach)
	}
	slices.SortStableFunc(r.logins, func(a, b simulate.Login) int { return a.Time.Compare(b.Time) })
	return r.logins
}

func (r *region) live(name string, clients []client, vpn bool) (past []simulate.Login) {
	home, desk := spot{firstHomeASN + r.Uint32N(6), r.Int()}, spot{firstOfficeASN + r.Uint32N(200), r.Int()}
	cell := spot{firstCarrierASN + r.Uint32N(3), r.IntN(r.pool)}
	pause := time.Duration(12+r.IntN(72)) * time.Hour
	for at := end.Add(-60*day + time.Duration(r.Int64N(int64(pause)))); at.Before(end); at = at.Add(time.Minute + time.Duration(r.Int64N(int64(2*pause)))) {
		if r.Float64() < r.churn {
			home.host = r.Int()
		}
		g, from := clients[r.IntN(len(clients))], home
		switch {
		case r.IntN(60) == 0:
			from = spot{hotelASN + r.Uint32N(50), r.Int()}
		case vpn && r.IntN(2) == 0:
			from = spot{exitASN, r.IntN(r.exits)}
		case r.tethered && r.IntN(6) == 0, !r.tethered && g.agent == pixel && r.IntN(3) == 0:
			if r.Float64() >= r.sticky {
				cell.host = r.IntN(r.pool)
			}
			from = cell
		case g.agent != pixel && r.Float64() < r.office:
			from = desk
		}
		if g.cookie == "" {
			g.cookie = fmt.Sprint(r.Uint64())
		}
		past = append(past, r.at(simulate.Login{
			Time: at, App: "forum", User: name, Outcome: login.Success, Device: g.cookie, Language: "en-CA",
			UserAgent: fmt.Sprintf(g.agent, 140-end.Sub(at)/(30*day)), Counted: len(past) > 0,
		}, from))
	}
	r.logins = append(r.logins, past...)
	return past
}

// attack copies some of an owner's logins, each up to ten days later: on the
// same address where that is a pooled one, or else on a neighbour's.
func (r *region) attack(past []simulate.Login, n int) {
	for range n {
		l := past[r.IntN(len(past))]
		l.By.Kind = simulate.Shared
		if !l.Pooled {
			l = r.at(l, spot{l.ASN, r.Int()})
			l.By.Kind = simulate.Targeted
		}
		l.Time, l.Device, l.Counted = l.Time.Add(time.Minute+time.Duration(r.Int64N(int64(10*day)))), fmt.Sprint(r.Uint64()), true
		if l.Time.After(end.Add(-40*day)) && l.Time.Before(end) {
			r.logins = append(r.logins, l)
		}
	}
}
