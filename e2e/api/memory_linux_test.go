package api_test

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

// peakMemory returns the server's highest resident size so far, in bytes.
func peakMemory(t *testing.T, s *binary.Server) int {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.PID()))
	if err != nil {
		t.Fatal(err)
	}
	kib, _ := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	return kib << 10
}

func TestABodyTakesMemoryInProportionToItsSize(t *testing.T) {
	binary.SkipUnderRace(t, "the race detector multiplies memory use")
	const size = 4_000_000
	fill := func(item string) string { return strings.Repeat(item+",", size/(len(item)+1)) + item }
	const attempt = `{"user":"alice","ip":"203.0.113.9","proof":`
	for name, c := range map[string]struct {
		path, body string
		status     int
		says       string
	}{
		"an array in proof":    {"/v1/assess", attempt + `{"a":[` + fill("0") + "]}}", 200, `"action"`},
		"many fields in proof": {"/v1/assess", attempt + "{" + fill(`"":0`) + "}}", 200, `"action"`},
		"log events":           {"/v1/events", `{"messageType":"DATA_MESSAGE","logEvents":[` + fill("{}") + "]}", 413, "200,000"},
		"CloudTrail resources": {
			"/v1/events",
			`{"eventName":"ConsoleLogin","eventSource":"signin.amazonaws.com","resources":[` + fill("0") + "]}", 400, "resources",
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := binary.Serve(t, nil)
			s.Do("POST", "/v1/assess", attempt+`""}`)
			before := peakMemory(t, s)
			status, answer, err := s.Try("POST", c.path, c.body)
			if status != c.status || !strings.Contains(answer, c.says) {
				t.Errorf("got %d %s %v, want %d and %q", status, answer, err, c.status, c.says)
			}
			grown := peakMemory(t, s) - before
			t.Logf("the peak grew by %d MB", grown/1e6)
			if grown > 12*size {
				t.Error("that is over 12 times the body")
			}
		})
	}
}
