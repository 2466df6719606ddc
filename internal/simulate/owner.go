package simulate

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Mix is how a site's owners behave.
type Mix struct {
	LoginsPerDay float64       // of the median account
	Forgetful    float64       // the share of devices that never keep a cookie
	OnCarrier    float64       // the share of a phone's logins that are not on the home's line
	CarrierPool  int           // the addresses that one carrier's customers share
	Lease        time.Duration // how long a home keeps its address, on average
	TripEvery    time.Duration // the average time between an owner's trips
	VPNUsers     float64       // the share of owners who are on a VPN for two logins in five
	Households   float64       // the share of owners who live with the one before
	Mistypes     float64       // the chance that a try fails
}

// DefaultMix is the population of the simulate command.
func DefaultMix() Mix {
	return Mix{
		LoginsPerDay: 0.5, Forgetful: 0.1, OnCarrier: 0.4, CarrierPool: 256, Lease: 45 * duration.Day,
		TripEvery: 90 * duration.Day, VPNUsers: 0.08, Households: 0.1, Mistypes: 0.08,
	}
}

type device struct {
	browser
	cookie string // empty for one that forgets
	lag    time.Duration
}

// lease is the IP address that a home has from a given time.
type lease struct {
	from time.Time
	line
}

type owner struct {
	name    string
	home    []lease
	gap     time.Duration // between logins, on average
	devices []device
	// visits are the owner's right-password logins, in order of time.
	visits []visit
}

type visit struct {
	at time.Time
	line
	agent string
	phone bool
}

func (o *owner) homeAt(at time.Time) line {
	home := o.home[0]
	for _, l := range o.home {
		if l.from.Before(at) {
			home = l
		}
	}
	return home.line
}

func (w *world) newOwner(n int, neighbour *owner, end time.Time) *owner {
	o := &owner{name: fmt.Sprintf("user%04d@example.com", n)}
	o.gap = time.Duration(float64(duration.Day) / (w.LoginsPerDay * math.Exp(0.7*w.NormFloat64())))
	if neighbour != nil && w.chance(w.Households) {
		o.home = neighbour.home
	} else {
		country := 0
		if w.chance(0.15) {
			country = w.IntN(len(countries))
		}
		home := w.anyHome(country)
		for at := w.start; at.Before(end); at = at.Add(w.wait(w.Lease)) {
			o.home = append(o.home, lease{at, w.homeLine(country, home.provider, home.city)})
		}
	}
	for i := range pick(w, []int{1, 1, 2, 2, 2, 3}) {
		d := device{browser: w.anyBrowser(), cookie: w.cookie(), lag: w.wait(10 * duration.Day)}
		for i == 1 && d.phone == o.devices[0].phone {
			d.browser = w.anyBrowser()
		}
		o.devices = append(o.devices, d)
	}
	return o
}

// chooseForgetful chooses the devices that keep no cookie. They make most of the friction,
// so it takes them evenly from the busy and the idle, and from phones and desktops:
// drawn one by one, they would make a site's figure a matter of luck.
func (w *world) chooseForgetful(owners []*owner) {
	type used struct {
		*device
		gap time.Duration
	}
	byForm := map[bool][]used{}
	for _, o := range owners {
		for i := range o.devices {
			d, gap := &o.devices[i], o.gap*time.Duration(len(o.devices)+1)
			if i == 0 {
				gap /= 2 // the favourite
			}
			byForm[d.phone] = append(byForm[d.phone], used{d, gap})
		}
	}
	due := w.Float64()
	for _, devices := range [][]used{byForm[true], byForm[false]} {
		slices.SortStableFunc(devices, func(a, b used) int { return cmp.Compare(a.gap, b.gap) })
		for _, d := range devices {
			due += w.Forgetful
			if due >= 1 {
				d.cookie = ""
				due--
			}
		}
	}
}

// loginsOf generates all of an owner's logins.
func (w *world) loginsOf(o *owner, end time.Time) (logins []Login) {
	home := o.home[0].line
	carrier := w.IntN(carriers)
	vpn := w.chance(w.VPNUsers)
	vpnCountry := w.IntN(3)
	var hotel line
	var back time.Time
	leaves := w.start.Add(w.wait(w.TripEvery))
	for at := w.start.Add(w.wait(o.gap)); at.Before(end); at = at.Add(5*time.Minute + w.wait(o.gap)) {
		for leaves.Before(at) {
			hotel = w.anyHome(pick(w, []int{home.country, w.IntN(len(countries))}))
			back = leaves.Add(duration.Day + w.wait(4*duration.Day))
			leaves = back.Add(w.wait(w.TripEvery))
		}
		// The first device is the favourite.
		d := o.devices[w.IntN(len(o.devices)+1)%len(o.devices)]
		from := o.homeAt(at)
		if at.Before(back) {
			from = hotel
		}
		if vpn && w.chance(0.4) {
			from = w.vpnLine(vpnCountry)
		} else if d.phone && w.chance(w.OnCarrier) {
			from = w.carrierLine(from.country, carrier, from.city)
		}
		agent := w.agent(d.browser, at.Add(-d.lag))
		cookie := d.cookie
		if cookie == "" {
			cookie = w.cookie()
		}
		l := newLogin(o.name, at, from, agent, countries[home.country].language, cookie)
		for wrong := 1; wrong <= 3 && w.chance(w.Mistypes); wrong++ {
			mistype := l
			mistype.Time, mistype.Outcome = at.Add(-time.Duration(wrong)*12*time.Second), login.Failure
			if w.chance(0.15) {
				mistype.User, mistype.Outcome = "x"+o.name, login.UnknownUser
			}
			logins = append(logins, mistype)
		}
		l.Counted = len(o.visits) > 0
		logins = append(logins, l)
		o.visits = append(o.visits, visit{at, from, agent, d.phone})
	}
	return logins
}
