package risk_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
)

func TestTheDeviceAndTheAddressChooseTheBand(t *testing.T) {
	s := newSite().daily(5)
	s.expect(t, "as ever", login.Allow)
	s.expect(t, "the laptop abroad", login.Allow, abroad, hidden)
	s.expect(t, "a new browser at home", login.Allow, stranger, firefox)
	s.expect(t, "a perfect copy next door", login.AskMFA, stranger, nextDoor)
	s.expect(t, "the same with no device id", login.AskMFA, device(""), nextDoor)
	s.expect(t, "the laptop's cookie in another browser and system", login.AskMFA, firefox, nextDoor)
	s.expect(t, "a new browser abroad", login.AskMFA, stranger, abroad, firefox)
	s.expect(t, "nothing like the owner", login.Deny, stranger, abroad, firefox, french)
	s.expect(t, "an account with no history", login.Allow, user("bob"), abroad, hidden)
}

func TestWhichKnownAddressesVouch(t *testing.T) {
	carrier := func(n int) change { return from(fmt.Sprint("198.51.100.", n), 64600) }
	others := func(n int, outcome login.Outcome) func(*site) {
		return func(s *site) {
			for i := range n {
				s.try(outcome, user(strconv.Itoa(i)))
			}
		}
	}
	for name, c := range map[string]struct {
		history func(*site)
		at      []change
		want    login.Action
	}{
		"a household's":            {others(2, login.Success), nil, login.Allow},
		"one that many share":      {others(4, login.Success), nil, login.AskMFA},
		"one mistyped name":        {others(1, login.UnknownUser), nil, login.Allow},
		"guesses at others":        {others(2, login.Failure), nil, login.AskMFA},
		"unused for half a year":   {func(s *site) { s.now = s.now.Add(181 * day) }, nil, login.AskMFA},
		"now in another network":   {func(*site) {}, []change{from("192.0.2.1", 64501)}, login.AskMFA},
		"a home's new address":     {func(s *site) { s.daily(1, nextDoor) }, []change{nextDoor}, login.Allow},
		"a favourite VPN exit":     {func(s *site) { s.daily(20, nextDoor, hidden) }, []change{nextDoor}, login.AskMFA},
		"a home's former address":  {func(s *site) { s.daily(3, nextDoor) }, nil, login.AskMFA},
		"its provider's carrier":   {func(s *site) { s.daily(1, phone, nextDoor) }, nil, login.Allow},
		"a hotel that was left":    {func(s *site) { s.daily(3, abroad).daily(1) }, []change{abroad}, login.AskMFA},
		"a private address":        {func(s *site) { s.daily(20, from("10.0.0.1", 0)) }, []change{from("10.0.0.1", 0)}, login.AskMFA},
		"a trusted proxy":          {func(s *site) { s.Proxies = login.Networks{netip.MustParsePrefix("192.0.2.1/32")} }, nil, login.AskMFA},
		"one on the allow list":    {func(s *site) { s.Allow = login.Networks{netip.MustParsePrefix("192.0.2.0/24")} }, []change{nextDoor}, login.Allow},
		"a carrier's, seen once":   {func(s *site) { s.daily(1, phone, carrier(1)) }, []change{phone, carrier(1)}, login.AskMFA},
		"a carrier's, among many":  {func(s *site) { s.daily(2, phone, carrier(1)).daily(2, phone, carrier(2)).daily(1, phone, carrier(1)) }, []change{phone, carrier(1)}, login.AskMFA},
		"the same /64, other host": {func(s *site) { s.daily(5, from("2001:db8::1", 64500)) }, []change{from("2001:db8::2", 64500)}, login.Allow},
	} {
		s := newSite().daily(10)
		c.history(s)
		s.expect(t, name, c.want, append(c.at, stranger)...)
	}
}

