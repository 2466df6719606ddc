package engine_test

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Addresses in networks of their own. home, away and third are in the harness.
const nextDoor, abroad = "192.0.2.200", "2001:db8::1"

func (r *rig) cases() []cases.Case {
	r.t.Helper()
	all, err := r.caseStore.List(r.t.Context(), casestore.Query{Page: store.Page{Limit: math.MaxInt}})
	if err != nil {
		r.t.Fatal(err)
	}
	return all
}

// verdicts returns "verdict resource..." for each case.
func (r *rig) verdicts() string {
	r.t.Helper()
	var lines []string
	for _, c := range r.cases() {
		lines = append(lines, string(c.Verdict)+" "+strings.Join(c.Resources, " "))
	}
	slices.Sort(lines)
	return strings.Join(lines, "; ")
}

func ssh(user string, outcome login.Outcome, ip string, after time.Duration, options ...option) login.Event {
	e := event(login.Log, login.Principal{App: "sshd", User: user}, outcome, ip, after)
	e.Method = login.Password
	for _, apply := range options {
		apply(&e)
	}
	return e
}

func web(user string, outcome login.Outcome, ip string, after time.Duration, options ...option) login.Event {
	return event(login.Native, login.Principal{App: "shop", User: user}, outcome, ip, after, options...)
}

func key(fingerprint string) option {
	return func(e *login.Event) { e.Method, e.Credential = login.Key, fingerprint }
}
func cookie(id string) option    { return func(e *login.Event) { e.Device = id } }
func country(code string) option { return func(e *login.Event) { e.Country = code } }
func relay(e *login.Event)       { e.Relay = true }

func list(events ...login.Event) []login.Event { return events }

// failures makes n wrong SSH passwords, one every gap, that end one gap before the start.
func failures(user, ip string, n int, gap time.Duration) []login.Event {
	return times(n, gap, func(_ int, after time.Duration) login.Event { return ssh(user, login.Failure, ip, -gap-after) })
}

// botnet is like failures, but each comes from another address.
func botnet(user string, n int, gap time.Duration) []login.Event {
	return times(n, gap, func(i int, after time.Duration) login.Event {
		return ssh(user, login.Failure, fmt.Sprintf("2001:db8:bad:%x::1", i), -gap-after)
	})
}

// spray tries n names that do not exist, one a second from the given time.
func spray(ip string, n int, from time.Duration) []login.Event {
	return times(n, s, func(i int, after time.Duration) login.Event {
		return ssh(fmt.Sprint("name", i), login.UnknownUser, ip, from+after)
	})
}

