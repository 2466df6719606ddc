package api_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

// exchange writes a whole request before it reads, as Python's client does.
func exchange(t *testing.T, s *binary.Server, route, headers, body string) (status int, answer string) {
	t.Helper()
	host := strings.TrimPrefix(s.URL, "http://")
	conn, err := net.Dial("tcp", host)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if _, err := fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: %s\r\n%s\r\n\r\n%s", route, host, headers, body); err != nil {
		t.Fatalf("%q: %v", headers, err)
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatalf("%q: %v", headers, err)
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatalf("%q: %v", headers, err)
	}
	return response.StatusCode, string(text)
}

func TestAClientThatSendsEverythingFirstLearnsWhyItWasRefused(t *testing.T) {
	s := binary.Serve(t, nil)
	const size = 32 << 20
	body, length := strings.Repeat(" ", size), fmt.Sprint("Content-Length: ", size)
	const token = "Authorization: Bearer " + binary.Token + "\r\n"
	for _, c := range []struct {
		status               int
		headers, body, cause string
	}{
		{413, token + length, body, "16 MiB"},
		{413, token + "Transfer-Encoding: chunked", fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", size, body), "16 MiB"},
		{413, token + "Expect: 100-continue\r\n" + length, "", "16 MiB"},
		{401, length, body, "token"},
	} {
		if status, answer := exchange(t, s, "POST /v1/events", c.headers, c.body); status != c.status || !strings.Contains(answer, c.cause) {
			t.Errorf("%q: got %d %s, want %d", c.headers, status, answer, c.status)
		}
	}
}

func TestAForwardingHeaderFromAStrangerGetsOneWarningOnAnyRoute(t *testing.T) {
	for proxies, want := range map[string]int{"192.0.2.1": 1, "127.0.0.1": 0} {
		s := binary.Serve(t, []string{"KNOCKWATCH_TRUSTED_PROXIES=" + proxies})
		for _, route := range []string{"GET /healthz", "GET /v1/incidents"} {
			exchange(t, s, route, "X-Forwarded-For: 203.0.113.9", "")
		}
		s.Stop()
		if got := strings.Count(s.Output(), "trusted_proxies"); got != want {
			t.Errorf("trusting %s gave %d warnings, want %d:\n%s", proxies, got, want, s.Output())
		}
	}
}
