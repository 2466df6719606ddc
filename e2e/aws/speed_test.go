package aws_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
)

func (c *cloud) requests() (n int) {
	for _, count := range c.dynamo.Requests() {
		n += count
	}
	return n
}

func TestOrdinaryLoginTakesAtMostThreeRequests(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	f := c.function(locking("WS_ENDPOINT=" + c.URL + "/live")...)
	f.invoke(signIn("alice", "203.0.113.9"))
	before := c.requests()
	f.invoke(viaSQS(signIn("alice", "203.0.113.9")))
	if c.requests()-before > 3 || c.dynamo.Requests()["Scan"] > 0 {
		t.Errorf("%d requests; in all %v", c.requests()-before, c.dynamo.Requests())
	}
}

// instance is bootstrap on a runtime API of the benchmark's own, which sees the
// moment when it first asks for an event.
type instance struct {
	cmd    *exec.Cmd
	api    *httptest.Server
	idle   chan struct{}
	events chan string
}

func (c *cloud) instance(env ...string) *instance {
	in := &instance{cmd: exec.Command(bootstrap()), idle: make(chan struct{}, 1), events: make(chan string)}
	in.api = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			w.WriteHeader(http.StatusAccepted)
			if !strings.HasSuffix(r.URL.Path, "/response") {
				c.tb.Errorf("%s", must(io.ReadAll(r.Body)))
			}
			return
		}
		in.idle <- struct{}{}
		w.Header().Set("Lambda-Runtime-Aws-Request-Id", "1")
		w.Header().Set("Lambda-Runtime-Deadline-Ms", fmt.Sprint(time.Now().Add(time.Hour).UnixMilli()))
		fmt.Fprint(w, <-in.events)
	}))
	in.cmd.Env = c.env(append(env, "AWS_LAMBDA_RUNTIME_API="+in.api.Listener.Addr().String())...)
	must(0, in.cmd.Start())
	<-in.idle
	return in
}

func (in *instance) invoke(event string) {
	in.events <- event
	<-in.idle
}

// stop returns its peak memory in MB, if the system reports it.
func (in *instance) stop() (peak float64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", in.cmd.Process.Pid))
	if m := regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindSubmatch(status); m != nil {
		peak = must(strconv.ParseFloat(string(m[1]), 64)) * 1024 / 1e6
	}
	must(0, in.cmd.Process.Kill())
	_ = in.cmd.Wait() // it was killed
	close(in.events)
	in.api.Close()
	return peak
}

// BenchmarkStart is from exec until the function asks for its first event.
func BenchmarkStart(b *testing.B) {
	c := newCloud(b)
	bootstrap()
	var cpu time.Duration
	var peak float64
	for b.Loop() {
		in := c.instance(locking()...)
		b.StopTimer()
		peak = max(peak, in.stop())
		cpu += in.cmd.ProcessState.UserTime() + in.cmd.ProcessState.SystemTime()
		b.StartTimer()
	}
	b.ReportMetric(cpu.Seconds()*1000/float64(b.N), "cpu-ms/op")
	b.ReportMetric(peak, "peak-MB")
}

func BenchmarkEvent(b *testing.B) {
	for _, kind := range []struct {
		name  string
		event func(c *cloud, n int) string
	}{
		{"login", func(*cloud, int) string { return viaSQS(signIn("alice", "203.0.113.9")) }},
		{"new-address", func(_ *cloud, n int) string { return viaSQS(signIn(fmt.Sprint("user", n), "203.0.113.9")) }},
		{"lock", func(c *cloud, n int) string {
			c.PutUser(awsfake.User{Name: fmt.Sprint("user", n)})
			return viaSQS(failures(fmt.Sprint("user", n), 3)...)
		}},
		{"sweep", func(*cloud, int) string { return sweep }},
	} {
		b.Run(kind.name, func(b *testing.B) {
			c := newCloud(b)
			in := c.instance(locking("KNOCKWATCH_RESPOND_IAM_MAX_LOCKS=100000", "KNOCKWATCH_RULES_IP_FAILURES_ENABLED=false", "KNOCKWATCH_RULES_PASSWORD_SPRAY_ENABLED=false")...)
			in.invoke(kind.event(c, -1))
			before := c.requests()
			for n := 0; b.Loop(); n++ {
				in.invoke(kind.event(c, n))
			}
			b.ReportMetric(float64(c.requests()-before)/float64(b.N), "dynamodb-requests/op")
			b.ReportMetric(in.stop(), "peak-MB")
		})
	}
}
