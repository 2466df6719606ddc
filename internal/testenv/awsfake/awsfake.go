// Package awsfake is AWS on one loopback port, for tests that go through the
// real SDK. It serves IAM, WAFv2, the Identity Store and the part of STS that
// tells accounts apart, with AWS's limits and errors. Start at [Start]; package
// kumofake adds the other services.
package awsfake

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
)

const (
	// Account is the account of the keys in [Server.Env] and [Server.Config].
	Account = "111122223333"
	// Region is their Region.
	Region = "us-east-1"
	// SecretKey is their secret, for tests that look for it in logs.
	SecretKey = "aws-secret-for-tests-only"
	// Others stands, in [Server.Handle], for every service with no handler of its own.
	Others = "*"

	accessKey = "test"
)

// Call is one request.
type Call struct {
	Service string // its signing name, such as "iam", "wafv2" or "execute-api"
	Action  string // such as "PutUserPolicy"; for a REST service, "POST /path"
	Account string // whose credentials signed it
	Region  string
	Form    url.Values // the parameters, for IAM and STS
	Body    []byte

	caller string // the ARN of who signed it
}

// String returns the form "iam:PutUserPolicy".
func (c Call) String() string { return c.Service + ":" + c.Action }

// Reads reports whether the call changes nothing.
func (c Call) Reads() bool { return reading.MatchString(c.Action) }

var (
	reading = regexp.MustCompile(`^(Get|List|Describe|Simulate|Filter|Query|Scan|BatchGet|AssumeRole|GET |HEAD )`)
	scope   = regexp.MustCompile(`Credential=([^/]+)/\d+/([^/]*)/([^/]+)/`)
)

// Server is the endpoint. Its methods may be called from any goroutine, and from hooks.
type Server struct {
	URL string

	mu       sync.Mutex
	calls    []Call
	handlers map[string]http.Handler
	before   []func(Call) *Error
	after    []func(Call)

	callers map[string]string // access key id to ARN
	roles   map[string]bool
	users   map[string]*User
	sets    map[string]*IPSet
	rates   map[string]*bucket
	people  []Person

	forbidden []string
}

// Start starts a server that ends with the test.
func Start(tb testing.TB) *Server {
	s := &Server{
		handlers: map[string]http.Handler{}, roles: map[string]bool{}, users: map[string]*User{},
		sets: map[string]*IPSet{}, rates: map[string]*bucket{},
		callers: map[string]string{accessKey: "arn:aws:sts::" + Account + ":assumed-role/knockwatch/test"},
	}
	server := httptest.NewServer(http.HandlerFunc(s.serve))
	tb.Cleanup(server.Close)
	s.URL = server.URL
	return s
}

// Env is the environment that points a program at the server.
func (s *Server) Env() []string {
	return []string{
		"AWS_EC2_METADATA_DISABLED=true", "AWS_ACCESS_KEY_ID=" + accessKey, "AWS_SECRET_ACCESS_KEY=" + SecretKey,
		"AWS_REGION=" + Region, "AWS_ENDPOINT_URL=" + s.URL,
	}
}

// Config points a client at the server. It reads no file or variable.
func (s *Server) Config() aws.Config {
	return aws.Config{Region: Region, BaseEndpoint: &s.URL, Credentials: credentials.NewStaticCredentialsProvider(accessKey, SecretKey, "")}
}

// Handle has h serve the service with that signing name, or [Others]. Its calls
// are logged and hooked like the rest.
func (s *Server) Handle(service string, h http.Handler) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handlers[service] = h
}

// Before calls hook ahead of each call. If it returns an error, that is the
// answer and the call has no effect.
func (s *Server) Before(hook func(Call) *Error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.before = append(s.before, hook)
}

// After calls hook when a call has had its effect and the caller has not yet had the response.
func (s *Server) After(hook func(Call)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.after = append(s.after, hook)
}

// Fail answers a call, named like "iam:GetUser", with err until restore is called.
func (s *Server) Fail(call string, err *Error) (restore func()) {
	restored := make(chan struct{})
	s.Before(func(c Call) *Error {
		select {
		case <-restored:
		default:
			if c.String() == call {
				return err
			}
		}
		return nil
	})
	return sync.OnceFunc(func() { close(restored) })
}

// Calls lists the calls so far, refused ones too: all, or those named like "iam:GetUser".
func (s *Server) Calls(names ...string) []Call {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.calls), func(c Call) bool { return len(names) > 0 && !slices.Contains(names, c.String()) })
}

// Changes names the calls so far that would change something.
func (s *Server) Changes() (names []string) {
	for _, c := range s.Calls() {
		if !c.Reads() {
			names = append(names, c.String())
		}
	}
	return names
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	signed := scope.FindStringSubmatch(r.Header.Get("Authorization"))
	if err != nil || signed == nil {
		http.Error(w, "the request is cut short or not signed", http.StatusForbidden)
		return
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	c := Call{Service: signed[3], Region: signed[2], Action: r.Method + " " + r.URL.Path, Body: body}
	if target := r.Header.Get("X-Amz-Target"); target != "" {
		c.Action = target[strings.LastIndexByte(target, '.')+1:]
	} else if strings.HasPrefix(r.Header.Get("Content-Type"), "application/x-www-form-urlencoded") {
		c.Form, _ = url.ParseQuery(string(body)) // what does not parse is missing, and refused as such
		c.Action = c.Form.Get("Action")
	}

	s.mu.Lock()
	if c.caller = s.callers[signed[1]]; c.caller == "" {
		c.caller = s.callers[accessKey]
	}
	c.Account = accountOf(c.caller)
	s.calls = append(s.calls, c)
	before, after := s.before, s.after
	s.mu.Unlock()

	for _, hook := range before {
		if refusal := hook(c); refusal != nil {
			refusal.write(w, c)
			return
		}
	}
	answer := httptest.NewRecorder()
	s.route(answer, r, c)
	for _, hook := range after {
		hook(c)
	}
	relay(w, answer)
}

func (s *Server) handler(service string) http.Handler {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.handlers[service]
}

func (s *Server) route(w http.ResponseWriter, r *http.Request, c Call) {
	own := map[string]func(Call) (string, *Error){
		"sts": s.callerIdentity, "iam": s.iam, "wafv2": s.waf, "identitystore": s.identityStore,
	}[c.Service]
	switch others := s.handler(Others); {
	case s.handler(c.Service) != nil:
		s.handler(c.Service).ServeHTTP(w, r)
	case c.String() == "sts:AssumeRole":
		s.assumeRole(w, r, c)
	case own != nil:
		s.mu.Lock()
		result, refusal := own(c)
		s.mu.Unlock()
		answer(w, c, result, refusal)
	case others != nil:
		others.ServeHTTP(w, r)
	default:
		unknown(c).write(w, c)
	}
}

func accountOf(arn string) string {
	if parts := strings.Split(arn, ":"); len(parts) > 4 {
		return parts[4]
	}
	return ""
}
