package serve_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

func limit(t *testing.T, s *binary.Server, resource int, to uint64) {
	t.Helper()
	check(t, unix.Prlimit(s.PID(), resource, &unix.Rlimit{Cur: to, Max: unix.RLIM_INFINITY}, nil))
}

func ready(s *binary.Server) bool {
	status, _, _ := s.Try(http.MethodGet, "/readyz", "")
	return status == http.StatusOK
}

func guess(n int) string {
	return fmt.Sprintf(`{"id":"%d","user":"user%[1]d","outcome":"failure","ip":"10.%d.%d.1"}`+"\n", n, n>>8&255, n&255)
}

// A limit on the size of files stands for the full disk: writes fail in the same
// places, and it takes no privilege.
func TestAFullDiskLosesNothingThatWasAcknowledged(t *testing.T) {
	logs := t.TempDir()
	s := binary.Serve(t, nil, logs)
	limit(t, s, unix.RLIMIT_FSIZE, 1<<20)
	sent := 0
	for ; sent < 10_000 && acknowledged(s.URL, guess(sent)); sent++ {
		continue
	}
	limit(t, s, unix.RLIMIT_FSIZE, 0)
	if status, retry := post(s.URL, strings.NewReader(guess(sent))); sent == 0 || status != http.StatusServiceUnavailable || retry == "" {
		t.Fatalf("after %d events: %d, Retry-After %q", sent, status, retry)
	}
	check(t, appendTo(filepath.Join(logs, "auth.log"), "2026-01-05T09:00:00Z host sshd[1]: Invalid user a from 192.0.2.1 port 1\n"))
	binary.Eventually(t, "it is not ready, and has met the log", func() bool { return !ready(s) && strings.Contains(s.Output(), "cannot follow the logs") })
	s.Do(http.MethodGet, "/healthz", "")
	if got := len(attempts(s)); got != sent {
		t.Errorf("%d acknowledged, %d readable", sent, got)
	}

	limit(t, s, unix.RLIMIT_FSIZE, unix.RLIM_INFINITY)
	binary.Eventually(t, "it is ready, and has read the log", func() bool { return ready(s) && len(attempts(s)) > sent })
	s.Do(http.MethodPost, "/v1/events", guess(sent))
	s.Kill()
	s.Start()
	if got := len(attempts(s)); got != sent+2 {
		t.Errorf("%d stored, want %d", got, sent+2)
	}
}

// begin sends the start of a request by hand, and leaves the connection open.
func begin(t *testing.T, s *binary.Server, head string, body []byte) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(s.URL, "http://"))
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	_, _ = fmt.Fprintf(conn, "%s\r\nHost: test\r\nAuthorization: Bearer %s\r\n\r\n%s", head, binary.Token, body) // it may be refused halfway
	return conn
}

func TestAFeedThatIsNeverReadHoldsNothingUp(t *testing.T) {
	s := binary.Serve(t, []string{"KNOCKWATCH_RULES_ACCOUNT_FAILURES_THRESHOLD=1"})
	conn := begin(t, s, "GET /v1/stream?cursor=0 HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"+
		"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==", nil)
	const events = 8000 // with long names, more than the system's buffers hold
	var body strings.Builder
	for n := range events {
		body.WriteString(strings.Replace(guess(n), `"user":"`, `"user":"`+strings.Repeat("u", 1000), 1))
	}
	s.Do(http.MethodPost, "/v1/events", body.String())
	binary.Eventually(t, "the client is dropped", func() bool {
		_, err := conn.Write([]byte{0x8a, 0x80, 0, 0, 0, 0}) // an empty pong
		return err != nil
	})
	if got := len(s.Incidents("rule=account_failures")); got != events || s.Stop() != 0 {
		t.Errorf("%d incidents", got)
	}
}