func caseScenarios() map[string]struct {
	want   string
	events []login.Event
} {
	const ok, bad = login.Success, login.Failure
	usual := list(ssh("mira", ok, home, -20*day, country("KR")))
	byKey := list(ssh("mira", ok, home, -20*day, country("KR"), key("A")))
	laptop := list(web("mira", ok, home, -20*day, cookie("laptop"), country("KR"), browser("firefox")))
	console := list(signIn("alice", home, -20*day, browser("chrome"), country("KR")))
	getsIn := func(ip string, options ...option) []login.Event { return list(ssh("mira", ok, ip, 0, options...)) }
	wrongCodes := func(n int, options ...option) []login.Event {
		return times(n, 10*s, func(_ int, after time.Duration) login.Event {
			return web("mira", ok, away, after, append(options, mfa(login.MFAFailed))...)
		})
	}
	consoleFailures := func(n int, ip string, options ...option) []login.Event {
		return times(n, m, func(_ int, after time.Duration) login.Event { return wrong("alice", ip, -m-after, options...) })
	}
	var team, teamMoves, teamMistypes []login.Event
	for i := range 10 {
		user, at := fmt.Sprint("dev", i), time.Duration(i)*5*h
		team = append(team, ssh(user, ok, home, -20*day))
		teamMoves = append(teamMoves, ssh(user, ok, away, at))
		teamMistypes = append(teamMistypes, ssh(user, bad, away, at-20*s), ssh(user, bad, away, at-10*s))
	}
	const wholeTeam = "sshd/dev0 sshd/dev1 sshd/dev2 sshd/dev3 sshd/dev4 sshd/dev5 sshd/dev6 sshd/dev7 sshd/dev8 sshd/dev9"
	// An office where the team has signed in for days, and where people type wrong names.
	var settledIn, wrongNames []login.Event
	for i, name := range []string{"admin", "pi", "ubuntu", "test", "git", "www"} {
		settledIn = append(settledIn, ssh(fmt.Sprint("dev", i), ok, away, -12*day+time.Duration(i)*2*h))
		wrongNames = append(wrongNames, ssh(name, login.UnknownUser, away, -time.Duration(i+1)*20*h))
	}
	// Three of the Internet's scanners, each of which also tries mira.
	var scanners []login.Event
	for i := range 3 {
		ip := fmt.Sprintf("2001:db8:5ca:%x::1", i)
		scanners = slices.Concat(scanners, spray(ip, 5, -5*h+time.Duration(i)*m), failures("mira", ip, 4, 10*m+time.Duration(i)*s))
	}
	forgets := func(options ...option) []login.Event {
		return times(6, 20*s, func(i int, after time.Duration) login.Event {
			if i == 5 {
				return web("mira", ok, away, after, options...)
			}
			return web("mira", bad, away, after, options...)
		})
	}
	luckyAt := func(gap time.Duration) []login.Event {
		return list(ssh("al", ok, away, -2*gap), ssh("bo", ok, away, -gap), ssh("mira", ok, away, 0))
	}
	stuffing := times(60, 5*s, func(i int, after time.Duration) login.Event {
		return web(fmt.Sprint("user", i), bad, fmt.Sprintf("2001:db8:bad:%x::1", i), after)
	})
	ciRun := func(i int, after time.Duration) login.Event {
		who := login.Principal{Type: login.RoleUser, App: "aws", Account: "111122223333", User: "deploy"}
		e := event(login.Role, who, ok, fmt.Sprintf("2001:db%x::1", i), after, []option{seoul, paris}[i%2])
		e.Method = login.Federated
		return e
	}

	type scenario = struct {
		want   string
		events []login.Event
	}
	is := func(want string, events ...[]login.Event) scenario {
		return scenario{want, numbered(slices.Concat(events...))}
	}
	return map[string]scenario{
		"failed guessing":                  is("", usual, failures("mira", away, 200, s), spray(third, 50, 0)),
		"a first sign-in":                  is("", getsIn(away)),
		"the first day's networks":         is("", list(ssh("mira", ok, home, -3*h)), getsIn(away)),
		"a new address in a known network": is("", usual, getsIn(nextDoor)),
		"three mistypes at a new address":  is("", usual, failures("mira", nextDoor, 3, 5*s), getsIn(nextDoor)),
		"many mistypes at home":            is("", usual, failures("mira", home, 15, 5*s), getsIn(home)),
		"an allowed address":               is("", usual, failures("mira", office, 15, 5*s), getsIn(office)),
		"a proxy":                          is("", usual, spray(proxy, 15, -m), getsIn(proxy)),
		"misspelling one's name": is("", getsIn(away), list(
			ssh("mria", login.UnknownUser, away, -9*s), ssh("mir", login.UnknownUser, away, -8*s),
			ssh("ubuntu", login.UnknownUser, away, -7*s), ssh("admin", login.UnknownUser, away, -6*s))),
		"a known key during guessing":     is("", byKey, botnet("mira", 40, m), failures("mira", away, 12, s), getsIn(away, key("A"), country("KR"))),
		"guessing that ended hours ago":   is("", usual, botnet("mira", 30, m), list(ssh("mira", ok, nextDoor, 5*h))),
		"an old password on a home phone": is("", usual, failures("mira", home, 30, m), getsIn(nextDoor)),
		"a known cookie abroad":           is("", laptop, list(web("mira", ok, abroad, 0, cookie("laptop"), country("FR")))),
		"a known browser at a cafe":       is("", console, list(signIn("alice", away, 0, browser("chrome"), country("KR")))),
		"a relay in a known country":      is("", usual, getsIn(away, relay, country("KR"))),
		"CI runners":                      is("", times(12, 20*m, ciRun)),
		"a mistyped code":                 is("", laptop, wrongCodes(2, cookie("new")), list(web("mira", ok, away, m, cookie("new"), mfa(login.MFAPassed)), web("mira", ok, third, -day, cookie("laptop")))),
		"wrong codes on a known device":   is("", laptop, wrongCodes(5, cookie("laptop"))),
		"a team's first sign-ins":         is("", teamMistypes, teamMoves),
		"a newcomer at an office":         is("", settledIn, wrongNames, getsIn(away)),
		"an office that sprays later":     is("", settledIn, getsIn(away), spray(away, 40, 5*h)),

		"colleagues' slips at an office": is("unusual sshd/mira", settledIn, failures("mira", away, 4, day), getsIn(away)),
		"giving up and coming back": is("unusual sshd/mira", failures("mira", away, 2, 5*s), getsIn(away),
			list(ssh("mira", bad, away, -2*day), ssh("mira", bad, away, -2*day+5*s))),
		"a forgotten password on a new phone": is("unusual shop/mira", laptop, forgets(cookie("phone"), country("KR"))),
		"scanners on the first day":           is("unusual sshd/mira", scanners, failures("mira", away, 2, 5*s), getsIn(away)),
		"in after seven wrong codes": is("unusual shop/mira", wrongCodes(7, cookie("new")),
			list(web("mira", ok, away, 10*m, cookie("new"), mfa(login.MFAPassed)))),
		"a new network":                   is("unusual sshd/mira", usual, failures("mira", away, 2, 5*s), getsIn(away)),
		"a new country":                   is("unusual sshd/mira", usual, getsIn(abroad, country("FR"))),
		"a new key":                       is("unusual sshd/mira", byKey, getsIn(home, key("B"))),
		"a known key abroad":              is("unusual sshd/mira", byKey, getsIn(abroad, key("A"), country("FR"))),
		"five failures":                   is("unusual sshd/mira", failures("mira", away, 5, 5*s), getsIn(away)),
		"guessed at every day":            is("unusual sshd/mira", usual, botnet("mira", 150, 20*m), getsIn(nextDoor)),
		"a team moves office":             is("unusual "+wholeTeam, team, teamMistypes, teamMoves),
		"root":                            is("unusual root/111122223333", list(signIn("", home, 0, root), signIn("", home, 3*h, root))),
		"impossible travel":               is("unusual iamuser/alice", list(signIn("alice", home, 0, seoul), signIn("alice", away, h, paris))),
		"two trips a week apart":          is("unusual sshd/mira; unusual sshd/mira", usual, getsIn(away), list(ssh("mira", ok, abroad, 8*day))),
		"a console lock":                  is("attack iamuser/alice", console, consoleFailures(5, away)),
		"three console mistypes at first": is("attack iamuser/alice", consoleFailures(3, away), list(signIn("alice", away, 0))),
		"a campaign":                      is("attack shop/*", laptop, stuffing, list(web("mira", ok, away, 4*m, cookie("laptop")))),
		"a wrong code":                    is("exposed shop/mira", laptop, wrongCodes(1, cookie("thief"))),
		"wrong codes at home":             is("exposed shop/mira", laptop, list(web("mira", ok, home, 0, cookie("thief"), mfa(login.MFAFailed)))),
		"wrong codes with no cookie":      is("exposed shop/mira", laptop, wrongCodes(20)),

		"a burst of guesses":          is("takeover sshd/mira", usual, failures("mira", nextDoor, 6, s), getsIn(nextDoor)),
		"guesses with no history":     is("takeover sshd/mira", failures("mira", away, 30, s), getsIn(away)),
		"a guess every two hours":     is("takeover sshd/mira", usual, failures("mira", away, 4, 2*h), getsIn(away)),
		"a guess every three days":    is("takeover sshd/mira", failures("mira", away, 5, 3*day), getsIn(away)),
		"three guesses on three days": is("takeover sshd/mira", failures("mira", away, 3, day), getsIn(away)),
		"five guesses from abroad":    is("takeover shop/mira", laptop, forgets(cookie("thief"), country("FR"))),
		"a guesser among scanners":    is("takeover sshd/mira", scanners, failures("mira", away, 8, 5*s), getsIn(away)),
		"a spray from an office":      is("takeover sshd/mira", settledIn, spray(away, 40, -m), getsIn(away)),
		"three hits before a spray":   is("takeover sshd/al sshd/bo sshd/mira", luckyAt(s), spray(away, 40, 3*h)),
		"three hits in a long spray": is("takeover sshd/al sshd/bo sshd/mira", luckyAt(3*h), times(60, 10*m, func(i int, after time.Duration) login.Event {
			return ssh(fmt.Sprint("name", i), login.UnknownUser, away, after-9*h)
		})),
		"a lucky sprayer":              is("takeover sshd/mira", spray(away, 100, -h), getsIn(away)),
		"a sprayer lucky at once":      is("takeover sshd/mira", usual, getsIn(away), spray(away, 7, s)),
		"a sprayer lucky twice":        is("takeover sshd/bo sshd/mira", getsIn(away), spray(away, 7, s), list(ssh("bo", ok, away, m))),
		"a botnet":                     is("takeover sshd/mira", usual, botnet("mira", 30, m), getsIn(away)),
		"a slow botnet":                is("takeover sshd/mira", botnet("mira", 8, 2*h), getsIn(away)),
		"the thief's second address":   is("takeover sshd/mira", failures("mira", away, 12, s), getsIn(away), list(ssh("mira", ok, third, 5*m))),
		"a console lock, then a hit":   is("takeover iamuser/alice", console, consoleFailures(3, away, browser("firefox")), list(signIn("alice", away, 0, browser("firefox")))),
		"a code guessed at last":       is("takeover shop/mira", laptop, wrongCodes(20, cookie("thief")), list(web("mira", ok, away, 10*m, cookie("thief"), mfa(login.MFAPassed)))),
		"hits early and late":          is("attack shop/*; takeover shop/bo; takeover shop/mira", stuffing, list(web("mira", ok, away, 7*s), web("bo", ok, third, 4*m))),
		"one break-in at a new office": is("takeover sshd/dev0; unusual "+strings.TrimPrefix(wholeTeam, "sshd/dev0 "), team, teamMoves, failures("dev0", away, 40, s)),
	}
}

