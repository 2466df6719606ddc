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

type scenario struct {
	name   string
	rules  string
	tune   func(detect.Rules)
	events []login.Event
	want   string
}

// check holds each scenario to its result as scan sees it, and live in order,
// backwards, and shuffled with every event sent twice.
func check(t *testing.T, scenarios []scenario) {
	for _, c := range scenarios {
		t.Run(c.name, func(t *testing.T) {
			events := numbered(c.events)
			backwards, shuffled := slices.Clone(events), slices.Concat(events, events)
			slices.Reverse(backwards)
			rand.New(rand.NewPCG(1, 2)).Shuffle(len(shuffled), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
			for how, feed := range map[string]func(*rig){
				"replayed":  func(r *rig) { r.replay(shuffled) },
				"in order":  func(r *rig) { r.live(events...) },
				"backwards": func(r *rig) { r.live(backwards...) },
				"shuffled":  func(r *rig) { r.live(shuffled...) },
			} {
				r := newRig(t, c.tune)
				feed(r)
				if got := r.found(strings.Fields(c.rules)...); got != c.want {
					t.Errorf("%s:\n got %s\nwant %s", how, got, c.want)
				}
			}
		})
	}
}

func scope(name string) func(detect.Rules) {
	return func(c detect.Rules) { c.Get(detect.NewIP).Options.(*detect.NewIPOptions).Scope = name }
}

type events = []login.Event

func TestNewAddresses(t *testing.T) {
	const alice, bob = "new_ip iamuser/alice 1", "new_ip iamuser/bob 1"
	three := events{signIn("alice", home, 0), signIn("bob", home, m), signIn("carol", home, 2*m, account("444455556666"))}
	check(t, []scenario{
		{"a known address is renewed", "new_ip", nil,
			events{signIn("alice", home, 0), signIn("ALICE", home, 30*day), signIn("alice", home, 60*day)}, alice},
		{"a forgotten address is new again", "new_ip", nil, events{signIn("alice", home, 0), signIn("alice", home, 30*day+s)}, alice + "; " + alice},
		{"an IPv6 client is its /64", "new_ip", nil,
			events{signIn("alice", "2001:db8::1", 0), signIn("alice", "2001:db8::ffff", m), signIn("alice", "2001:db8:0:1::1", 2*m)}, alice + "; " + alice},
		{"allowed, addressless and native are never new", "", nil,
			events{signIn("alice", office, 0), signIn("bob", "", 0), signIn("carol", away, 0, native)}, ""},
		{"scope principal", "new_ip", nil, three, alice + "; " + bob + "; new_ip iamuser/carol 1"},
		{"scope account", "new_ip", scope("account"), three, alice + "; new_ip iamuser/carol 1"},
		{"scope global", "new_ip", scope("global"), three, alice},
		{"a failure makes nothing known", "new_ip new_ip_attempt", nil,
			events{wrong("alice", away, 0), wrong("alice", away, m), signIn("alice", away, 2*m), wrong("alice", away, 3*m)},
			alice + "; new_ip_attempt iamuser/alice 2"},
		{"a typo at home is not an attempt", "new_ip_attempt", nil, events{signIn("alice", home, 0), wrong("alice", home, m)}, ""},
		{"a rule that is off", "", func(c detect.Rules) { c.Get(detect.NewIP).Enabled = false }, events{signIn("alice", home, 0)}, ""},
	})
}

func TestStreaks(t *testing.T) {
	guesses := func(n int, gap time.Duration, options ...option) events {
		return times(n, gap, func(i int, at time.Duration) login.Event {
			return wrong("alice", fmt.Sprint("203.0.113.", i%200), at, options...)
		})
	}
	denied := func(e *login.Event) { e.Kind, e.Outcome = login.Role, login.Denied }
	const fired, taken = "console_failures iamuser/alice 3", "; success_after_failures iamuser/alice 1"
	const both = "console_failures success_after_failures"
	check(t, []scenario{
		{"two are too few", both, nil, guesses(2, m), ""},
		{"a gap of the window holds", both, nil, guesses(3, 15*m), fired},
		{"a longer gap ends it", both, nil, guesses(3, 15*m+s), ""},
		{"a success does not end it", both, nil, append(guesses(3, m), signIn("alice", home, 30*s)), fired},
		{"one episode is one incident", both, nil, guesses(600, 5*s), "console_failures iamuser/alice 600"},
		{"root", both, nil, guesses(3, m, root), "console_failures root/111122223333 3"},
		{"same name, other account", both, nil, append(guesses(2, m), wrong("alice", away, m, account("444455556666"))), ""},
		{"a hidden name is not an account", "", nil, times(5, m, func(_ int, at time.Duration) login.Event { return wrong("", away, at) }), ""},
		{"denials feed no rule", "", nil, guesses(20, s, denied), ""},
		{"other sources need ten", "account_failures " + both, nil, append(guesses(9, m, native), guesses(10, m, app("sshd"))...), "account_failures sshd/alice 10"},
		{"a late failure bridges two streaks", both, nil,
			append(guesses(3, m), wrong("alice", away, 22*m), wrong("alice", away, 23*m), wrong("alice", away, 24*m), wrong("alice", away, 12*m)),
			"console_failures iamuser/alice 7"},
		{"then a stranger gets in", both, nil, append(guesses(3, m), signIn("alice", away, 17*m), signIn("alice", away, 17*m+s)), fired + taken},
		{"in the instant that it fires", both, nil, append(guesses(3, m), signIn("alice", away, 2*m)), fired + taken},
		{"after it has ended", both, nil, append(guesses(3, m), signIn("alice", away, 17*m+s)), fired},
		{"the owner gets in", both, nil, append(guesses(3, m), signIn("alice", home, -10*m), signIn("alice", home, 3*m), signIn("alice", office, 4*m)), fired},
		{"a failed second factor teaches nothing", both + " new_ip", nil,
			append(guesses(3, m), signIn("alice", away, -m, mfa(login.MFAFailed)), signIn("alice", away, 3*m)),
			fired + "; new_ip iamuser/alice 1" + taken},
	})
}

func TestAddressRules(t *testing.T) {
	from := func(ip string, n, users int, gap time.Duration) events {
		return times(n, gap, func(i int, at time.Duration) login.Event { return wrong(fmt.Sprint("u", i%users), ip, at, native) })
	}
	const both = "ip_failures password_spray"
	check(t, []scenario{
		{"nine are too few", both, nil, from(away, 9, 9, s), ""},
		{"ten in exactly the window", both, nil, append(from(away, 9, 1, s), wrong("u0", away, 5*m, native)), "ip_failures ip/203.0.113.9 10"},
		{"ten in a little more", both, nil, append(from(away, 9, 1, s), wrong("u0", away, 5*m+s, native)), ""},
		{"steady but slow", both, nil, from(away, 80, 9, 40*s), ""},
		{"those before the threshold count", both, nil, append(from(away, 10, 1, s), wrong("u0", away, -4*m, native), wrong("u0", away, -8*m, native)),
			"ip_failures ip/203.0.113.9 12"},
		{"a slow spray", both, nil, from("2001:db8:1:1::7", 12, 12, 6*m), "password_spray ip/2001:db8:1:1::/64 12"},
		{"too slow a spray", both, nil, from(away, 12, 12, 7*m), ""},
		{"an allowed address", both, nil, from(office, 20, 20, s), ""},
		{"no address", both, nil, from("", 20, 20, s), ""},
		{"hidden names count by address only", both, nil,
			times(10, s, func(_ int, at time.Duration) login.Event { return wrong("", away, at) }), "ip_failures ip/203.0.113.9 10"},
	})
}

func TestOnlyAPasswordCanBeGuessed(t *testing.T) {
	by := func(method login.Method) option { return func(e *login.Event) { e.Method = method } }
	afterStreak := func(more ...login.Event) events {
		return append(times(10, s, func(_ int, at time.Duration) login.Event { return wrong("alice", third, at, app("sshd")) }), more...)
	}
	success := func(method login.Method, at time.Duration) login.Event {
		return signIn("alice", away, at, app("sshd"), by(method))
	}
	const rule, taken = "success_after_failures", "success_after_failures sshd/alice 1"
	check(t, []scenario{
		{"a password", rule, nil, afterStreak(success(login.Password, m)), taken},
		{"an unknown method", rule, nil, afterStreak(success("", m)), taken},
		{"a key, whose address is still new", rule + " new_ip", nil, afterStreak(success(login.Key, m)), "new_ip sshd/alice 1"},
		{"a passkey", rule, nil, afterStreak(success(login.Passkey, m)), ""},
		{"federation", rule, nil, afterStreak(success(login.Federated, m)), ""},
		{"a key makes the address known", rule, nil, afterStreak(success(login.Key, m), success(login.Password, 2*m)), ""},
		{"a later key excuses nothing", rule, nil, afterStreak(success(login.Password, m), success(login.Key, 2*m)), taken},
	})
}

func TestIgnore(t *testing.T) {
	ignore := func(rule string, patterns ...login.Pattern) func(detect.Rules) {
		return func(c detect.Rules) { c.Get(rule).Ignore = patterns }
	}
	guesses := func(user, ip string) events {
		return times(10, s, func(_ int, at time.Duration) login.Event { return wrong(user, ip, at, app("sshd")) })
	}
	two := append(guesses("alice", away), guesses("bob", home)...)
	check(t, []scenario{
		{"one account, in one rule", "new_ip console_without_mfa", ignore(detect.NewIP, "iamuser/ci-*"),
			events{signIn("CI-deploy", home, 0, mfa(login.MFANone)), signIn("alice", home, 0)},
			"console_without_mfa iamuser/ci-deploy 1; new_ip iamuser/alice 1"},
		{"other rules still know its addresses", "new_ip new_ip_attempt", ignore(detect.NewIP, "iamuser/alice"),
			events{signIn("alice", home, 0), wrong("alice", home, m)}, ""},
		{"a network", "ip_failures", ignore(detect.IPFailures, "ip/203.0.113.0/24"), two, "ip_failures ip/192.0.2.1 10"},
		{"an account, in an address rule", "ip_failures", ignore(detect.IPFailures, "sshd/bob"), two, "ip_failures ip/203.0.113.9 10"},
		{"an ignored streak still exposes a guessed password", "account_failures success_after_failures", ignore(detect.AccountFailures, "*"),
			append(guesses("alice", away), signIn("alice", away, m, app("sshd"))), "success_after_failures sshd/alice 1"},
		{"another account's late success does not report it", "new_ip_attempt",
			func(c detect.Rules) { scope("global")(c); ignore(detect.NewIPAttempt, "iamuser/alice")(c) },
			events{wrong("alice", away, 0), wrong("alice", away, 2*m), signIn("bob", away, m)}, ""},
	})
}

func TestHistoryRules(t *testing.T) {
	const geo = "new_country impossible_travel"
	vpn := func(e *login.Event) { e.Anonymous = new(true) }
	federated := func(e *login.Event) { e.Type, e.Session = login.RoleUser, "alice" }
	check(t, []scenario{
		{"the first device is not new", "new_device", nil,
			events{signIn("alice", home, 0, browser("chrome")), signIn("alice", away, m, browser("chrome"))}, ""},
		{"the second is, once", "new_device", nil,
			events{signIn("alice", home, 0, browser("chrome")), signIn("alice", home, m, browser("firefox")), signIn("alice", home, 2*m, browser("firefox"))},
			"new_device iamuser/alice 1"},
		{"Seoul to Paris in ten hours can be flown", geo, nil, events{signIn("alice", home, 0, seoul), signIn("alice", away, 10*h, paris)},
			"new_country iamuser/alice 1"},
		{"in under that it cannot", geo, nil, events{signIn("alice", home, 0, seoul, native), signIn("alice", away, 9*h+50*m, paris, native)},
			"impossible_travel shop/alice 2; new_country shop/alice 1"},
		{"Busan is too near to tell", geo, nil, events{signIn("alice", home, 0, seoul), signIn("alice", away, s, busan)}, ""},
		{"one address twice", "impossible_travel", nil, events{signIn("alice", home, 0, seoul), signIn("alice", home, m, paris)}, ""},
		{"an anonymiser", "impossible_travel", nil, events{signIn("alice", home, 0, seoul), signIn("alice", away, m, paris, vpn)}, ""},
		{"no location, an office, a proxy", geo, nil,
			events{signIn("alice", third, -m), signIn("alice", home, 0, seoul), signIn("alice", office, m, paris), signIn("alice", proxy, m, paris)}, ""},
		{"root", "root_login console_without_mfa", nil,
			events{signIn("", office, 0, root, mfa(login.MFANone)), signIn("", office, m, root), signIn("", away, 2*m, root)},
			"root_login root/111122223333 1; root_login root/111122223333 2"},
		{"no MFA", "console_without_mfa", nil,
			events{signIn("alice", home, 0, mfa(login.MFANone)), signIn("bob", home, 0, mfa(login.MFAPassed)), signIn("admin", home, 0, federated, mfa(login.MFANone))},
			"console_without_mfa iamuser/alice 1"},
	})
}

// TestLateEventsGiveTheSameIncidents delays random traffic by up to an hour.
func TestLateEventsGiveTheSameIncidents(t *testing.T) {
	fired := map[string]bool{}
	for seed := range uint64(150) {
		rng := rand.New(rand.NewPCG(seed, 0))
		tune := func(c detect.Rules) {
			c.Get(detect.NewIP).Options.(*detect.NewIPOptions).Scope = []string{"principal", "account", "global"}[seed%3]
			c.Get(detect.NewIP).Window, c.Get(detect.NewDevice).Window = time.Duration(1+seed%4)*h, 2*h
			c.Get(detect.IPFailures).Threshold, c.Get(detect.PasswordSpray).Threshold, c.Get(detect.AccountFailures).Threshold = 3, 4, 3
			c.Get(detect.ImpossibleTravel).Enabled = false // which end of a trip counts depends on the order
		}
		all := numbered(times(120, 0, func(int, time.Duration) login.Event {
			n := rng.IntN(5)
			e := wrong([]string{"alice", "alice", "bob", "carol"}[rng.IntN(4)], []string{home, away, third, office, "2001:db8::1"}[n],
				time.Duration(rng.IntN(4*360))*10*s, browser([]string{"chrome", "firefox", "edge"}[rng.IntN(3)]), []option{seoul, paris}[n%2], mfa(login.MFANone))
			if rng.IntN(4) == 0 {
				e.Outcome = login.Success
			}
			if rng.IntN(4) == 0 {
				native(&e)
			}
			return e
		}))
		arrives := map[string]time.Time{}
		for _, e := range all {
			arrives[e.ID] = e.Time.Add(time.Duration(rng.Int64N(int64(detect.Lateness))))
		}
		tidy, late := newRig(t, tune), newRig(t, tune)
		tidy.replay(all)
		slices.SortFunc(all, func(a, b login.Event) int { return arrives[a.ID].Compare(arrives[b.ID]) })
		late.live(all...)
		if want, got := strings.Split(tidy.found(), "; "), strings.Split(late.found(), "; "); !slices.Equal(got, want) {
			t.Fatalf("seed %d:\nonly live: %v\nonly tidy: %v", seed, minus(got, want), minus(want, got))
		}
		for _, inc := range tidy.incidents() {
			fired[inc.Rule] = true
		}
	}
	if len(fired) < 10 {
		t.Errorf("the traffic fired only %v", fired)
	}
}

func minus(a, b []string) []string {
	a = slices.Clone(a)
	for _, s := range b {
		if i := slices.Index(a, s); i >= 0 {
			a = slices.Delete(a, i, i+1)
		}
	}
	return a
}

func TestARaisedIncidentKeepsItsID(t *testing.T) {
	r := newRig(t, nil)
	r.live(signIn("alice", home, 10*m, id("second")))
	before := r.incidents()[0]
	r.live(signIn("alice", home, 0, id("first")))
	if after := r.incidents(); len(after) != 1 || after[0].ID != before.ID || after[0].Meta.AttemptID != "first" {
		t.Errorf("incidents = %+v, want %s with the earlier evidence", after, before.ID)
	}
}

func TestADateInTheFutureBlindsNoRule(t *testing.T) {
	r := newRig(t, nil)
	r.now = start.Add(2 * m)
	for _, after := range []time.Duration{0, 9000 * day, m, -900 * day, 2 * m} {
		if _, err := r.Ingest(t.Context(), events{wrong("alice", away, after, id(after.String()))}, nil); err != nil {
			t.Fatal(err)
		}
	}
	// The failure dated in the future counts as happening now.
	if got := r.found("console_failures"); got != "console_failures iamuser/alice 4" {
		t.Errorf("found %q", got)
	}
}
