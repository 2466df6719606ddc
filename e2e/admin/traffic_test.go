package admin_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"
)

var places = []event{
	{Country: "KR", City: "Seoul", ASN: 64500, Language: "ko-KR,ko;q=0.9"},
	{Country: "KR", City: "Busan", ASN: 64501, Language: "ko-KR,ko;q=0.9"},
	{Country: "US", City: "Ashburn", ASN: 64502, Language: "en-US,en;q=0.9", Anonymous: true},
	{Country: "BR", City: "São Paulo", ASN: 64503, Language: "pt-BR,pt;q=0.9"},
	{Country: "NL", City: "Amsterdam", ASN: 64504, Language: "en-US", Anonymous: true},
	{Country: "VN", City: "Hanoi", ASN: 64505, Language: "vi-VN,vi;q=0.9"},
	{Country: "DE", City: "Frankfurt", ASN: 64506, Language: "de-DE,de;q=0.9"},
}

const customers = 60

func customer(n int) string { return fmt.Sprintf("customer%d@example.com", 1001+n) }

// owner is a customer's usual login.
func owner(n int, at time.Time) event {
	e := places[n%2]
	e.Time, e.App, e.User, e.Outcome, e.Device = at, "shop", customer(n), "success", fmt.Sprint("device-", n)
	e.IP, e.Agent, e.Referer = fmt.Sprint("192.0.2.", 10+n), []string{chrome, safari}[n%3%2], ""
	return e
}

// stranger is a wrong password from abroad.
func stranger(rng *rand.Rand, user, ip string, at time.Time) event {
	e := places[2+min(rng.IntN(5), rng.IntN(6))]
	e.Time, e.App, e.User, e.Outcome, e.IP, e.Agent = at, "shop", user, "failure", ip, []string{firefox, chrome, "python-requests/2.32"}[rng.IntN(3)]
	if rng.IntN(3) == 0 {
		e.Referer = "https://lists.example.net/"
	}
	return e
}

// campaign is the customers' first logins and, in the last minutes, tries from fresh
// addresses that have the passwords of customers 16, 32 and 48.
func campaign(now time.Time) []event {
	rng := rand.New(rand.NewPCG(5, 6))
	var events []event
	for n := range customers {
		events = append(events, owner(n, now.Add(-72*time.Hour)))
	}
	for i := range 160 {
		e := stranger(rng, fmt.Sprintf("leaked%d@example.org", i), fmt.Sprint("203.0.113.", 20+i), now.Add(time.Duration(i-160)*3*time.Second))
		e.Outcome = "unknown_user"
		if i%3 == 0 {
			e.User, e.Outcome = customer(i/3), "failure"
		}
		if i%48 == 0 && i > 0 {
			e.Outcome = "success"
		}
		events = append(events, e)
	}
	return events
}

// shopDay is a made-up day of a shop: customers by daylight, guessing all
// along, and a [campaign].
func shopDay(now time.Time) []event {
	rng := rand.New(rand.NewPCG(7, 8))
	events := campaign(now)
	for ago := 26 * time.Hour; ago > 0; ago -= 20 * time.Second {
		at := now.Add(-ago + time.Duration(rng.IntN(19000))*time.Millisecond)
		if rng.Float64() < 0.5+0.35*math.Cos(2*math.Pi*(ago.Hours()-4)/24) {
			e := owner(rng.IntN(customers), at)
			if rng.IntN(12) == 0 {
				e.Outcome = "failure"
			}
			events = append(events, e)
		}
		if rng.IntN(40) == 0 || (ago > 13*time.Hour && ago < 13*time.Hour+40*time.Minute && rng.IntN(2) == 0) {
			events = append(events, stranger(rng, customer(min(rng.IntN(customers), rng.IntN(12))), fmt.Sprint("198.51.100.", 20+rng.IntN(1+rng.IntN(9))), at))
		}
	}
	events = append(events, guesses(34, customer(3), "198.51.100.66")...)
	slices.SortStableFunc(events, func(a, b event) int { return a.Time.Compare(b.Time) })
	return events
}

// console posts a console sign-in of an IAM user.
func (r *rig) console(user, result, ip string, at time.Time) {
	r.tb.Helper()
	r.Do(http.MethodPost, "/v1/events", fmt.Sprintf(`{"eventVersion": "1.09", "eventID": "%d", "eventTime": %q,
		"eventSource": "signin.amazonaws.com", "eventName": "ConsoleLogin", "awsRegion": "us-east-1", "sourceIPAddress": %q, "userAgent": %q,
		"userIdentity": {"type": "IAMUser", "accountId": "111122223333", "userName": %q}, "recipientAccountId": "111122223333",
		"responseElements": {"ConsoleLogin": %q}, "additionalEventData": {"MFAUsed": "Yes"}}`,
		at.UnixNano(), at.UTC().Format(time.RFC3339), ip, chrome, user, result))
}
