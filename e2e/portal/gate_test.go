package portal_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

func TestOneEventServesEveryCallPastAnOperatorsLock(t *testing.T) {
	const event = `{"app": "Shop", "user": "Alice", "device": "phone", "ip": "203.0.113.9", "user_agent": "curl/8", "referer": "",
		"accept_language": "ko", "country": "KR", "city": "Seoul", "asn": 64500, "anonymous": false}`
	s := start(t)
	assess := func(want login.Action) {
		t.Helper()
		if got := binary.Decode[login.Decision](t, s.Do(http.MethodPost, "/v1/assess", event)); got.Action != want {
			t.Errorf("the answer is %+v, want %s", got, want)
		}
	}
	for _, body := range []string{`{"user": "alice"}`, `{"app": "shop", "user": " "}`, `{"app": "shop", "account": "111122223333", "user": "alice"}`} {
		if status, answer, err := s.Try(http.MethodPost, "/v1/locks", body); status != http.StatusBadRequest {
			t.Errorf("a lock of %s: %d %s %v", body, status, answer, err)
		}
	}
	assess(login.Allow)
	s.Do(http.MethodPost, "/v1/locks", `{"app": "shop", "user": "ALICE", "duration": "1h"}`)
	assess(login.Deny)
	if answer := s.Do(http.MethodPost, "/v1/challenges", event); !strings.Contains(answer, `"device":"phone"`) {
		t.Errorf("the challenge is not for the event's device: %.200s", answer)
	}
	s.Do(http.MethodPost, "/v1/devices", event)
	assess(login.Allow)
}
