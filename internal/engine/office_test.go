package engine_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// visiting replaces each success at the office with a colleague's, and moves the account's own to
// its home. The office is then crowded and the device known, but the account is not an owner there.
func visiting(all ...login.Event) (result []login.Event) {
	for _, e := range all {
		if e.Outcome == login.Success {
			colleague := e
			colleague.User = "colleague of " + e.User
			if e.ID != "" {
				colleague.ID = e.ID + " colleague"
			}
			result = append(result, colleague)
			e.IP = netip.MustParseAddr(home)
		}
		result = append(result, e)
	}
	return result
}

func TestAnOfficeIsBlockedForStrangersGuessesAndNotForItsMistypes(t *testing.T) {
	tries := func(n int, outcome login.Outcome, from time.Duration, who func(i int) (user, device string)) []login.Event {
		return times(n, 5*s, func(i int, after time.Duration) login.Event {
			user, device := who(i)
			return shopLogin(user, outcome, away, device, from+after)
		})
	}
	owner := func(i int) (string, string) { return fmt.Sprint("u", i), fmt.Sprint("d", i) }
	first := func(int) (string, string) { return owner(0) }
	stranger := func(i int) (string, string) { return fmt.Sprint("u", i), "other" }
	hammer := func(int) (string, string) { return "u0", "" }
	for name, c := range map[string]struct {
		staff, mistypes, guesses int
		mistyper, guesser        func(int) (string, string)
		blocked                  bool
	}{
		"everyone mistypes":          {30, 30, 0, owner, nil, false},
		"some on a new browser":      {30, 30, 9, owner, stranger, false},
		"a spray among the mistypes": {30, 30, 10, owner, stranger, true},
		"a spray":                    {30, 0, 10, nil, stranger, true},
		"guesses at one account":     {30, 0, 10, nil, hammer, true},
		"a household is not a crowd": {3, 10, 0, first, nil, true},
		"four others are the least":  {4, 10, 0, first, nil, false},
	} {
		r := newRig(t, nil)
		r.live(numbered(append(visiting(tries(c.staff, login.Success, -day, owner)...),
			append(tries(c.mistypes, login.Failure, -4*m, c.mistyper), tries(c.guesses, login.Failure, -m, c.guesser)...)...))...)
		if r.blocks(away) != c.blocked || r.found("ip_failures") == "" {
			t.Errorf("%s: blocked is %v, with the incidents %q", name, !c.blocked, r.found())
		}
		if err := r.Trap(t.Context(), shopLogin("u1", login.Unknown, away, "d1", 0)); err != nil || !r.blocks(away) {
			t.Errorf("%s: a bot in the honeypot is not blocked: %v", name, err)
		}
	}
}

func TestSlowFailuresAmongAnOfficesMistypesBlockOnlyAsASpray(t *testing.T) {
	type series struct {
		n, accounts int
		from, every time.Duration
		device      string
	}
	for name, c := range map[string]struct {
		failures []series
		blocked  bool
	}{
		"on two accounts":             {[]series{{10, 10, -55 * m, 2 * m, "own"}, {10, 2, -34 * m, 3 * m, "new"}}, false},
		"on ten":                      {[]series{{10, 10, -55 * m, 2 * m, "own"}, {10, 10, -34 * m, 3 * m, "new"}}, true},
		"and mistypes that come late": {[]series{{1, 1, -56 * m, 0, "own"}, {10, 2, -50 * m, 5 * m, "new"}, {10, 3, -55 * m, s, "own"}}, false},
	} {
		var events []login.Event
		for i, run := range append([]series{{30, 30, -day, m, "own"}}, c.failures...) {
			outcome := map[bool]login.Outcome{true: login.Success, false: login.Failure}[i == 0]
			for j := range run.n {
				events = append(events, shopLogin(fmt.Sprint("u", j%run.accounts), outcome, away, run.device, run.from+time.Duration(j)*run.every))
			}
		}
		r := newRig(t, nil)
		for _, e := range numbered(visiting(events...)) {
			r.live(e)
		}
		if r.blocks(away) != c.blocked {
			t.Errorf("%s: blocked is %v, with the incidents %q", name, !c.blocked, r.found())
		}
	}
}

func (r *rig) blocks(address string) bool {
	blocked, err := store.Do(r.t.Context(), r.DB, func(tx *store.Tx) (bool, error) {
		return r.list.Find(tx, netip.MustParseAddr(address)) != nil, nil
	})
	if err != nil {
		r.t.Fatal(err)
	}
	return blocked
}

func TestMistypesExcuseNoOtherFailuresAndAddToNone(t *testing.T) {
	r, n := newRig(t, nil), 0
	try := func(count int, outcome login.Outcome, device string, options ...option) {
		for i := range count {
			n, r.now = n+1, r.now.Add(s)
			e := shopLogin(fmt.Sprint("u", i), outcome, away, device, r.now.Sub(start))
			for _, apply := range append(options, id(fmt.Sprint(n))) {
				apply(&e)
			}
			r.live(visiting(e)...)
		}
	}
	expect := func(what string, blocked bool) {
		if r.blocks(away) != blocked {
			t.Fatalf("%s: blocked is %v", what, !blocked)
		}
	}
	forum := func(e *login.Event) { e.App = "forum" }
	try(20, login.Success, "own")
	try(20, login.Success, "own", forum)
	try(20, login.Failure, "own")
	try(1, login.Failure, "", app("sshd"))
	expect("one failure elsewhere", false)
	try(4, login.Failure, "other")
	try(4, login.Failure, "other", forum)
	expect("nine in three applications", false)
	try(1, login.UnknownUser, "", forum)
	expect("ten", true)

	if err := r.DB.Update(t.Context(), func(tx *store.Tx) error {
		_, err := r.list.Lift(tx, netip.MustParsePrefix(away+"/32"))
		return err
	}); err != nil {
		t.Fatal(err)
	}
	try(20, login.Failure, "own")
	expect("mistypes after the block was lifted", false)
	try(10, login.Failure, "other")
	expect("guesses after it", true)
}
