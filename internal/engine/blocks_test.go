package engine_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

// send is [rig.live] for events that have no id yet.
func (r *rig) send(all ...login.Event) {
	r.t.Helper()
	for _, e := range all {
		e.ID = login.Hash(e.User, e.IP.String(), e.Time.String(), string(e.Outcome))
		r.live(e)
	}
}

// fromNow moves events that begin at start to begin a second from now.
func (r *rig) fromNow(all events) events { return later(r.now.Sub(start)+s, all) }

func (r *rig) update(change func(*store.Tx) error) {
	r.t.Helper()
	if err := r.DB.Update(r.t.Context(), change); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) lift(ip string) {
	r.t.Helper()
	network, _ := block.ParseTarget(ip)
	r.update(func(tx *store.Tx) error {
		_, err := r.list.Lift(tx, network)
		return err
	})
}

// wantBlocks checks the list, as "network time-left exceptions".
func (r *rig) wantBlocks(want string) {
	r.t.Helper()
	all, err := r.list.All(r.t.Context())
	if err != nil {
		r.t.Fatal(err)
	}
	got := ""
	for _, b := range all {
		got += fmt.Sprint(login.FormatNetwork(b.Network), " ", b.Until.Sub(r.now).Round(h).Hours(), "h ", b.Except)
	}
	if got != want {
		r.t.Fatalf("blocks = %q, want %q", got, want)
	}
}

func TestOwnersAreNotBlocked(t *testing.T) {
	var colleagues events
	for i := range 12 {
		user := fmt.Sprint("u", i)
		colleagues = append(colleagues, signIn(user, away, -h, onSSHD), wrong(user, away, time.Duration(i)*s, onSSHD))
	}
	officeSpray := slices.Concat(colleagues, times(1560, s/10, func(i int, at time.Duration) login.Event {
		return wrong(fmt.Sprint("u", i%12), away, at, onSSHD)
	}))
	runners := times(80, m, func(i int, at time.Duration) login.Event {
		return signIn("mira", fmt.Sprint("192.0.2.", i+1), at-day, onSSHD)
	})
	for name, c := range map[string]struct {
		events
		blocked bool
	}{
		"a phone with an old password, for two days": {guessesAt("mira", away, 2*4320, 20*s, onSSHD), false},
		"four such devices":                          {guessesAt("mira", away, 500, 5*s, onSSHD), false},
		"a deploy tool's keys":                       {guessesAt("mira", away, 400, s/2, onSSHD, keysOnly), false},
		"an account that CI runners share":           {append(guessesAt("mira", away, 40, s, onSSHD), runners...), false},
		"and 30 days after its sign-in":              {append(later(3*day, guessesAt("mira", away, 40, s, onSSHD)), runners...), true},
		"colleagues who each mistype":                {colleagues, false},
		"130 passwords at each colleague":            {officeSpray, true},
		"a password a second":                        {guessesAt("mira", away, 170, s, onSSHD), true},
		"guesses at another account":                 {guessesAt("root", away, 10, s, onSSHD), true},
		"the same name on another app":               {guessesAt("mira", away, 10, s, app("wiki")), true},
		"guesses around the owner's failure":         {tryNames("root root root root root mira root root root root root", away, s, onSSHD), true},
		"nine of them":                               {tryNames("root root root root root mira mira root root root root", away, s, onSSHD), false},
		"a spray around the owner's failure":         {tryNames("a b c d e mira f g h i j", away, 4*m, onSSHD), true},
		"after 30 days":                              {later(3*day, guessesAt("mira", away, 10, s, onSSHD)), true},
	} {
		r := newRig(t, nil)
		r.replay(numbered(append(c.events, signIn("mira", away, -28*day+m, onSSHD))))
		everBlocked := false
		for _, inc := range r.incidents() {
			for _, a := range inc.Actions {
				everBlocked = everBlocked || !a.Until.IsZero()
			}
		}
		if everBlocked != c.blocked {
			t.Errorf("%s: blocked is %v, with the incidents %s", name, everBlocked, r.found())
		}
	}
}

func TestALongerBlockExtendsAShorterOneAndDoubles(t *testing.T) {
	r := newRig(t, nil)
	guess := func(n int) { r.send(r.fromNow(guessesAt("root", away, n, s, onSSHD))...) }
	for _, hours := range [][2]int{{4, 24}, {8, 48}, {16, 96}, {32, 168}, {64, 168}} {
		guess(10)
		r.wantBlocks(fmt.Sprintf("%s %dh []", away, hours[0]))
		guess(20)
		r.wantBlocks(fmt.Sprintf("%s %dh []", away, hours[1]))
		r.now = r.now.Add(2 * h)
		guess(40)
		r.wantBlocks(fmt.Sprintf("%s %dh []", away, hours[1]-2))
		r.now = r.now.Add(time.Duration(hours[1]-2) * h)
	}
}

func TestFailuresFromBeforeAnUnblockExtendNoBlock(t *testing.T) {
	r := newRig(t, nil)
	r.send(guessesAt("root", away, 30, s, onSSHD)...)
	r.lift(away)
	r.send(r.fromNow(guessesAt("root", away, 29, s, onSSHD))...)
	r.wantBlocks(away + " 4h []")
	r.send(r.fromNow(guessesAt("root", away, 1, s, onSSHD))...)
	r.wantBlocks(away + " 24h []")
}

