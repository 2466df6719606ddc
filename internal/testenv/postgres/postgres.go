// Package postgres runs a real PostgreSQL for tests, in a temporary folder and
// on loopback: see [Start].
package postgres

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/knockwatch/knockwatch/internal/testenv"
)

// Password is the same for every [Server], so that tests can look for it in output.
const Password = "password-for-tests-only"

// Server is a PostgreSQL that ends with its test. Where it can, it sorts text as
// English does, like most real ones.
type Server struct {
	tb       testing.TB
	programs string
	dir      string
	port     int
	cmd      *exec.Cmd
	exited   chan struct{}
}

// Start creates a server and waits until it answers.
func Start(tb testing.TB) *Server {
	tb.Helper()
	packaged, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	slices.Reverse(packaged)
	initdb, err := filepath.EvalSymlinks(testenv.Program(tb, "install PostgreSQL", append([]string{"initdb"}, packaged...)...))
	s := &Server{tb: tb, programs: filepath.Dir(initdb)}
	s.must(err)
	// PostgreSQL may run as another user, who cannot access tb.TempDir.
	s.dir, err = os.MkdirTemp("", "knockwatch-postgres-")
	s.must(err)
	tb.Cleanup(func() {
		s.Crash()
		os.RemoveAll(s.dir)
	})
	s.must(handOver(s.dir))
	s.must(os.WriteFile(filepath.Join(s.dir, "password"), []byte(Password), 0o644))
	create := []string{"-D", "data", "-U", "knockwatch", "--pwfile=password", "--auth=password", "--encoding=UTF8", "--locale=C", "--no-sync"}
	if s.Command("initdb", append(create, "--locale-provider=icu", "--icu-locale=en")...).Run() != nil {
		if output, err := s.Command("initdb", create...).CombinedOutput(); err != nil {
			tb.Fatalf("initdb: %v\n%s", err, output)
		}
	}
	free, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	s.port = free.Addr().(*net.TCPAddr).Port
	free.Close()
	s.Start()
	return s
}

// Command prepares one of PostgreSQL's programs, such as pg_dump, to run in the server's folder.
func (s *Server) Command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(s.programs, name), args...)
	cmd.Dir, cmd.SysProcAttr = s.dir, unprivileged()
	return cmd
}

// Start starts a server that was stopped again, on the same port. It does not
// sync, which only a crash of the whole machine would show.
func (s *Server) Start() {
	s.tb.Helper()
	var log strings.Builder
	cmd, exited := s.Command("postgres", "-D", "data", "-h", "127.0.0.1", "-p", strconv.Itoa(s.port), "-k", "", "-F", "-c", "shared_buffers=32MB"), make(chan struct{})
	cmd.Stderr = &log
	s.must(cmd.Start())
	s.cmd, s.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // the log is more useful than the exit status
		close(exited)
	}()
	for s.exec(`SELECT 1`) != nil {
		select {
		case <-exited:
			s.tb.Fatalf("PostgreSQL ended:\n%s", &log)
		case <-time.After(25 * time.Millisecond):
		}
	}
}

// Stop shuts the server down, aborting its clients' transactions.
func (s *Server) Stop() { s.signal(syscall.SIGINT) }

// Crash ends the server with no checkpoint, so that its next start is a recovery.
func (s *Server) Crash() { s.signal(syscall.SIGQUIT) }

func (s *Server) signal(sig os.Signal) {
	if s.cmd == nil {
		return
	}
	if s.cmd.Process.Signal(sig) != nil { // it has ended, or this system has no such signal
		_ = s.cmd.Process.Kill()
	}
	<-s.exited
}

// Database creates an empty database and returns its URL.
func (s *Server) Database(tb testing.TB) string {
	tb.Helper()
	name := "test_" + strings.ToLower(rand.Text())
	if err := s.exec(`CREATE DATABASE ` + name); err != nil {
		tb.Fatal(err)
	}
	return s.url(name)
}

func (s *Server) url(database string) string {
	return fmt.Sprintf("postgres://knockwatch:%s@127.0.0.1:%d/%s?sslmode=disable", Password, s.port, database)
}

func (s *Server) exec(sql string) error {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, s.url("postgres"))
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, sql)
	return err
}

func (s *Server) must(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatal(err)
	}
}
