package engine_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
)

var onSSHD = app("sshd")

func noSuchUser(e *login.Event) { e.Outcome = login.UnknownUser }

func keysOnly(e *login.Event) { e.Link.Echo = &login.Echo{Sort: login.EchoClosed} }

// guessesAt makes n failures on one account from one address.
func guessesAt(user, ip string, n int, gap time.Duration, options ...option) events {
	return times(n, gap, func(_ int, at time.Duration) login.Event { return wrong(user, ip, at, options...) })
}

// tryNames makes a failure for each name. Those in upper case do not exist.
func tryNames(names, ip string, gap time.Duration, options ...option) events {
	all := strings.Fields(names)
	return times(len(all), gap, func(i int, at time.Duration) login.Event {
		e := wrong(all[i], ip, at, options...)
		if all[i] == strings.ToUpper(all[i]) {
			noSuchUser(&e)
		}
		return e
	})
}

// inTurns makes n failures on root, from that many addresses of 203.0.113.0/24 in turn.
func inTurns(n, addresses int, gap time.Duration, options ...option) events {
	return times(n, gap, func(i int, at time.Duration) login.Event {
		return wrong("root", fmt.Sprint("203.0.113.", 100+i%addresses), at, options...)
	})
}

func later(by time.Duration, all events) events {
	for i := range all {
		all[i].Time = all[i].Time.Add(by)
	}
	return all
}

func TestSlowGuessing(t *testing.T) {
	const rule = "slow_guessing"
	fired := func(n int) string { return fmt.Sprint("slow_guessing ip/203.0.113.9 ", n) }
	fromAlarm := func(e *login.Event) { e.FromAlarm = true }
	manyNames := times(90, 2*h, func(i int, at time.Duration) login.Event { return wrong(fmt.Sprint("u", i%11), away, at, native) })
	check(t, []scenario{
		{"three names that do not exist", rule, nil, tryNames("A B C", away, 5*h, onSSHD), fired(3)},
		{"four of any kind", rule, nil, tryNames("root bin A mira", away, s, onSSHD), fired(4)},
		{"an owner's two wrong names and their own", rule, nil, tryNames("A A B mira mira mira", away, 30*s, onSSHD), ""},
		{"and once more after asking for help", rule, nil, append(tryNames("A B", away, m, onSSHD), wrong("mira", away, 3*h, onSSHD)), ""},
		{"three names for hours", rule, nil, tryNames("root bin A root bin", away, 30*m, onSSHD), fired(5)},
		{"an agent with many keys, and again later", rule, nil,
			append(guessesAt("mira", away, 15, 15*s, onSSHD), wrong("mira", away, 5*h, onSSHD)), ""},
		{"nine tries at one name", rule, nil, guessesAt("root", away, 9, 16*m, onSSHD), ""},
		{"ten", rule, nil, guessesAt("root", away, 10, 16*m, onSSHD), fired(10)},
		{"thirty at once", rule, nil, guessesAt("root", away, 30, s, onSSHD), fired(30)},
		{"elsewhere names are not enough", rule, nil, tryNames("A B C D E F G H", away, 20*m, app("wiki")), ""},
		{"elsewhere 29", rule, nil, guessesAt("ann", away, 29, 16*m, native), ""},
		{"elsewhere 30, at any pace", rule, nil, guessesAt("ann", away, 30, 3*h, native), fired(30)},
		{"names from an address that has signed in", rule, nil, append(tryNames("A B C D E", away, m, onSSHD), signIn("mira", away, -m, onSSHD)), ""},
		{"a later sign-in takes nothing back", rule, nil, append(tryNames("A B C", away, m, onSSHD), signIn("mira", away, 5*m, onSSHD)), fired(3)},
		{"one account earns nothing at others", rule, nil, append(guessesAt("root", away, 30, 16*m, onSSHD), signIn("mira", away, -m, onSSHD)), fired(30)},
		{"a shared address's mistypes over weeks", rule, nil, append(guessesAt("ann", away, 40, 12*h, native), signIn("bob", away, -m, native)), ""},
		{"one account earns no slower pace", rule, nil, append(guessesAt("root", away, 60, 2*h, onSSHD), signIn("mira", away, -m, onSSHD)), fired(60)},
		{"a shared address's mistypes on many names", rule, nil, append(manyNames, signIn("bob", away, -m, native)), ""},
		{"a tool that offers its key to root first", rule, nil,
			append(guessesAt("root", away, 90, 2*h, onSSHD, keysOnly), signIn("mira", away, -m, onSSHD)), ""},
		{"the owner's own failures", rule, nil, append(guessesAt("mira", away, 200, 20*s, onSSHD), signIn("mira", away, -29*day, onSSHD)), ""},
		{"after 30 days they are a stranger's", rule, nil, append(guessesAt("mira", away, 30, 20*s, onSSHD), signIn("mira", away, -32*day, onSSHD)), fired(30)},
		{"an allowed address", rule, nil, tryNames("A B C", office, s, onSSHD), ""},
		{"an alarm's reading", rule + " subnet_guessing", nil, append(guessesAt("ann", away, 40, s, app("api"), fromAlarm), inTurns(40, 40, s, app("api"), fromAlarm)...), ""},
		{"it suppresses no other rule", "", nil, tryNames("A B C D E F G H I J", away, s, onSSHD),
			"ip_failures ip/203.0.113.9 10; password_spray ip/203.0.113.9 10; " + fired(10)},
	})
}

