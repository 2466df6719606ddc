// Package binary runs the real knockwatch program for tests. A test package
// calls [Main] from its TestMain, and then [Run] and [Serve].
package binary

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

const folderVariable = "KNOCKWATCH_TEST_BINARY_DIR"

// Main builds the program, runs the tests and exits. A race report from any
// program that the tests started fails the run; see [Race].
func Main(m *testing.M) {
	status, err := buildAndRun(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

func buildAndRun(m *testing.M) (status int, err error) {
	dir, err := os.MkdirTemp("", "knockwatch-test-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir)
	if err := os.Setenv(folderVariable, dir); err != nil {
		return 0, err
	}
	if err := Build(Path(), "github.com/knockwatch/knockwatch/cmd/knockwatch"); err != nil {
		return 0, err
	}
	status = m.Run()
	return status, raceReports()
}

// Path is where the program is.
func Path() string {
	name := "knockwatch"
	if runtime.GOOS == "windows" {
		name += ".exe"
	}
	return filepath.Join(os.Getenv(folderVariable), name)
}

// Environ is the environment that the program gets, before a test's additions:
// none of the developer's settings, and an AWS that is a closed port on loopback.
func Environ(home string) []string {
	env := slices.DeleteFunc(os.Environ(), func(pair string) bool {
		return strings.HasPrefix(pair, "KNOCKWATCH_") || strings.HasPrefix(pair, "AWS_")
	})
	return append(env, "HOME="+home, "XDG_CACHE_HOME="+home, "TZ=UTC", RaceEnv(),
		"AWS_EC2_METADATA_DISABLED=true", "AWS_ACCESS_KEY_ID=test", "AWS_SECRET_ACCESS_KEY=test",
		"AWS_REGION=us-east-1", "AWS_ENDPOINT_URL=http://127.0.0.1:1")
}

// Command prepares the program to run in dir. It refuses the firewall command, which
// would change this machine's firewall; package netns runs that.
func Command(dir string, env []string, args ...string) *exec.Cmd {
	if slices.Contains(args, "firewall") {
		return &exec.Cmd{Err: errors.New("refusing to run knockwatch firewall outside a network namespace that netns.New made")}
	}
	cmd := exec.Command(Path(), args...)
	cmd.Dir, cmd.Env = dir, append(Environ(dir), env...)
	return cmd
}

// Result is how a run ended.
type Result struct {
	Stdout, Stderr string
	Status         int
}

// Run runs the program in dir to its end.
func Run(tb testing.TB, dir string, env []string, args ...string) Result {
	tb.Helper()
	var stdout, stderr bytes.Buffer
	cmd := Command(dir, env, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		if _, exited := errors.AsType[*exec.ExitError](err); !exited {
			tb.Fatal(err)
		}
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Eventually waits until done reports true. The limit is only there to end a
// test that would hang, and is far more than a slow machine needs.
func Eventually(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !done(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("gave up waiting until %s", what)
		}
	}
}

// output is what a running program has printed.
type output struct {
	mu   sync.Mutex
	text strings.Builder
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}
