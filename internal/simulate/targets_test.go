package simulate_test

import (
	"cmp"
	"flag"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/simulate"
)

// generator generates the traffic of a site.
type generator func(seed uint64, accounts int) []simulate.Login

func planned(change func(*simulate.Mix)) generator {
	return func(seed uint64, accounts int) []simulate.Login {
		p := simulate.Plan{Seed: seed, Accounts: accounts, Days: 60, Attacks: max(accounts, 40), Mix: simulate.DefaultMix()}
		change(&p.Mix)
		return p.Traffic(end)
	}
}

func usualMix(*simulate.Mix) {}

// countryOnly removes the network data. It also moves each IPv4 /8 into the reserved
// 240.0.0.0/4, so that the built-in data cannot supply any.
func countryOnly(traffic generator) generator {
	return func(seed uint64, accounts int) []simulate.Login {
		logins := traffic(seed, accounts)
		reserved := map[byte]byte{}
		for i := range logins {
			l := &logins[i]
			l.City, l.ASN, l.Anonymous = "", 0, false
			if !l.IP.Is4() {
				continue
			}
			octets := l.IP.As4()
			if reserved[octets[0]] == 0 {
				reserved[octets[0]] = 240 + byte(len(reserved))
			}
			octets[0] = reserved[octets[0]]
			l.IP = netip.AddrFrom4(octets)
		}
		return logins
	}
}

// unflagged hides which addresses are a VPN's, as for exits that no list names.
func unflagged(traffic generator) generator {
	return func(seed uint64, accounts int) []simulate.Login {
		logins := traffic(seed, accounts)
		for i := range logins {
			logins[i].Anonymous = false
		}
		return logins
	}
}

// likeAnAttacker counts the owners' logins that come from a new device at a new or
// pooled address, as the best attackers' do. Whatever stops the one stops the other.
func likeAnAttacker(traffic []simulate.Login) (n int) {
	had := map[[2]string]bool{}
	for _, l := range traffic {
		if l.By.Kind != "" || l.Outcome != login.Success {
			continue
		}
		device, address := [2]string{l.User, l.Device}, [2]string{l.User, l.IP.String()}
		if l.Counted && !had[device] && (l.Pooled || !had[address]) {
			n++
		}
		had[device], had[address] = l.Device != "", true
	}
	return n
}

const firstSeed = 9001

// misses are the scenarios in which, with a few hundred accounts, more than the target of 4% of
// owners' logins is stopped. Most of those look just like an attacker's. They must get no worse.
var misses = map[string]float64{"small sites": 0.044, "country only": 0.042, "on the move": 0.053, "region, at work": 0.0495}

var full = flag.Bool("full", false, "run TestTargets on ten times the accounts, which takes minutes")

