package engine_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
)

const years = 73 * 365 * day

// futureWays are the ways in which an event dated in the future can have reached the store.
var futureWays = map[string]func(r *rig, e login.Event){
	"as an event": func(r *rig, e login.Event) {
		e.ID = login.NewID(r.now)
		if _, err := r.Ingest(r.t.Context(), []login.Event{e}, nil); err != nil {
			r.t.Fatal(err)
		}
	},
	"through the gate": func(r *rig, e login.Event) {
		attempt, err := r.Assess(r.t.Context(), risk.Request{Event: &e})
		if err == nil {
			_, err = r.Conclude(r.t.Context(), attempt.ID, e.Outcome, "")
		}
		if err != nil {
			r.t.Fatal(err)
		}
	},
}

// storeUnlimited leaves the state that an earlier release left, which believed every timestamp.
func (r *rig) storeUnlimited(events ...login.Event) {
	now := r.now
	for _, e := range events {
		r.enter(e)
	}
	r.now = now
}

func TestAFutureEventEndsNoLockAndRefillsNoBudget(t *testing.T) {
	for way, send := range futureWays {
		r := newRig(t, nil)
		r.enter(ownerLogin("locked", -day))
		r.guess(foreignLogin("locked", away, 0), "")
		for i := range 10 {
			r.guess(shopLogin("spent", login.Failure, fmt.Sprint("20.0.0.", i), "", 0), "")
		}
		send(r, foreignLogin("locked", third, years))
		send(r, shopLogin("spent", login.Failure, third, "", years))
		for user, factor := range map[string]string{"locked": "locked", "spent": "budget"} {
			if d := r.guess(shopLogin(user, login.Failure, home, "new", s), ""); !hasFactor(d, factor) {
				t.Errorf("%s, %s: %+v", way, user, d)
			}
		}
		r.guess(foreignLogin("locked", away, h), "")
		if d := r.guess(shopLogin("locked", login.Failure, home, "new", h), ""); !hasFactor(d, "locked") {
			t.Errorf("%s: no later lock: %+v", way, d)
		}
	}
}

func TestAFutureEventHidesNoTravel(t *testing.T) {
	for way, send := range futureWays {
		r := newRig(t, nil)
		r.Gate.Model = "points"
		from := func(ip string, after time.Duration, where option) login.Event {
			e := shopLogin("alice", login.Success, ip, "laptop", after)
			where(&e)
			return e
		}
		send(r, from(home, -m, seoul))
		send(r, from(third, years, seoul))
		r.enter(from(away, m, paris))
		if r.found("impossible_travel") == "" {
			t.Errorf("%s: the incidents are %q", way, r.found())
		}
	}
}

func TestSignInsDatedAheadHideNoCampaign(t *testing.T) {
	for way, send := range futureWays {
		r := newRig(t, nil)
		for i, e := range newShop(1).botnet(0, 10*m, 0.5).events {
			r.now = e.Time
			send(r, e)
			if i%20 == 0 {
				send(r, ownerLogin("owner", e.Time.Sub(start)+9*h))
			}
		}
		if n := len(r.campaigns()); n != 1 {
			t.Errorf("%s: %d campaigns", way, n)
		}
	}
}

func TestStoredFutureTimesAreRepaired(t *testing.T) {
	for _, ahead := range []time.Duration{9 * h, years} {
		r := newRig(t, nil)
		r.storeUnlimited(ownerLogin("alice", -day), foreignLogin("alice", away, ahead))
		r.enter(ownerLogin("alice", 0))
		r.guess(foreignLogin("alice", third, h), "")
		if d := r.guess(shopLogin("alice", login.Failure, home, "new", h), ""); !hasFactor(d, "locked") {
			t.Errorf("a lock %s ahead prevents another: %+v", ahead, d)
		}

		r = newRig(t, nil)
		r.storeUnlimited(newShop(1).botnet(ahead, ahead+10*m, 0.5).events...)
		r.enterAll(newShop(2).botnet(0, 10*m, 0.5))
		found := r.campaigns()
		if len(found) != 2 {
			t.Fatalf("%d campaigns, want the one %s ahead and the present one", len(found), ahead)
		}
		for _, inc := range found {
			if until, err := r.CampaignUntil(t.Context(), inc.ID); err != nil || until.After(start.Add(h)) {
				t.Errorf("a campaign runs until %s, %v", until, err)
			}
		}
	}
}

func TestAStoredFutureGuessDoesNotPreventABlock(t *testing.T) {
	r := newRig(t, nil)
	for i := range 6 {
		r.enter(shopLogin(fmt.Sprint("u", i), login.Success, away, "own", -day))
	}
	r.enter(shopLogin("u0", login.Failure, away, "own", -h))
	r.storeUnlimited(shopLogin("u0", login.Failure, away, "own", 9*h), shopLogin("u0", login.Failure, away, "other", 9*h))
	for range 10 {
		r.guess(shopLogin("nobody", login.UnknownUser, away, "", 0), "")
	}
	if !r.blocks(away) {
		t.Error("the address is not blocked")
	}
}

func TestTheOperatorIsWarnedOfFutureEvents(t *testing.T) {
	r := newRig(t, nil)
	var log bytes.Buffer
	r.Log = slog.New(slog.NewTextHandler(&log, nil))
	send := futureWays["as an event"]
	send(r, ownerLogin("alice", 30*s))
	if err := r.FutureEventsProblem(r.now); err != nil {
		t.Errorf("ordinary drift: %v", err)
	}
	for range 50 {
		send(r, ownerLogin("alice", 9*h))
	}
	if text := log.String(); strings.Count(text, "\n") != 1 || !strings.Contains(text, "source=shop") {
		t.Errorf("the log is %q", text)
	}
	if err := r.FutureEventsProblem(r.now); err == nil || !strings.Contains(err.Error(), "shop sent 2026-01-05T18:00:00Z") {
		t.Errorf("the problem is %v", err)
	}
	if err := r.FutureEventsProblem(r.now.Add(h)); err != nil {
		t.Errorf("an hour later: %v", err)
	}
}

func TestAReplayKeepsFutureTimes(t *testing.T) {
	r := newRig(t, nil)
	r.replay(numbered(slices.Concat(
		times(9, h, func(_ int, after time.Duration) login.Event { return wrong("slow", third, years+after) }),
		times(3, s, func(_ int, after time.Duration) login.Event { return wrong("fast", away, years+after) }),
	)))
	if got := r.found("console_failures"); got != "console_failures iamuser/fast 3" {
		t.Errorf("the incidents are %q", got)
	}
}