// deliverLate repeats some events, and delays each by up to an hour.
func deliverLate(r *rand.Rand, events []login.Event) []login.Event {
	type delivery struct {
		at time.Time
		e  login.Event
	}
	var all []delivery
	for _, e := range events {
		for range 1 + r.IntN(5)/4 {
			all = append(all, delivery{e.Time.Add(time.Duration(r.Int64N(int64(h)))), e})
		}
	}
	slices.SortStableFunc(all, func(a, b delivery) int { return a.at.Compare(b.at) })
	late := make([]login.Event, len(all))
	for i := range all {
		late[i] = all[i].e
	}
	return late
}

// liveRig returns a rig whose clock is after all test events.
func liveRig(t *testing.T) *rig {
	r := newRig(t, nil)
	r.now = start.Add(30 * day)
	return r
}

func TestVerdicts(t *testing.T) {
	for name, scenario := range caseScenarios() {
		t.Run(name, func(t *testing.T) {
			scanned := newRig(t, nil)
			scanned.replay(scenario.events)
			if got := scanned.verdicts(); got != scenario.want {
				t.Fatalf("got %q, want %q", got, scenario.want)
			}

			inOrder := liveRig(t)
			inOrder.live(slices.SortedStableFunc(slices.Values(scenario.events), func(a, b login.Event) int { return a.Time.Compare(b.Time) })...)
			ids := func(r *rig) (ids []string) {
				for _, c := range r.cases() {
					ids = append(ids, c.ID+" "+c.Title+" "+strings.Join(c.Incidents, " "))
				}
				return ids
			}
			if got, want := ids(inOrder), ids(scanned); !slices.Equal(got, want) {
				t.Errorf("live: got %q, want %q", got, want)
			}

			for seed := range uint64(3) {
				late := liveRig(t)
				late.live(deliverLate(rand.New(rand.NewPCG(seed, 1)), scenario.events)...)
				if got := late.verdicts(); got != scenario.want {
					t.Errorf("late, seed %d: got %q, want %q", seed, got, scenario.want)
				}
				late.checkLinks()
			}
		})
	}
}

