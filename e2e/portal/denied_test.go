package portal_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/web/portal/portaltest"
)

func TestALockedNameAndAnUnknownNameGetAnAddressBlockedAtTheSameTry(t *testing.T) {
	s := start(t)
	s.owner()
	s.Do(http.MethodPost, "/v1/locks", `{"app": "portal", "user": "`+email+`", "duration": "1h"}`)
	for address, name := range map[string]string{"8.8.4.4": email, "8.8.4.5": "nobody@example.com"} {
		stranger := portaltest.New(t, s.URL, address)
		for try := 1; try <= 10; try++ {
			stranger.LogIn(name, fmt.Sprint("a wrong password ", try)).Says(http.StatusUnauthorized, refused)
			if blocked := strings.Contains(s.blocklist(), address); blocked != (try == 10) {
				t.Fatalf("%s, try %d: blocked is %v", name, try, blocked)
			}
		}
		for range 20 {
			stranger.LogIn(name, password).Says(http.StatusUnauthorized, refused)
		}
		if n := len(binary.Decode[struct{ Attempts []attempt }](t, s.Do(http.MethodGet, "/v1/attempts?ip="+address, "")).Attempts); n != 20 {
			t.Errorf("%s: %d attempts are stored, want 10 before the block and 10 after it", name, n)
		}
	}
}

func TestAnAttemptThatIsNotStoredStillTakesAnOutcome(t *testing.T) {
	s := start(t)
	var answer engine.Answer
	const tries = 30
	for range tries {
		body := s.Do(http.MethodPost, "/v1/assess", `{"app": "shop", "user": "alice", "ip": "8.8.4.4"}`)
		answer = binary.Decode[engine.Answer](t, body)
		s.Do(http.MethodPost, "/v1/attempts/"+answer.ID+"/outcome", `{"outcome": "failure"}`)
	}
	if answer.Action != login.Deny {
		t.Errorf("the last answer is %+v", answer)
	}
	if n := len(binary.All[attempt](s.Server, "/v1/attempts")); n != 20 {
		t.Errorf("%d attempts are stored, want 20", n)
	}
	binary.Eventually(t, "every attempt is counted", func() bool {
		return binary.Decode[struct{ Attempts int }](t, s.Do(http.MethodGet, "/v1/stats", "")).Attempts == tries
	})
}

func TestAnOwnerWhoseRetriesBlockedTheirAddressGetsInByALink(t *testing.T) {
	s := start(t)
	s.owner()
	s.Do(http.MethodPost, "/v1/locks", `{"app": "portal", "user": "`+email+`", "duration": "1h"}`)
	const hotel = "211.234.100.77"
	laptop := s.client(hotel)
	for range 10 {
		s.client(home).LogIn(email, password).Says(http.StatusUnauthorized, "Get a link that lets this one in")
		laptop.LogIn(email, password).Says(http.StatusUnauthorized, "Get a link that lets this one in")
	}
	// An address that the account has signed in from is not blocked for retries at all.
	if list := s.blocklist(); !strings.Contains(list, hotel+"/") || strings.Contains(list, home+"/") {
		t.Fatalf("the block list is %q, want only the hotel", list)
	}
	laptop.Get("/auth/unlock").Send("email", email)
	laptop.Get(s.mail("Let this browser in")).Send().Leads("/login?done=admit")
	s.logInWithMailedCode(laptop, password)
}

func TestALockHoldsForAnApplicationWhoseClockIsBehind(t *testing.T) {
	s := start(t)
	s.Do(http.MethodPost, "/v1/locks", `{"app": "shop", "user": "alice"}`)
	behind := time.Now().Add(-8 * time.Hour).Format(time.RFC3339)
	body := s.Do(http.MethodPost, "/v1/assess", `{"app": "shop", "user": "alice", "ip": "8.8.4.4", "time": "`+behind+`"}`)
	if answer := binary.Decode[engine.Answer](t, body); answer.Action != login.Deny {
		t.Errorf("the answer is %+v", answer)
	}
}