func TestAClockSetBackStretchesABlockByNoMoreThanTheStep(t *testing.T) {
	r := newRig(t, nil)
	r.send(guessesAt("root", away, 30, s, onSSHD)...)
	r.now = r.now.Add(-9 * h)
	r.send(r.fromNow(guessesAt("root", away, 60, s, onSSHD))...)
	r.wantBlocks(away + " 33h []")
}

func TestASubnetsBlockLeavesOwnersOut(t *testing.T) {
	r := newRig(t, nil)
	r.list.Allow = append(r.list.Allow, netip.MustParsePrefix("203.0.113.16/28"))
	r.list.Proxies = append(r.list.Proxies, netip.MustParsePrefix("203.0.113.3/32"))
	allow := func(cidr string) {
		r.update(func(tx *store.Tx) error {
			return r.list.AddAllowance(tx, block.Allowance{Network: netip.MustParsePrefix(cidr)})
		})
	}
	allow("203.0.113.4/32")
	r.send(signIn("old", "203.0.113.1", -40*day, onSSHD), signIn("mira", "203.0.113.2", -50*day, onSSHD), signIn("mira", "203.0.113.2", -25*day, onSSHD))
	r.send(inTurns(10, 10, s, onSSHD)...)
	r.wantBlocks("203.0.113.0/24 24h [203.0.113.2/32 203.0.113.3/32 203.0.113.4/32 203.0.113.16/28]")

	allow("203.0.113.5/32")
	r.lift("203.0.113.6")
	r.send(signIn("ann", "203.0.113.7", m, native))
	for last := range 9 {
		ip := fmt.Sprint("203.0.113.", last)
		if want := last < 2 || last == 8; r.blocks(ip) != want {
			t.Errorf("%s: blocked is %v", ip, !want)
		}
	}
	r.list.Proxies = append(r.list.Proxies, netip.MustParsePrefix("203.0.0.0/16"))
	r.wantBlocks("")
}

func TestSignInsStoredByAnEarlierReleaseAreLeftOut(t *testing.T) {
	r := newRig(t, nil)
	r.update(func(tx *store.Tx) error {
		for _, e := range numbered(events{signIn("mira", away, -20*day, onSSHD), wrong("mira", third, -day, onSSHD)}) {
			tx.PutAttempt(store.Attempt{Event: e, Expires: start.Add(day)})
		}
		return nil
	})
	if err := r.ImportOwners(t.Context()); err != nil {
		t.Fatal(err)
	}
	r.send(inTurns(10, 10, s, onSSHD)...)
	r.wantBlocks("203.0.113.0/24 24h [203.0.113.9/32]")
}

func TestAtTheGateASubnetsBlockOnlyForcesMFA(t *testing.T) {
	r := newRig(t, nil)
	r.send(signIn("mira", third, -day, onSSHD))
	r.send(inTurns(10, 10, s, onSSHD)...)
	for ip, want := range map[string]bool{away: true, third: false, home: false} {
		e := shopLogin("ann", login.Unknown, ip, "", 9*s)
		attempt, err := r.Assess(t.Context(), risk.Request{Event: &e})
		if err != nil {
			t.Fatal(err)
		}
		forced := slices.ContainsFunc(attempt.Decision.Reasons, func(r login.Reason) bool { return r.Factor == "subnet" })
		if forced != want || (attempt.Decision.Action == login.AskMFA) != want {
			t.Errorf("%s: got %+v", ip, attempt.Decision)
		}
	}
}

func TestGuessesAtAnotherServiceTakeABlockBeyondTheGate(t *testing.T) {
	r := newRig(t, nil)
	for _, step := range []struct {
		service option
		gate    bool
	}{{native, true}, {onSSHD, false}, {native, false}} {
		r.send(r.fromNow(guessesAt("root", away, 12, s, step.service))...)
		all, err := r.list.All(t.Context())
		if err != nil || len(all) != 1 || all[0].Gate != step.gate {
			t.Fatalf("blocks = %+v, %v; want one with Gate %v", all, err, step.gate)
		}
	}
}

func TestATakeoverDoesNotAskForABlockThatIsEnforced(t *testing.T) {
	r := newRig(t, nil)
	r.caseStore.Enforced = r.list.EnforcedFor
	r.send(append(guessesAt("mira", away, 12, s, onSSHD), signIn("mira", away, m, onSSHD))...)
	for _, c := range []struct{ ports, want string }{
		{"443", "Block " + away + "."},
		{"22", away + " is blocked already, enforced by the firewall on web1"},
	} {
		firewall := block.Enforcer{Report: block.Report{Name: "web1"}, Kind: block.HostFirewall}
		r.update(func(tx *store.Tx) error {
			return errors.Join(firewall.Ports.UnmarshalText([]byte(c.ports)), block.SaveReport(tx, firewall))
		})
		steps := r.cases()[0].NextSteps
		if got := steps[len(steps)-2].Text; !strings.HasPrefix(got, c.want) {
			t.Errorf("with --ports %s the step is %q, want %q", c.ports, got, c.want)
		}
	}
}