func TestAShortHistoryVouchesForItsFirstAddressButNoPool(t *testing.T) {
	exit := func(n int) change { return from(fmt.Sprint("198.51.100.", n), 64700) }
	newSite().daily(1).expect(t, "the only address", login.Allow, stranger)
	newSite().daily(1).daily(1, exit(1)).expect(t, "an unlisted exit beside a home", login.AskMFA, exit(1), stranger)
	s := among(func(account, day int) []change { return []change{exit(20*account + day/2)} })
	s.daily(1, exit(250)).expect(t, "the only address, where others keep moving", login.AskMFA, exit(250), stranger)
}

func TestASecondFixedLineVouchesOnceTheAccountComesBack(t *testing.T) {
	work := from("198.51.100.1", 64700)
	newSite().daily(10).daily(2, work).daily(3).expect(t, "a workplace", login.Allow, work, stranger)
	newSite().daily(10).daily(2, work).daily(3).expect(t, "the home beside it", login.Allow, stranger)
	newSite().daily(10).daily(2, work, phone).expect(t, "only a phone has used it", login.AskMFA, work, phone, stranger)
	newSite().daily(10).daily(2, work).daily(1, work, user("bob")).expect(t, "another account uses it", login.AskMFA, work, stranger)
	newSite().daily(10).daily(1, from("198.51.100.9", 64700)).daily(2, work).
		expect(t, "its network has changed the account's address", login.AskMFA, work, stranger)
	sameProvider := newSite()
	for range 10 {
		sameProvider.daily(1).daily(1, nextDoor)
	}
	sameProvider.expect(t, "a workplace with the home's provider", login.Allow, nextDoor, stranger)
	sameProvider.expect(t, "the home with the workplace's provider", login.Allow, stranger)
	for _, cafe := range []change{work, from("2001:db8:77::1", 64800)} {
		s := newSite().daily(30, stranger).daily(1, cafe, stranger)
		s.expect(t, "one visit to a network that nobody knows", login.AskMFA, cafe, stranger)
		s.daily(100, stranger).expect(t, "the same, long after", login.AskMFA, cafe, stranger)
	}
}

// among returns a site of ten accounts, each of which signs in daily for twenty days, as live says.
func among(live func(account, day int) []change) *site {
	s := newSite()
	for today := range 20 {
		for account := range 10 {
			s.try(login.Success, append(live(account, today), user(strconv.Itoa(account)))...)
		}
		s.now = s.now.Add(day)
	}
	return s
}

func TestNetworkHistoryDistinguishesAHomeFromAPool(t *testing.T) {
	line := func(account, n int) change { return from(fmt.Sprintf("198.51.%d.%d", account, n), 64500) }
	six := func(account int) change { return from(fmt.Sprintf("2001:db8:%d::1", account), 64500) }
	cell := func(account, n int) change { return from(fmt.Sprintf("203.0.%d.%d", account, n), 64600) }
	for name, c := range map[string]struct {
		live func(account, day int) []change
		at   []change
		want login.Action
	}{
		"a home whose address changed yesterday": {
			func(a, d int) []change { return []change{line(a, d/19)} }, []change{line(0, 1)}, login.Allow,
		},
		"a home with both kinds of address": {
			func(a, d int) []change { return []change{[]change{line(a, 0), six(a), six(a), six(a)}[d%4]} }, []change{line(0, 0)}, login.Allow,
		},
		"a forgetful browser where homes change their address every other day": {
			func(a, d int) []change { return []change{line(a, d/2), stranger} }, []change{line(0, 9)}, login.Allow,
		},
		"a forgetful browser's latest exit, on a VPN that it mostly uses": {
			func(a, d int) []change { return []change{[]change{line(a, 0), cell(a, d)}[min(d/4, 1)], stranger} }, []change{cell(0, 19)}, login.AskMFA,
		},
		"a forgetful phone's latest address, from a provider of homes too": {
			func(a, d int) []change { return [][]change{{phone, line(a, d), stranger}, {line(a, 0)}}[a%2] }, []change{phone, line(0, 19)}, login.AskMFA,
		},
		"a home beside a workplace with the same provider": {
			func(a, d int) []change { return []change{line(a, (1-min(a, 1))*(d%2))} }, []change{line(0, 0)}, login.Allow,
		},
		"a carrier's address that a phone keeps for a week": {
			func(a, d int) []change { return []change{phone, cell(a, d/7), stranger} }, []change{phone, cell(0, 2)}, login.AskMFA,
		},
		"a carrier's address that a laptop has had beside its home": {
			func(a, d int) []change { return []change{[]change{line(a, 0), cell(a, d/4)}[d%2]} }, []change{cell(0, 4)}, login.AskMFA,
		},
	} {
		among(c.live).daily(60, user("desk")).expect(t, name, c.want, append(c.at, user("0"), stranger)...)
	}
}

