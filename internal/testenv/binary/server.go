package binary

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/knockwatch/knockwatch/internal/incident"
)

// Token is the api.token of every [Server].
const Token = "token-for-tests-only"

// Server is a running "knockwatch serve" on a free port of loopback.
type Server struct {
	URL string
	Dir string // its working folder, which holds its database
	// Env and Args can be changed before the next [Server.Start].
	Env, Args []string

	tb     testing.TB
	cmd    *exec.Cmd
	exited chan struct{}
	output *output
}

var listening = regexp.MustCompile(`is watching, at (https?://\S+:\d+)`)

// Serve starts a server in a new folder. It is killed when the test ends.
func Serve(tb testing.TB, env []string, args ...string) *Server {
	tb.Helper()
	s := &Server{Dir: tb.TempDir(), Env: env, Args: args, tb: tb, output: &output{}}
	tb.Cleanup(func() {
		s.Kill()
		if tb.Failed() {
			log := s.Output()
			tb.Logf("the server's output ends:\n%s", log[max(len(log)-6000, 0):])
		}
	})
	s.Start()
	return s
}

// Start starts a server that was stopped or killed again, on the same port.
func (s *Server) Start() {
	s.tb.Helper()
	address, before := "127.0.0.1:0", len(s.Output())
	if s.URL != "" {
		_, address, _ = strings.Cut(s.URL, "://")
	}
	cmd, exited := Command(s.Dir, s.env(), append([]string{"serve", "--listen", address}, s.Args...)...), make(chan struct{})
	cmd.Stdout, cmd.Stderr = s.output, s.output
	if err := cmd.Start(); err != nil {
		s.tb.Fatal(err)
	}
	s.cmd, s.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // Stop reads the status
		close(exited)
	}()
	Eventually(s.tb, "the server listens", func() bool {
		gone := s.gone()
		if m := listening.FindStringSubmatch(s.Output()[before:]); m != nil {
			s.URL = m[1]
			return true
		}
		if gone {
			s.tb.Fatalf("the server ended:\n%s", s.Output()[before:])
		}
		return false
	})
}

func (s *Server) env() []string {
	return slices.Concat([]string{"KNOCKWATCH_API_TOKEN=" + Token}, s.Env)
}

func (s *Server) gone() bool {
	select {
	case <-s.exited:
		return true
	default:
		return false
	}
}

// Kill is kill -9.
func (s *Server) Kill() { s.signal(os.Kill) }

// Stop asks the server to shut down, and returns its exit status.
func (s *Server) Stop() int {
	s.signal(syscall.SIGTERM)
	return s.cmd.ProcessState.ExitCode()
}

func (s *Server) signal(sig os.Signal) {
	if s.cmd != nil {
		_ = s.cmd.Process.Signal(sig) // fails only when it has ended already
		<-s.exited
	}
}

// PID is the process's id.
func (s *Server) PID() int { return s.cmd.Process.Pid }

// Output is all that the server has printed, over all its starts.
func (s *Server) Output() string { return s.output.String() }

// Run runs another command with the server's folder and settings.
func (s *Server) Run(args ...string) Result {
	s.tb.Helper()
	return Run(s.tb, s.Dir, s.env(), args...)
}

// Try makes a request with [Token], and may be called from any goroutine.
func (s *Server) Try(method, path, body string) (status int, answer string, err error) {
	request, err := http.NewRequestWithContext(s.tb.Context(), method, s.URL+path, strings.NewReader(body))
	if err != nil {
		return 0, "", err
	}
	request.Header.Set("Authorization", "Bearer "+Token)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return response.StatusCode, string(text), err
}

// Do makes a request that must get a 2xx, and returns the answer.
func (s *Server) Do(method, path, body string) string {
	s.tb.Helper()
	status, answer, err := s.Try(method, path, body)
	if err != nil || status/100 != 2 {
		s.tb.Fatalf("%s %s: %d %s %v", method, path, status, answer, err)
	}
	return answer
}

// Decode reads JSON that must fit a T.
func Decode[T any](tb testing.TB, text string) (value T) {
	tb.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		tb.Fatalf("%v in %.500s", err, text)
	}
	return value
}

// All reads every page of a list, such as "/v1/attempts?outcome=failure".
func All[T any](s *Server, path string) []T {
	s.tb.Helper()
	route, query, _ := strings.Cut(path, "?")
	var all []T
	for cursor := ""; ; {
		page := Decode[map[string]json.RawMessage](s.tb, s.Do(http.MethodGet, route+"?limit=1000&cursor="+cursor+"&"+query, ""))
		all = append(all, Decode[[]T](s.tb, string(page[strings.TrimPrefix(route, "/v1/")]))...)
		if cursor = Decode[string](s.tb, string(page["next"])); cursor == "" {
			return all
		}
	}
}

// Incidents lists the incidents that a query, such as "rule=new_ip", asks for.
func (s *Server) Incidents(query string) []incident.Incident {
	s.tb.Helper()
	return All[incident.Incident](s, "/v1/incidents?"+query)
}