func TestAnAttackDoesNotHideAnUnusualSignIn(t *testing.T) {
	r := newRig(t, nil)
	r.replay(numbered(slices.Concat(
		list(signIn("alice", home, -20*day, country("KR"))),
		times(5, m, func(_ int, after time.Duration) login.Event { return wrong("alice", away, after) }),
		list(signIn("alice", abroad, 5*h, country("FR"))))))
	all := r.cases()
	if len(all) != 1 || all[0].Verdict != cases.Attack {
		t.Fatalf("got %q, want one attack", r.verdicts())
	}
	if summary := all[0].Summary; strings.Contains(summary, "no sign") || !strings.Contains(summary, abroad) {
		t.Errorf("the summary hides the sign-in: %s", summary)
	}
	if !slices.ContainsFunc(all[0].NextSteps, func(step cases.Step) bool { return strings.Contains(step.Text, abroad) }) {
		t.Errorf("no step asks about the sign-in: %+v", all[0].NextSteps)
	}
}

func TestAnAddressIsNotCalledNewWithoutAHistory(t *testing.T) {
	for name, want := range map[string]string{
		"guesses with no history": "no earlier sign-in to compare",
		"a burst of guesses":      "which mira had not used before",
	} {
		r := newRig(t, nil)
		r.replay(caseScenarios()[name].events)
		if summary := r.cases()[0].Summary; !strings.Contains(summary, want) {
			t.Errorf("%s: %q lacks %q", name, summary, want)
		}
	}
}