func TestSubnetGuessing(t *testing.T) {
	const rule = "subnet_guessing"
	fired := func(n int) string { return fmt.Sprint("subnet_guessing ip/203.0.113.0/24 ", n) }
	v6 := times(10, m, func(i int, at time.Duration) login.Event {
		return wrong("root", fmt.Sprintf("2001:db8:7:%x::1", i), at, onSSHD)
	})
	var mistypes events
	for i := range 40 {
		user, ip, at := fmt.Sprint("u", i), fmt.Sprint("203.0.113.", i+1), time.Duration(i)*m
		mistypes = append(mistypes, wrong(user, ip, at, native), signIn(user, ip, at+10*s, native))
	}
	check(t, []scenario{
		{"each address once", rule + " slow_guessing", nil, inTurns(120, 120, 30*s, onSSHD), fired(120)},
		{"nine are too few", rule, nil, inTurns(9, 9, m, onSSHD), ""},
		{"four addresses", rule, nil, inTurns(12, 4, m, onSSHD), fired(12)},
		{"three are not several", rule, nil, inTurns(150, 3, s, onSSHD), ""},
		{"one attacker and five neighbours", rule, nil, append(guessesAt("root", away, 200, s, onSSHD), inTurns(5, 5, m, onSSHD)...), ""},
		{"a flood from one hides no others", rule, nil, append(guessesAt("root", away, 300, s, onSSHD), inTurns(8, 8, m, onSSHD)...), fired(308)},
		{"elsewhere 29", rule, nil, inTurns(29, 29, m, native), ""},
		{"elsewhere 30", rule, nil, inTurns(30, 30, m, native), fired(30)},
		{"a carrier's customers mistype and get in", rule, nil, mistypes, ""},
		{"IPv6", rule, nil, v6, "subnet_guessing ip/2001:db8:7::/48 10"},
	})
}

// TestLateSignInsGiveTheSameGuessingIncidents delays traffic of one subnet, in which sign-ins decide the result.
func TestLateSignInsGiveTheSameGuessingIncidents(t *testing.T) {
	rules := []string{detect.SlowGuessing, detect.SubnetGuessing}
	fired := map[string]int{}
	const seeds = 200
	for seed := range uint64(seeds) {
		rng := rand.New(rand.NewPCG(seed, 1))
		all := numbered(times(30, 0, func(int, time.Duration) login.Event {
			e := wrong(fmt.Sprint("u", rng.IntN(5)), fmt.Sprint("203.0.113.", rng.IntN(6)), time.Duration(rng.IntN(3*360))*10*s, onSSHD)
			if rng.IntN(5) == 0 {
				e.Outcome = login.Success
			}
			return e
		}))
		arrives := map[string]time.Time{}
		for _, e := range all {
			arrives[e.ID] = e.Time.Add(time.Duration(rng.Int64N(int64(detect.Lateness))))
		}
		tidy, late := newRig(t, nil), newRig(t, nil)
		tidy.replay(all)
		slices.SortFunc(all, func(a, b login.Event) int { return arrives[a.ID].Compare(arrives[b.ID]) })
		late.live(all...)
		if want, got := tidy.found(rules...), late.found(rules...); got != want {
			t.Fatalf("seed %d:\nlive: %s\ntidy: %s", seed, got, want)
		}
		for _, rule := range rules {
			if tidy.found(rule) != "" {
				fired[rule]++
			}
		}
	}
	for _, rule := range rules {
		if fired[rule] < 10 || fired[rule] > seeds-10 {
			t.Errorf("%s fired for %d of %d seeds, so the traffic is not near its threshold", rule, fired[rule], seeds)
		}
	}
}

func TestGuessingIsBackground(t *testing.T) {
	r := newRig(t, nil)
	r.live(numbered(inTurns(120, 4, 5*m, onSSHD))...)
	for _, inc := range r.incidents() {
		isNew := inc.Rule == detect.SlowGuessing || inc.Rule == detect.SubnetGuessing
		if isNew && (!inc.Background || r.Detector.Rules().Get(inc.Rule).Notify) {
			t.Errorf("%s %s is not quiet background", inc.Rule, inc.Resource)
		}
	}
	if got := strings.Count(r.found(detect.SlowGuessing, detect.SubnetGuessing), "ip/"); got != 5 {
		t.Errorf("found %s", r.found())
	}
}