func TestSlowBodiesGet429OnceTheyAreTooMany(t *testing.T) {
	s := binary.Serve(t, nil)
	var slow []net.Conn
	stall := func(n int, sent []byte) {
		for range n {
			slow = append(slow, begin(t, s, "POST /v1/events HTTP/1.1\r\nContent-Length: 16000000", sent))
		}
	}
	// A probe can take the room of a slow request that is still arriving, which is
	// then refused. So one more is stalled after each probe that gets through.
	busy := func(body string, more []byte) func() bool {
		return func() bool {
			status, retry := post(s.URL, strings.NewReader(body))
			if status == http.StatusOK {
				stall(1, more)
			}
			return status == http.StatusTooManyRequests && retry != ""
		}
	}
	large := guess(1) + strings.Repeat("\n", 6<<20)
	stall(200, []byte("{"))
	s.Do(http.MethodPost, "/v1/events", large)

	stall(4, bytes.Repeat([]byte(" "), 15<<20))
	binary.Eventually(t, "large bodies are turned away", busy(large, bytes.Repeat([]byte(" "), 2<<20)))
	s.Do(http.MethodPost, "/v1/assess", `{"user":"alice","ip":"192.0.2.1"}`)

	stall(830, []byte("{"))
	binary.Eventually(t, "all are turned away", busy(guess(1), []byte("{")))
	s.Do(http.MethodGet, "/v1/incidents", "")
	for _, conn := range slow {
		conn.Close()
	}
	binary.Eventually(t, "it takes events again", func() bool { return acknowledged(s.URL, large) })
}

func gzipped(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = io.WriteString(w, text) // a buffer takes all
	w.Close()
	return packed.String()
}

func TestTheLimitsHoldUnderAMemoryCap(t *testing.T) {
	binary.SkipUnderRace(t, "the race detector needs more memory than the cap allows")
	logs := t.TempDir()
	s := binary.Serve(t, nil, logs)
	limit(t, s, unix.RLIMIT_DATA, 512<<20) // counts the stacks of threads too, touched or not
	withAgent := func(size int) string {
		return `{"id":"long","time":"2026-01-05T09:00:00Z","outcome":"success","ip":"192.0.2.1","user_agent":"` + strings.Repeat("a", size) + `"}` + "\n"
	}
	var clients sync.WaitGroup
	for name, c := range map[string]struct {
		body string
		want int
	}{
		"a long field":   {withAgent(4<<20 - 200), http.StatusOK},
		"a long record":  {withAgent(4 << 20), http.StatusRequestEntityTooLarge},
		"a long request": {strings.Repeat(guess(1), 17<<20/len(guess(1))), http.StatusRequestEntityTooLarge},
		"a bomb":         {gzipped(strings.Repeat(guess(1), 100<<20/len(guess(1)))), http.StatusRequestEntityTooLarge},
		"deep nesting":   {strings.Repeat("[", 4<<20), http.StatusBadRequest},
	} {
		for range 4 {
			clients.Go(func() {
				// A body that is refused unread can also end in a reset connection.
				for status := 0; status != c.want && t.Context().Err() == nil; {
					status, _ = post(s.URL, strings.NewReader(c.body))
					if status != c.want && status != http.StatusTooManyRequests && (status != 0 || !ready(s)) {
						t.Errorf("%s: %d, want %d", name, status, c.want)
						return
					}
				}
			})
		}
	}
	// One line of 600 MB, as 60 gzip members, between two good ones.
	good := strings.Replace(withAgent(1), "long", "first", 1)
	file := gzipped(good) + strings.Repeat(gzipped(strings.Repeat("a", 10e6)), 60) + gzipped("\n"+strings.Replace(good, "first", "last", 1))
	check(t, os.WriteFile(filepath.Join(logs, "long.gz"), []byte(file), 0o600))
	clients.Wait()
	binary.Eventually(t, "the file is read", func() bool { return len(attempts(s)) >= 3 })
	for _, e := range attempts(s) {
		if want := map[string]int{"first": 1, "last": 1, "long": 1024}[e.EventID]; len(e.UserAgent) != want || want == 0 {
			t.Errorf("stored %q with an agent of %d bytes", e.EventID, len(e.UserAgent))
		}
	}
}
