package engine_test

import (
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

func TestNewAddressDataRaisesNoNewCountry(t *testing.T) {
	for name, c := range map[string]struct{ before, after, want string }{
		"the same address":                  {home, home, ""},
		"another address in that country":   {home, away, ""},
		"a country that is really new":      {home, third, "new_country iamuser/alice 1"},
		"an allowed address proves nothing": {office, away, "new_country iamuser/alice 1"},
	} {
		countries := map[string]string{home: "US", office: "US", "192.0.2.200": "US"}
		r := newRig(t, nil)
		r.Enrich = func(e *login.Event) { e.Country = countries[e.IP.String()] }
		r.live(signIn("alice", "192.0.2.200", 0, id("1")), signIn("alice", c.before, m, id("2")))
		countries = map[string]string{home: "DE", away: "DE", office: "DE", third: "FR"}
		r.live(signIn("alice", c.after, h, id("3")), signIn("alice", c.after, 2*h, id("4")))
		if got := r.found("new_country"); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestRelaysDoNotTravel(t *testing.T) {
	relay := func(e *login.Event) { e.Relay = true }
	check(t, []scenario{
		{"a relay has a country but no position", "new_country impossible_travel", nil,
			events{signIn("alice", home, 0, seoul), signIn("alice", away, m, paris, relay)}, "new_country iamuser/alice 1"},
	})
}

func TestAnEmailedCodeIsASecondFactorOnlyAfterThePassword(t *testing.T) {
	passed := challenge("a", "alice", s)
	passed.Method = login.Password
	for want, records := range map[login.MFA]events{
		"":              {challenge("a", "alice", 0), refusal("a", "", m)},
		login.MFAFailed: {challenge("a", "alice", 0), passed, refusal("a", "", m)},
	} {
		r := newRig(t, nil)
		r.live(numbered(records)...)
		attempts, err := r.DB.Attempts(t.Context(), store.AttemptQuery{Page: store.Page{Limit: 9}})
		if err != nil || len(attempts) != 1 || attempts[0].MFA != want || attempts[0].Outcome != login.Failure {
			t.Errorf("want a failure with mfa %q, got %+v, %v", want, attempts, err)
		}
	}
}
