// Bench measures Knockwatch beside its peers, and prints the ratios. It needs
// Debian or a relative, wrk, and the public data sets: see docs/speed.md.
//
//	go run ./bench [sshd] [cloudtrail] [growth] [gate] [memory]
package main

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

// bench is one run, in a folder of its own.
type bench struct{ dir, data, program string }

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(chosen []string) error {
	data, err := filepath.Abs(os.Getenv("KNOCKWATCH_TEST_DATA"))
	if _, missing := os.Stat(filepath.Join(data, "logs")); err != nil || missing != nil {
		return errors.New("set KNOCKWATCH_TEST_DATA to the folder of public data sets; see docs/testing.md")
	}
	dir, err := os.MkdirTemp("", "knockwatch-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	b := &bench{dir, data, filepath.Join(dir, "knockwatch")}
	parts := map[string]func() error{"sshd": b.sshd, "cloudtrail": b.cloudTrail, "growth": b.growth, "gate": b.gate, "memory": b.memory}
	all := []string{"sshd", "cloudtrail", "growth", "gate", "memory"}
	if len(chosen) == 0 {
		chosen = all
	}
	if slices.ContainsFunc(chosen, func(name string) bool { return parts[name] == nil }) {
		return fmt.Errorf("choose among %s", strings.Join(all, ", "))
	}
	if output, err := exec.Command("go", "build", "-o", b.program, "./cmd/knockwatch").CombinedOutput(); err != nil {
		return fmt.Errorf("build knockwatch: %w\n%s", err, output)
	}
	fmt.Printf("%d cores, %s\n", runtime.NumCPU(), runtime.Version())
	for _, name := range chosen {
		fmt.Printf("\n== %s\n", name)
		if err := parts[name](); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// command prepares a program that can reach nothing but loopback by HTTP.
func (b *bench) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Env = b.dir, append(binary.Environ(b.dir), "HTTP_PROXY=http://127.0.0.1:1", "HTTPS_PROXY=http://127.0.0.1:1")
	return cmd
}

// result is the fastest of some runs, start-up included, and the most memory that any took.
type result struct {
	seconds, megabytes float64
	output             []byte
}

// add takes in another run, and keeps the best time and the most memory.
func (r *result) add(run result) {
	r.seconds, r.megabytes, r.output = min(cmp.Or(r.seconds, run.seconds), run.seconds), max(r.megabytes, run.megabytes), run.output
}

// measure goes through GNU time, because a child of this process would be charged
// with this process's memory.
func (b *bench) measure(runs int, name string, args ...string) (r result, err error) {
	for range runs {
		var output, complaints bytes.Buffer
		cmd := b.command("time", append([]string{"-f", "%M", "-o", "peak", name}, args...)...)
		cmd.Stdout, cmd.Stderr = &output, &complaints
		start := time.Now()
		if err := cmd.Run(); err != nil {
			return r, fmt.Errorf("%s: %w\n%s", name, err, complaints.Bytes()[max(complaints.Len()-2000, 0):])
		}
		took := time.Since(start).Seconds()
		peak, err := os.ReadFile(filepath.Join(b.dir, "peak"))
		var kilobytes float64
		if err == nil {
			_, err = fmt.Sscan(string(peak), &kilobytes)
		}
		if err != nil {
			return r, err
		}
		r.add(result{seconds: took, megabytes: kilobytes * 1024 / 1e6, output: output.Bytes()})
	}
	return r, nil
}

// scan measures a scan, and makes sure that it read the records it was given.
func (b *bench) scan(runs, records int, args ...string) (result, error) {
	r, err := b.measure(runs, b.program, append([]string{"scan"}, args...)...)
	if text := strings.ReplaceAll(string(r.output), ",", ""); err == nil && !strings.Contains(text, fmt.Sprintf("Read %d records", records)) {
		err = fmt.Errorf("scan did not read %d records: %s", records, text[max(len(text)-200, 0):])
	}
	return r, err
}

// write makes a file in the run's folder. The writer keeps its first error for the end.
func (b *bench) write(name string, fill func(io.Writer)) error {
	path := filepath.Join(b.dir, name)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	w := bufio.NewWriter(f)
	fill(w)
	return errors.Join(w.Flush(), f.Close())
}