func TestAShortHistoryTakesTheSitesCountryForHome(t *testing.T) {
	newSite().daily(30, user("bob"), nextDoor).daily(1, abroad).daily(1).daily(1, abroad).
		expect(t, "an unlisted exit, twice in three logins", login.AskMFA, abroad, stranger)
	newSite().daily(30, user("bob"), nextDoor).daily(5, abroad).daily(1).daily(5, abroad).
		expect(t, "a home in another country", login.Allow, abroad, stranger)
}

func TestSharedAddressSpaceVouchesOnlyWhereAccountsHaveTheirOwn(t *testing.T) {
	for name, c := range map[string]struct {
		own    string
		others []string
		want   login.Action
	}{
		"each on its own":      {"100.64.0.1", []string{"100.64.0.2", "100.64.0.3", "100.64.0.4", "100.64.0.5"}, login.Allow},
		"too few to tell":      {"100.64.0.1", []string{"100.64.0.2"}, login.AskMFA},
		"another account here": {"100.64.0.1", []string{"100.64.0.1", "100.64.0.3", "100.64.0.4", "100.64.0.5"}, login.AskMFA},
		"private ones never":   {"10.0.0.1", []string{"10.0.0.2", "10.0.0.3", "10.0.0.4", "10.0.0.5"}, login.AskMFA},
	} {
		s := newSite()
		for i, address := range c.others {
			s.daily(3, user(strconv.Itoa(i)), from(address, 0))
		}
		s.daily(10, from(c.own, 0)).expect(t, name, c.want, from(c.own, 0), stranger)
	}
}

func TestARelayNeverVouchesAndIsNotHostile(t *testing.T) {
	relay := func(e *login.Event) { e.Relay, e.Anonymous = true, new(true) }
	newSite().daily(20, relay).expect(t, "the only address", login.AskMFA, relay, stranger)
	for _, model := range []string{"adaptive", "points"} {
		s := newSite().daily(5)
		s.Model = model
		relayed := s.preview(risk.Request{Event: s.event(nextDoor, relay)})
		direct := s.preview(risk.Request{Event: s.event(nextDoor)})
		if relayed.Score != direct.Score {
			t.Errorf("%s: a relay scores %+v, and any new address %d", model, relayed.Decision, direct.Score)
		}
	}
}

func TestACampaignTightensForUnknownDevicesOnly(t *testing.T) {
	s := newSite().daily(5)
	for name, c := range map[string]struct {
		changes []change
		want    login.Action
	}{
		"a known device":       {[]change{abroad}, login.Allow},
		"a new device at home": {[]change{stranger}, login.Challenge},
		"no history":           {[]change{user("bob")}, login.AskMFA},
		"and it locks nobody":  {[]change{stranger, abroad, hidden, firefox}, login.AskMFA},
	} {
		if got := s.preview(risk.Request{Event: s.event(c.changes...), Campaign: true}); got.Action != c.want {
			t.Errorf("%s: %+v, want %s", name, got.Decision, c.want)
		}
	}
}

