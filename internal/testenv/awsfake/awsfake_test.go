package awsfake

import (
	"fmt"
	"slices"
	"testing"
)

// The responders' tests prove something only while a wrong call fails.
func TestWAFRefusesWrongUpdates(t *testing.T) {
	s := Start(t)
	s.AddIPSet(IPSet{Name: "set", ID: "id", Description: "kept?"})
	update := func(token string, entries ...string) string {
		body := fmt.Sprintf(`{"Name":"set","Id":"id","Scope":"REGIONAL","LockToken":%q,"Addresses":%s}`, token, encode(entries))
		if _, refusal := s.waf(Call{Action: "UpdateIPSet", Account: Account, Body: []byte(body)}); refusal != nil {
			return refusal.Code
		}
		return ""
	}
	const one = "192.0.2.1/32"
	for _, c := range []struct {
		want    string
		entries []string
	}{
		{"ValidationException", nil},
		{"WAFLimitsExceededException", slices.Repeat([]string{one}, 10_001)},
		{"WAFInvalidParameterException", []string{"2001:db8::/64"}},
		{"WAFInvalidParameterException", []string{"192.0.2.1"}},
		{"WAFInvalidParameterException", []string{"0.0.0.0/0"}},
		{"", []string{one}},
	} {
		clear(s.rates)
		if got := update(s.IPSet("set").token, c.entries...); got != c.want {
			t.Errorf("%.3s: got %q, want %q", c.entries, got, c.want)
		}
	}
	clear(s.rates)
	stale, soon := update("stale", one), update("stale", one)
	for i := 0; i < 100 && soon != Throttled.Code; i++ {
		soon = update("stale", one)
	}
	if description := s.IPSet("set").Description; stale != "WAFOptimisticLockException" || soon != Throttled.Code || description != "" {
		t.Errorf("stale: %q, too soon: %q, description: %q", stale, soon, description)
	}
}