// checkLinks checks that each incident is either background or in the case that it names.
func (r *rig) checkLinks() {
	r.t.Helper()
	holders := map[string][]string{}
	for _, c := range r.cases() {
		for _, id := range c.Incidents {
			holders[id] = append(holders[id], c.ID)
		}
	}
	for _, inc := range r.incidents() {
		if inc.Background != (len(holders[inc.ID]) == 0) || inc.Background != (inc.CaseID == "") ||
			(inc.CaseID != "" && !slices.Contains(holders[inc.ID], inc.CaseID)) {
			r.t.Errorf("%s on %s has case %q and background %v, but is in %v", inc.Rule, inc.Resource, inc.CaseID, inc.Background, holders[inc.ID])
		}
	}
}

// denseTraffic makes bursts by a few users from a few addresses, so that cases
// appear, merge, split and are withdrawn.
func denseTraffic(r *rand.Rand) []login.Event {
	var events []login.Event
	var at time.Duration
	for range 40 {
		at += time.Duration(r.ExpFloat64() * float64([]time.Duration{10 * m, 3 * h}[r.IntN(2)]))
		source, user, spraying := r.IntN(3), []string{"alice", "Alice", "bob", "carol"}[r.IntN(4)], r.IntN(5) == 0
		n := r.IntN(6)
		ip := []string{home, nextDoor, away, third, abroad, "2001:db9::1"}[n]
		where := []option{seoul, busan, paris, paris, country("US"), country("")}[n]
		for range 1 + r.IntN(12) {
			at += time.Duration(1+r.IntN(40)) * s
			if spraying {
				user = fmt.Sprint("user", r.IntN(12))
			}
			outcome := login.Failure
			if r.IntN(5) == 0 {
				outcome = login.Success
			}
			agent := browser([]string{"chrome", "firefox"}[r.IntN(2)])
			switch source {
			case 0:
				events = append(events, event(login.Console, iamUser(user), outcome, ip, at, where, agent))
			case 1:
				events = append(events, ssh(user, outcome, ip, at, where))
			default:
				factor := mfa([]login.MFA{"", "", login.MFAPassed, login.MFAFailed}[r.IntN(4)])
				events = append(events, web(user, outcome, ip, at, where, factor, cookie([]string{"", "a", "b"}[r.IntN(3)])))
			}
		}
	}
	return numbered(events)
}

func TestLateAndRepeatedEventsGiveTheSameCases(t *testing.T) {
	seen := map[string]bool{}
	for seed := range uint64(*caseSeeds) {
		r := rand.New(rand.NewPCG(seed, 2))
		events := denseTraffic(r)
		scanned, late := newRig(t, nil), liveRig(t)
		scanned.replay(events)
		late.live(deliverLate(r, events)...)
		if got, want := late.verdicts(), scanned.verdicts(); got != want {
			t.Errorf("seed %d:\n got %s\nwant %s", seed, got, want)
		}
		late.checkLinks()
		for _, c := range scanned.cases() {
			seen[string(c.Verdict)] = true
		}
	}
	if len(seen) < 4 {
		t.Errorf("the traffic gave only %v", seen)
	}
}

var caseSeeds = flag.Int("case-seeds", 20, "how many seeds the property test of cases tries")