// traits set one trait each: to one of a few values that histories have, or with
// n of novel to one that none has.
var traits = map[string]func(e *login.Event, n int){
	"device":   func(e *login.Event, n int) { e.Device = fmt.Sprint("d", n) },
	"address":  func(e *login.Event, n int) { e.IP = netip.AddrFrom4([4]byte{192, 0, 2, byte(n)}) },
	"network":  func(e *login.Event, n int) { e.ASN = uint32(64500 + n) },
	"country":  func(e *login.Event, n int) { e.Country = fmt.Sprint("C", n) },
	"city":     func(e *login.Event, n int) { e.City = fmt.Sprint("c", n) },
	"browser":  func(e *login.Event, n int) { e.Browser = fmt.Sprint("b", n) },
	"version":  func(e *login.Event, n int) { e.Version = strconv.Itoa(n) },
	"system":   func(e *login.Event, n int) { e.System, e.Form = fmt.Sprint("s", n), []string{"desktop", "mobile"}[n%2] },
	"language": func(e *login.Event, n int) { e.AcceptLanguage = fmt.Sprint("l", n) },
	"referer":  func(e *login.Event, n int) { e.Referer = fmt.Sprintf("https://r%d.example/", n) },
	"hidden":   func(e *login.Event, n int) { e.Anonymous = new(n >= 3) },
}

const novel = 99

func TestMoreNoveltyNeverLowersAScore(t *testing.T) {
	names := []string{"device", "address", "network", "country", "city", "browser", "version", "system", "language", "referer", "hidden"}
	rises := map[string]int{}
	for seed := range uint64(300) {
		r, s := rand.New(rand.NewPCG(seed, 0)), newSite()
		s.Model = []string{"adaptive", "adaptive", "points"}[seed%3]
		// Skewed, so that some values are usual and others rare.
		anyLogin := func(e *login.Event) {
			for _, name := range names {
				traits[name](e, r.IntN(1+r.IntN(1+r.IntN(4))))
			}
		}
		for range 1 + r.IntN(80) {
			s.now = s.now.Add(time.Duration(r.IntN(48)) * time.Hour)
			s.try([]login.Outcome{login.Success, login.Failure}[r.IntN(8)/7], anyLogin, user([]string{"alice", "alice", "bob", "eve"}[r.IntN(1+int(seed%4))]))
		}
		for range 30 {
			request := risk.Request{Event: s.event(anyLogin), Campaign: r.IntN(4) == 0}
			before := s.preview(request)
			for _, i := range r.Perm(len(names)) {
				traits[names[i]](request.Event, novel)
				after, total := s.preview(request), 0
				for _, reason := range after.Reasons {
					total += reason.Points
				}
				if after.Score < before.Score || after.Score > 100 || total != after.Score {
					t.Fatalf("seed %d, %s: a new %s made\n%+v of\n%+v", seed, s.Model, names[i], after.Decision, before.Decision)
				}
				rises[names[i]] += min(after.Score-before.Score, 1)
				before = after
			}
		}
	}
	for _, name := range names {
		if rises[name] == 0 {
			t.Errorf("a new %s never raised a score", name)
		}
	}
}

func TestRecordsStaySmallAndKeepTheOwnersLaptop(t *testing.T) {
	s := newSite().daily(2)
	for i := range 5000 {
		s.now = s.now.Add(2 * time.Minute)
		s.try(login.Success, stranger, func(e *login.Event) { e.City, e.Version = strconv.Itoa(i), strconv.Itoa(i) })
		s.try([]login.Outcome{login.Success, login.Failure}[i%2], user(strconv.Itoa(i)))
	}
	kept, err := json.Marshal([]any{s.profiles["alice"], s.budgets["alice"], s.all(s.event())})
	if err != nil || len(kept) > 40<<10 {
		t.Errorf("%d bytes, %v", len(kept), err)
	}
	s.expect(t, "the laptop", login.Allow, abroad)
}