func TestTargets(t *testing.T) {
	inTown := func(seed uint64, accounts int) []simulate.Login { return townTraffic(seed, accounts, 60, 2*accounts) }
	inRegion := func(r region) generator {
		return func(seed uint64, accounts int) []simulate.Login { return r.traffic(seed, accounts, 20) }
	}
	for i, c := range []struct {
		name            string
		traffic         generator
		sites, accounts int
	}{
		{"default mix", planned(usualMix), 1, 300},
		// One small site is the luck of who has a device that forgets, so they are summed.
		{"small sites", planned(usualMix), 15, 20},
		{"country only", countryOnly(planned(usualMix)), 1, 300},
		{"busy, in households", planned(func(m *simulate.Mix) { m.LoginsPerDay, m.Households, m.CarrierPool = 1, 0.3, 16 }), 1, 200},
		{"on the move", planned(func(m *simulate.Mix) { m.OnCarrier, m.CarrierPool, m.VPNUsers, m.TripEvery = 0.5, 1<<16, 0.15, 60*day }), 1, 300},
		{"town", inTown, 1, 300},
		{"town, country only", countryOnly(inTown), 1, 300},
		{"region, phones keep their address", inRegion(region{pool: 1000, sticky: 0.7, churn: 0.015, exits: 5}), 1, 300},
		{"region, laptops on the carrier", inRegion(region{pool: 500, tethered: true, sticky: 0.2, churn: 0.01, exits: 50}), 1, 300},
		{"settled, on VPNs", planned(func(m *simulate.Mix) { m.OnCarrier, m.Lease, m.VPNUsers, m.Households = 0.2, 120*day, 0.2, 0.05 }), 1, 300},
		{"twice a day, and clumsy", planned(func(m *simulate.Mix) { m.LoginsPerDay, m.TripEvery, m.Mistypes, m.CarrierPool = 2, 45*day, 0.2, 2048 }), 1, 200},
		{"region, at work", inRegion(region{pool: 50, sticky: 0.4, churn: 0.005, office: 0.5, exits: 20}), 1, 300},
		{"region, small sites", inRegion(region{pool: 200, sticky: 0.5, churn: 0.01, office: 0.1, exits: 12}), 15, 20},
		{"unflagged VPN exits", unflagged(planned(func(m *simulate.Mix) { m.VPNUsers = 0.2 })), 1, 300},
		{"town, unflagged VPN exits", unflagged(inTown), 1, 300},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			if *full && c.sites > 1 {
				c.sites *= 10
			} else if *full {
				c.accounts *= 10
			}
			score, alike := simulate.NewScore(simulate.Adaptive), 0
			for site := range c.sites {
				traffic := c.traffic(uint64(firstSeed+100*i+site), c.accounts)
				replay(t, traffic, score)
				alike += likeAnAttacker(traffic)
			}
			o := score.Owners
			floor := float64(alike) / float64(o.Logins)
			t.Logf("%.2f%% of the owners' logins look like an attacker's", 100*floor)
			limit := cmp.Or(misses[c.name], 0.04)
			if *full {
				limit = max(0.04, floor+0.001) // no defence meets 4% where more than that look like an attacker
			}
			summary := fmt.Sprintf("of %d owners' logins %.2f%% stopped, %.2f%% denied, %.2f%% not allowed; attackers let in:", o.Logins, 100*o.Stopped(), 100*o.Denied(), 100*o.Noticed())
			missed, kinds := o.Logins < 5000 || o.Stopped() > limit || o.Denied() > 0.001 || o.Noticed() > 0.1, 0
			for _, a := range score.Attackers {
				if a.Logins > 0 {
					summary += fmt.Sprintf(" %s %d/%d", a.Kind, a.Allow+a.Challenge, a.Logins)
					missed, kinds = missed || a.Logins < 200 || a.Stopped() < 0.995, kinds+1
				}
			}
			t.Log(summary)
			if missed || kinds < 2 {
				t.Error("a target is missed, or there are too few logins to tell")
			}
		})
	}
}

func TestCampaignsAreFoundAndQuietDaysRaiseNone(t *testing.T) {
	t.Parallel()
	for attacks, want := range map[int]int{0: 0, 60: 4} {
		p := simulate.Plan{Seed: firstSeed, Accounts: 150, Days: 60, Attacks: attacks, Mix: simulate.DefaultMix()}
		if got := replay(t, p.Traffic(end), simulate.NewScore("")); got != want {
			t.Errorf("%d campaigns found with %d attacks of each kind, want %d", got, attacks, want)
		}
	}
}

func TestTheTrafficIsHard(t *testing.T) {
	t.Parallel()
	traffic := planned(usualMix)(firstSeed, 200)
	if !reflect.DeepEqual(traffic, planned(usualMix)(firstSeed, 200)) {
		t.Error("the same plan generated different traffic")
	}
	seen, past, attacked := map[string]int{}, map[string][]simulate.Login{}, map[netip.Addr]bool{}
	for _, l := range traffic {
		had := func(same func(simulate.Login) bool) bool { return slices.ContainsFunc(past[l.User], same) }
		knownAddress := had(func(p simulate.Login) bool { return p.IP == l.IP })
		knownDevice := had(func(p simulate.Login) bool { return p.Device == l.Device })
		knownAgent := had(func(p simulate.Login) bool { return p.UserAgent == l.UserAgent && p.Language == l.Language })
		owner := l.By == simulate.Attacker{}
		for what, is := range map[string]bool{
			"mistypes":        owner && l.Outcome != login.Success,
			"updates":         owner && knownDevice && !knownAgent,
			"lost cookies":    owner && knownAgent && !knownDevice,
			"new addresses":   owner && l.Counted && !knownAddress,
			"VPN logins":      owner && l.Anonymous,
			"logins abroad":   owner && !l.Anonymous && l.Counted && l.Country != past[l.User][0].Country,
			"fresh addresses": !owner && !attacked[l.IP],
		} {
			if is {
				seen[what]++
			}
		}
		switch {
		case owner && l.Outcome == login.Success:
			past[l.User] = append(past[l.User], l)
		case owner:
		case l.By.Kind == simulate.Shared && !knownAddress, l.Counted && (l.By.Kind == simulate.Targeted || l.By.Kind == simulate.Shared) && !knownAgent:
			t.Fatalf("this attacker does not copy the victim: %+v", l)
		default:
			attacked[l.IP] = true
		}
	}
	for _, what := range []string{"mistypes", "updates", "lost cookies", "new addresses", "VPN logins", "logins abroad", "fresh addresses"} {
		if seen[what] < 100 {
			t.Errorf("only %d %s", seen[what], what)
		}
	}
}
